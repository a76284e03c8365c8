"""An accelerometer or an inclinometer: force = Rᵀ (gravity's + the acceleration) + bias + noise.

A swinging gondola's reads along its flight train. That acceleration is the rate of a velocity which
comes and goes, as `SwayNoise` has it. The wind's comes from GPS, in the reference.
"""

import math
from typing import Any

import numpy as np

from rtattitude.arrays import Array, Floats, Record
from rtattitude.geometry.vector import Vector
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import Block
from rtattitude.sensors.coarse.noise import SwayNoise
from rtattitude.sensors.coarse.sensor import CoarseSensor, Comparison, mean_variance, slow_error
from rtattitude.sky.astrometry import Sky
from rtattitude.sky.constants import EARTH_RADIUS_M, STANDARD_GRAVITY_M_S2
from rtattitude.sky.observer import Site

_SLOW, _BIAS = slice(4, 6), slice(6, 9)  # after the two velocities
_AXES = np.eye(3)


class Accelerometer(CoarseSensor):
    updated_rows = 2

    @classmethod
    def intrinsics_of(cls, settings: Any) -> tuple[Block, ...]:
        bias = settings.bias_m_s2 / STANDARD_GRAVITY_M_S2 * ("bias" not in settings.freeze)
        walk = bias * tuning.BIAS_WALK_OF_FORCE_IN_AN_HOUR
        return (
            Block("velocity", 4, 1.0, memory_s=math.inf),  # each window sets its own prior
            slow_error(settings),
            Block("bias", 3, bias, walk / 60, walk),
        )

    def reference(self, t_ns: int, sky: Sky, site: Site) -> Vector:
        return 0.0, 0.0, STANDARD_GRAVITY_M_S2 / (1 + site.height_m / EARTH_RADIUS_M) ** 2

    def new_noise(self) -> SwayNoise:
        return SwayNoise.start(math.radians(self.settings.swing_deg))

    def compare(
        self, readings: Array, moments: Record, reference: Vector, own: Floats
    ) -> Comparison:
        """The third row shows a force that is not gravity's. It is only for the gate."""
        gravity, by_state = reference[2], np.zeros((3, _BIAS.stop))
        by_state[:2, _SLOW] = _AXES[:2, :2]
        by_state[:, _BIAS] = moments["pose"] * (STANDARD_GRAVITY_M_S2 / gravity)
        variance = np.full(3, mean_variance(readings, self.settings.noise_m_s2 / gravity))
        variance[2] += tuning.VERTICAL_FORCE_ERROR**2
        return Comparison(
            (moments["seen"] - (*reference[:2], 0.0)) / gravity - by_state @ own,
            _AXES[2],
            _AXES,
            by_state,
            variance,
        )

    def describe_kind(self, own: Floats, sigmas: Floats) -> dict[str, Any]:
        return {
            "bias_m_s2": (own[_BIAS] * STANDARD_GRAVITY_M_S2).tolist(),
            "bias_sigma_m_s2": (sigmas[_BIAS] * STANDARD_GRAVITY_M_S2).tolist(),
        }
