"""Sensors that report a direction in their own axes: to the Sun, or to the nadir."""

import math
from typing import Any

import numpy as np

from rtattitude.arrays import Array, Floats, Record
from rtattitude.geometry import quaternion
from rtattitude.geometry.vector import Vector
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import Block
from rtattitude.sensors.coarse.sensor import (
    CoarseSensor,
    Comparison,
    axes_about,
    mean_variance,
    slow_error,
)
from rtattitude.sky.astrometry import Sky, apparent_sun
from rtattitude.sky.constants import EARTH_RADIUS_M
from rtattitude.sky.observer import Site

_BY_SLOW_ERROR = np.eye(2)


class _Bearing(CoarseSensor):
    usual_delay_s = tuning.TIME_OFFSET_PRIOR

    @classmethod
    def intrinsics_of(cls, settings: Any) -> tuple[Block, ...]:
        return (slow_error(settings),)

    def compare(
        self, readings: Array, moments: Record, reference: Vector, own: Floats
    ) -> Comparison:
        """Readings that scatter are glints, and so are not taken for noise."""
        wanted = np.array(reference)
        axes = axes_about(wanted)[:2]
        variance = np.full(2, mean_variance(readings, math.radians(self.settings.noise_deg)))
        return Comparison(moments["seen"] - own @ axes, wanted, axes, _BY_SLOW_ERROR, variance)


class SunSensor(_Bearing):
    def reference(self, t_ns: int, sky: Sky, site: Site) -> Vector | None:
        """From a balloon, the horizon is some 6° down."""
        sun = quaternion.rotate(quaternion.inverse(sky.q_icrs_from_enu), apparent_sun(sky))
        dip_rad = math.acos(EARTH_RADIUS_M / (EARTH_RADIUS_M + max(site.height_m, 0.0)))
        return sun if sun[2] > math.sin(tuning.LOWEST_SUN - dip_rad) else None


class EarthSensor(_Bearing):
    def reference(self, t_ns: int, sky: Sky, site: Site) -> Vector:
        return 0.0, 0.0, -1.0
