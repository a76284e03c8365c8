"""Every star at one date, with what decides whether it is a good guide."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.spatial import cKDTree

from rtattitude.arrays import Array, Floats, Ints, Singles


@dataclass(frozen=True)
class Almanac:
    """Brightest first. A star's number is its row."""

    year: float
    band: str  # of `magnitude`: G or V
    directions: Floats  # ICRS, moved to `year`
    magnitude: Floats
    g_mag: Floats
    v_mag: Floats
    colour: Floats  # BP - RP
    temperature_k: Floats
    variability_mag: Floats  # rms; NaN if Hipparcos didn't watch it
    is_periodic: Array
    is_double: Array  # as Hipparcos saw it: within 25″ and 4 magnitudes
    place_sigma_rad: Floats  # at `year`
    hipparcos: Ints  # 0 if it has no number
    gaia: Ints

    @cached_property
    def tree(self) -> cKDTree:
        return cKDTree(self.directions, balanced_tree=False, compact_nodes=False)

    @cached_property
    def _coarse(self) -> Singles:
        """A search of the whole sky is bound by memory, so it reads this smaller copy."""
        return np.ascontiguousarray(self.directions.T, np.float32)

    def within(self, axis: Floats, least_cosine: float) -> Ints:
        """With perhaps a few more, just outside."""
        return np.flatnonzero(axis.astype(np.float32) @ self._coarse > least_cosine - 1e-6)

    def name(self, star: int) -> str:
        number = self.hipparcos[star]
        return f"HIP {number}" if number else f"Gaia DR3 {self.gaia[star]}"

    def count_to(self, faintest_mag: float) -> int:
        return int(np.searchsorted(self.magnitude, faintest_mag, side="right"))

    def nearest_rivals(self, stars: Ints, radius_rad: float, within_mag: float) -> Ints:
        """For each, the nearest star that is not over `within_mag` fainter; -1 if there is none."""
        lists = self.tree.query_ball_point(self.directions[stars], 2 * np.sin(radius_rad / 2))
        rows = np.repeat(np.arange(len(stars)), list(map(len, lists)))
        own, other = stars[rows], np.fromiter(chain.from_iterable(lists), np.int64, len(rows))
        is_rival = (own != other) & (self.magnitude[other] < self.magnitude[own] + within_mag)
        rows, own, other = rows[is_rival], own[is_rival], other[is_rival]
        nearest_last = np.argsort((self.directions[own] * self.directions[other]).sum(axis=1))
        rivals = np.full(len(stars), -1)
        rivals[rows[nearest_last]] = other[nearest_last]
        return rivals

    def apart_rad(self, star: int, other: int) -> float:
        return 2 * math.asin(math.dist(*self.directions[[star, other]].tolist()) / 2)
