"""From gyro samples and attitude fixes to the attitude at every instant."""
