"""What is kept between runs: checkpoints, loads, suspect stars, catalogues and caches."""
