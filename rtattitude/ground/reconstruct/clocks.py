"""How late each aiding sensor's stamps are through a flight, beyond what the config says."""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats, Ints


class Clocks(NamedTuple):
    """Straight between its knots, and level beyond them."""

    knots_ns: Ints  # true times, which rise
    late_s: Floats  # by knot and rank
    sigma_s: Floats  # by knot: an error that all the sensors share

    @classmethod
    def steady(cls, late_s: Floats) -> "Clocks":
        return cls(np.zeros(1, np.int64), late_s[None], np.zeros(1))

    def true_ns(self, rank: int, stamps_ns: Ints) -> Ints:
        late_ns = self.late_s[:, rank] * 1e9
        return stamps_ns - np.interp(stamps_ns, self.knots_ns + late_ns, late_ns).round().astype(
            np.int64
        )

    def stamps_ns(self, rank: int, true_ns: Ints) -> Ints:
        late_ns = np.interp(true_ns, self.knots_ns, self.late_s[:, rank] * 1e9)
        return true_ns + late_ns.round().astype(np.int64)

    def stamps_round(self, start_ns: int, end_ns: int) -> tuple[int, int]:
        """A span that has all the sensors' stamps of these true times."""
        ends_ns = np.array([start_ns - 1_000, end_ns + 1_000])  # for rounding
        stamps_ns = np.array(
            [self.stamps_ns(rank, ends_ns) for rank in range(self.late_s.shape[1])]
        )
        return int(stamps_ns.min()), int(stamps_ns.max())

    def sigmas_s(self, true_ns: Ints) -> Floats:
        return np.interp(true_ns, self.knots_ns, self.sigma_s)
