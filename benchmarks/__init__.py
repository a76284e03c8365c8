"""Speed, memory and long accuracy runs. Each prints its figures beside their targets."""
