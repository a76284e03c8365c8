"""Stars that moved during the exposure."""
