"""The counts that a camera gets from a star in a second, by its colour and place in the field."""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats, Ints
from rtattitude.geometry.camera import Lens
from rtattitude.ground.plan.almanac import Almanac
from rtattitude.sky.catalogue import SUN_COLOUR
from rtattitude.starid.chart import COLOUR_LIMITS


class ZeroPointResponse(NamedTuple):
    """In the terms that `calibrate camera` measures."""

    zero_point_mag: float
    colour_mag: float = 0.0
    corner_loss_mag: float = 0.0

    def counts_s(self, almanac: Almanac, stars: Ints, lens: Lens, radii_px: Floats) -> Floats:
        colour = (almanac.colour[stars] - SUN_COLOUR).clip(*COLOUR_LIMITS)
        corner_px = math.hypot(lens.width_px - 1, lens.height_px - 1) / 2
        level = self.zero_point_mag + self.colour_mag * colour
        level -= self.corner_loss_mag * (radii_px / corner_px) ** 2
        return 10 ** (0.4 * (level - almanac.g_mag[stars]))


class CurveResponse(NamedTuple):
    """LC exp(EC V), with both constants measured at three temperatures (TM-100336, appendix B)."""

    temperatures_k: Floats
    centre: Floats  # a row of LC and EC for each
    edge: Floats

    def constants(self, temperature_k: Floats, edge_share: Floats) -> Floats:
        """LC and EC for each star. Each follows T / (a + bT + cT²), and is linear in radius."""
        known_k = self.temperatures_k
        temperature_k = temperature_k.clip(known_k.min(), known_k.max())[:, None]
        coefficients = np.linalg.solve(
            np.vander(known_k), known_k[:, None] / np.hstack([self.centre, self.edge])
        )
        centre, edge = np.hsplit(temperature_k / np.polyval(coefficients, temperature_k), 2)
        return centre + (edge - centre) * edge_share[:, None]

    def counts_s(self, almanac: Almanac, stars: Ints, lens: Lens, radii_px: Floats) -> Floats:
        leading, exponent = self.constants(
            almanac.temperature_k[stars], radii_px / (lens.width_px / 2)
        ).T
        return leading * np.exp(exponent * almanac.v_mag[stars])


Response = ZeroPointResponse | CurveResponse
