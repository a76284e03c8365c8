"""Ready scenarios for the simulator, shipped in the wheel."""
