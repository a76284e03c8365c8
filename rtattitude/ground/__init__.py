"""What never flies: reconstruction, calibration, planning and the ground station."""
