"""Star cameras."""
