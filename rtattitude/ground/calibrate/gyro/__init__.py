"""`rtattitude calibrate gyro`."""
