"""From a log to clean, ordered records of each sensor."""
