"""The identifier actor."""
