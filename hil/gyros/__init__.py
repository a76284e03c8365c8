"""Gyros' wire formats, and their samples' times."""
