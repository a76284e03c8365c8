"""The library's public classes and functions, but for the solver's. See docs/library.md."""
