"""A summary of the flight that fits a link of a few hundred bits a second."""
