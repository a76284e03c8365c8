"""`rtattitude calibrate camera`."""
