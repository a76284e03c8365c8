"""The calibrations' algorithms: arrays in, estimates and their uncertainties out."""
