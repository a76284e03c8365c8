"""Image files and their headers."""
