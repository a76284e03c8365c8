"""Sensors that are good to arcminutes, and need no stars (theory.md, "Coarse sensors")."""
