"""`rtattitude plan camera`."""
