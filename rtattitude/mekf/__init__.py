"""The multiplicative extended Kalman filter and its smoother. docs/theory.md has the equations."""
