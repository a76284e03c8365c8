"""Flight logs: MCAP files of what was on the bus."""
