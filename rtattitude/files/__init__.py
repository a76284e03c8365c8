"""Images, star catalogues and the index cache on disk."""
