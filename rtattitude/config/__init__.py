"""The service's settings, and the reading of TOML files."""
