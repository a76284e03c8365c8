"""A magnetometer: reading = (I + soft iron) Rᵀ (field + its error) + hard iron + noise.

Its states are in gauss.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from rtattitude.arrays import Array, Floats, Record
from rtattitude.geometry.vector import Vector
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import Block
from rtattitude.sensors.coarse.sensor import CoarseSensor, Comparison, axes_about, mean_variance
from rtattitude.sky.astrometry import Sky
from rtattitude.sky.constants import GAUSS_NT
from rtattitude.sky.geomagnetic import field_enu_nt
from rtattitude.sky.observer import Site

_HARD, _SOFT, _FIELD = slice(0, 3), slice(3, 9), slice(9, 12)
# The symmetric matrices. What is left of any other is a rotation, and so a part of the mount.
SOFT_IRON_BASIS = np.array(
    [
        (np.outer(a, b) + np.outer(b, a)) / (2 if a @ b else math.sqrt(2))
        for k, a in enumerate(np.eye(3))
        for b in np.eye(3)[k:]
    ]
)
_FROM_ENTRIES = SOFT_IRON_BASIS.reshape(-1, 9).T


class Magnetometer(CoarseSensor):
    usual_delay_s = tuning.TIME_OFFSET_PRIOR

    @classmethod
    def usual_mount_rad(cls, settings: Any) -> float:
        """Soft iron turns the field too."""
        return math.hypot(tuning.COARSE_MOUNT_PRIOR, _iron_priors(settings)[1] / math.sqrt(2))

    @classmethod
    def intrinsics_of(cls, settings: Any) -> tuple[Block, ...]:
        error_nt, memory_s = tuning.MODEL_FIELD_ERROR, tuning.MODEL_FIELD_MEMORY
        if settings.field_ned_nt:
            error_nt = tuning.LOCAL_FIELD_ERROR * math.hypot(*settings.field_ned_nt)
            memory_s = tuning.LOCAL_FIELD_MEMORY
        error_nt, memory_s = (
            settings.field_error_nt or error_nt,
            settings.field_error_time_s or memory_s,
        )
        hard_nt, soft = _iron_priors(settings)
        hard = hard_nt / GAUSS_NT * ("hard_iron" not in settings.freeze)
        walk = tuning.HARD_IRON_WALK_IN_AN_HOUR / GAUSS_NT
        return (
            Block("hard_iron", 3, hard, walk / 60, walk),
            Block("soft_iron", 6, soft * ("soft_iron" not in settings.freeze)),
            Block(
                "field_error",
                3,
                error_nt / GAUSS_NT,
                memory_s=memory_s,
                owner=f"field {settings.field_ned_nt}",
            ),
        )

    def reference(self, t_ns: int, sky: Sky, site: Site) -> Vector:
        if self.settings.field_ned_nt is None:
            return field_enu_nt(t_ns, site)
        north, east, down = self.settings.field_ned_nt
        return east, north, -down

    def conditioned(self, readings: Array) -> Array:
        readings["values"] = (readings["values"] - self.settings.hard_iron_nt) @ self._unbent
        return readings

    def compare(
        self, readings: Array, moments: Record, reference: Vector, own: Floats
    ) -> Comparison:
        strength_nt, wanted_nt = math.hypot(*reference), np.array(reference)
        by_state_nt = np.empty((3, _FIELD.stop))
        by_state_nt[:, _HARD] = GAUSS_NT * moments["pose"]
        by_state_nt[:, _SOFT] = moments["by_matrix"].reshape(3, 9) @ _FROM_ENTRIES
        by_state_nt[:, _FIELD] = GAUSS_NT * np.eye(3)
        seen, axes = (moments["seen"] - by_state_nt @ own) / strength_nt, axes_about(wanted_nt)
        noise = self.settings.noise_nt / strength_nt, moments["scatter2"] / strength_nt**2
        variance = np.full(3, mean_variance(readings, *noise))
        return Comparison(
            seen, wanted_nt / strength_nt, axes, axes @ by_state_nt / strength_nt, variance
        )

    def describe_kind(self, own: Floats, sigmas: Floats) -> dict[str, Any]:
        """As the config would have them."""
        given, soft = (
            np.array(self.settings.soft_iron),
            np.tensordot(own[_SOFT], SOFT_IRON_BASIS, 1),
        )
        return {
            "hard_iron_nt": (self.settings.hard_iron_nt + given @ own[_HARD] * GAUSS_NT).tolist(),
            "hard_iron_sigma_nt": (sigmas[_HARD] * GAUSS_NT).tolist(),
            "soft_iron": (given @ (np.eye(3) + soft)).tolist(),
            "soft_iron_sigma": np.tensordot(sigmas[_SOFT], SOFT_IRON_BASIS, 1).tolist(),
        }

    @cached_property
    def _unbent(self) -> Floats:
        return np.linalg.inv(self.settings.soft_iron).T


def field_step(field_nt: Vector, before_rad2: float, now_rad2: float) -> Floats:
    """A heading error ψ shortens the level field by ψ² / 2, which passes for the field's error.

    This is the sigma by which that has changed, as the heading's variance has fallen.
    """
    share = math.sqrt(before_rad2 * max(before_rad2 - now_rad2, 0.0)) / GAUSS_NT
    return np.array([field_nt[0] * share, field_nt[1] * share, 0.0])


def _iron_priors(settings: Any) -> tuple[float, float]:
    share = tuning.LOCAL_IRON_SHARE if settings.field_ned_nt else 1.0
    return (
        settings.hard_iron_error_nt or share * tuning.HARD_IRON_PRIOR,
        settings.soft_iron_error or share * tuning.SOFT_IRON_PRIOR,
    )
