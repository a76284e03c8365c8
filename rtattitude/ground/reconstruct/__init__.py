"""`rtattitude reconstruct`: passes over a log, with all that grows with its length on disk."""
