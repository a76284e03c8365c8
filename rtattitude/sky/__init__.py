"""Where the stars are, and where they appear to an observer."""
