"""From centroids to catalogue stars, and one frame's attitude."""
