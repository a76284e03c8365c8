"""The ground station: a page, a terminal view and metrics, all from the bus."""
