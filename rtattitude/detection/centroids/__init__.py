"""The ways to measure one star's centroid."""
