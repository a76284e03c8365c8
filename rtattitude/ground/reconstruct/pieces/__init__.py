"""How a long flight is cut into tasks, where those run, and what they keep on disk."""
