"""`rtattitude calibrate focal-plane`."""
