"""Vectors, quaternions, the camera model, and the small numerics that kernels share."""
