"""The status actor."""
