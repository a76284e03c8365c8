"""Star identification with no knowledge of the attitude."""
