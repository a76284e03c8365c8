"""Cameras, their exposure, and their frames' geometry."""
