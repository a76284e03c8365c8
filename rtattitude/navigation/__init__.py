"""The filter in time: the gyro buffer, out-of-sequence replay, gating, faults and resets."""
