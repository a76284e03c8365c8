"""The parts of `Solver`: one image at a time, with no filter."""
