"""Ready configs for the service, shipped in the wheel."""
