"""Every file that is read or written, but for the config."""
