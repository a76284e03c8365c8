"""Chandra's and Herschel's methods, as checks on the smoother."""
