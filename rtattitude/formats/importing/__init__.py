"""Tables and images that a group already has, as a flight log."""
