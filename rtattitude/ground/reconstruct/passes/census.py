"""What the second pass counts as it goes. Each piece has its own, and they add up."""

from collections import Counter, defaultdict

import numpy as np

from rtattitude.arrays import Array, Ints
from rtattitude.ground.reconstruct.passes.star_tracks import STAR_SUMS
from rtattitude.sensors.camera.model import Camera


class Census:
    """How the fixes of some of a flight fared, by their sensors' ranks."""

    def __init__(self) -> None:
        self.counts = defaultdict[int, Counter[str]](Counter)
        self.stars: dict[int, tuple[Ints, Array]] = {}  # those that were seen, and `STAR_SUMS`

    @property
    def total(self) -> Counter[str]:
        return sum(self.counts.values(), Counter[str]())

    @property
    def could_gain_more(self) -> bool:
        """Whether frames have been won where the history was vague, and others there not."""
        return self.total["vague_used"] > 0 and self.total["vague_unused"] > 0

    def add(self, other: "Census") -> None:
        for rank, counts in other.counts.items():
            self.counts[rank].update(counts)
        for rank, new in other.stars.items():
            parts = [new, self.stars[rank]] if rank in self.stars else [new]
            seen = np.unique(np.concatenate([numbers for numbers, _ in parts]))
            sums = np.zeros((len(seen), STAR_SUMS.itemsize // 8))
            for numbers, own in parts:
                sums[np.searchsorted(seen, numbers)] += own.view(float).reshape(-1, sums.shape[1])
            self.stars[rank] = seen, sums.view(STAR_SUMS)[:, 0]

    def star_sums(self, camera: Camera) -> Array:
        """For each star of its chart."""
        sums = np.zeros(len(camera.chart.stars), STAR_SUMS)
        if camera.number in self.stars:
            seen, sums[seen] = self.stars[camera.number]
        return sums
