"""`rtattitude calibrate dark`."""
