"""The estimator actor."""
