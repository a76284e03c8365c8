"""`rtattitude plan stars`."""
