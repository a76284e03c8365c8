"""Between directions or attitudes, and the angles in which plans are written."""

import math
from typing import TYPE_CHECKING

import erfa
import numpy as np
import scipy

from rtattitude.arrays import Array, Floats

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation


def direction_of(ra_deg: Array | float, dec_deg: Array | float) -> Floats:
    return erfa.s2c(np.radians(ra_deg), np.radians(dec_deg))


def ra_dec_deg(directions: Floats) -> tuple[Floats, Floats]:
    ra, dec = np.degrees(erfa.c2s(directions))
    return ra % 360 % 360, dec  # the first remainder of a tiny negative angle rounds up to 360


def attitude_of(ra_deg: float, dec_deg: float, roll_deg: float) -> "Rotation":
    return scipy.spatial.transform.Rotation.from_euler(
        "ZYX", [ra_deg, -dec_deg, roll_deg], degrees=True
    )


def ra_dec_roll_deg(attitude: "Rotation") -> tuple[float, float, float]:
    ahead, _, up = attitude.as_matrix().T
    ra, dec = map(float, ra_dec_deg(ahead))
    _, y, z = attitude_of(ra, dec, 0.0).inv().apply(up)
    return ra, dec, math.degrees(math.atan2(-y, z))


def wrapped_deg(angle_deg: Array | float) -> Array:
    """From -180 to 180."""
    return (np.asarray(angle_deg) + 180.0) % 360 - 180


def roll_subtended_deg(sideways_deg: float, off_axis_deg: float) -> float:
    """The roll that moves a field so far sideways (NASA TM-100336, appendix C)."""
    sideways, off_axis = math.radians(min(sideways_deg, 90.0)), math.radians(off_axis_deg)
    return math.degrees(math.atan2(math.tan(sideways), math.sin(off_axis)))
