"""The camera actor."""
