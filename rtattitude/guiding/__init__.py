"""The algorithms of planning: guide stars, acquisition, gimbals and a camera's reach."""
