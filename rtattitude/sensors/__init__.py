"""For each kind of sensor: its conditioning, its states and its measurement model."""
