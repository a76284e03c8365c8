"""Two GNSS antennas: the direction, in the world, of a baseline that is the sensor's +X."""

import math
from typing import Any

import numpy as np

from rtattitude.arrays import Array, Floats, Record
from rtattitude.geometry.vector import ZERO, Vector
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import Block
from rtattitude.sensors.coarse.sensor import (
    CoarseSensor,
    Comparison,
    axes_about,
    mean_variance,
    slow_error,
)
from rtattitude.sky.astrometry import Sky
from rtattitude.sky.observer import Site

# All the satellites are above, so heights are half as good.
_BY_SLOW_ERROR = np.diag([1.0, 2.0])


class HeadingSensor(CoarseSensor):
    """A reading's values are east, north and up. With no pitch, the last is NaN."""

    usual_delay_s = tuning.TIME_OFFSET_PRIOR

    @classmethod
    def intrinsics_of(cls, settings: Any) -> tuple[Block, ...]:
        return (slow_error(settings),)

    def reference(self, t_ns: int, sky: Sky, site: Site) -> Vector:
        return ZERO  # each reading is its own

    def compare(
        self, readings: Array, moments: Record, reference: Vector, own: Floats
    ) -> Comparison:
        baseline, reported, rows = moments["pose"][:, 0], readings["values"].mean(axis=0), 2
        if math.isnan(reported[2]):
            level = math.hypot(*baseline[:2]) / max(math.hypot(*reported[:2]), 1e-9)
            reported, rows = np.array([*reported[:2] * level, baseline[2]]), 1
        axes, by_error = axes_about(reported)[:rows], _BY_SLOW_ERROR[:rows]
        variance = mean_variance(readings, math.radians(self.settings.noise_deg))
        seen = baseline - by_error @ own @ axes
        return Comparison(seen, reported, axes, by_error, variance * by_error.diagonal() ** 2)
