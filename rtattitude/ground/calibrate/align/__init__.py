"""`rtattitude calibrate align`."""
