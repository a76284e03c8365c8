"""The rows, intervals, star table and report of a history."""
