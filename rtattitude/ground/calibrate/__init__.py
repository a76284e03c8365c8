"""`rtattitude calibrate`: from logs and images to files that a config can refer to."""
