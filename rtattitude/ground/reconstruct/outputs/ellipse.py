"""The region about the boresight in which the truth lies (Stephenson 2016, appendix B)."""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats

_CHI2 = 11.8  # 99.7 %, with two degrees of freedom


class Ellipse(NamedTuple):
    """Its whole lengths, and the angle of the shorter from the first axis toward the second."""

    minor: float
    major: float
    angle_deg: float


def confidence_ellipse(covariance: Floats) -> Ellipse:
    variances, axes = np.linalg.eigh(covariance)
    minor, major = (2 * np.sqrt(_CHI2 * variances)).tolist()
    angle_deg = math.degrees(math.atan2(axes[1, 0], axes[0, 0]))
    return Ellipse(minor, major, (angle_deg + 90) % 180 - 90)
