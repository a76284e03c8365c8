"""After the flight: passes over a log, which keep on disk all that grows with its length."""
