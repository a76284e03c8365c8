"""An attitude given by hand, as from a compass and a level on the ground (Mo 2001, MADS)."""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import IDENTITY, Quaternion
from rtattitude.geometry.vector import Vector
from rtattitude.sensors.aiding import OPERATOR
from rtattitude.sensors.fix import Fix
from rtattitude.sensors.tracker import Tracker
from rtattitude.sky.astrometry import Sky


class HeadingAndTilt(NamedTuple):
    heading_deg: float  # of +X, from true north through east
    pitch_deg: float  # of +X, above the horizon
    roll_deg: float  # right-handed about +X, from +Z being up
    heading_sigma_deg: float
    tilt_sigma_deg: float


def launch_fix(t_ns: int, stance: HeadingAndTilt, sky: Sky) -> Fix:
    """As if from a tracker that lies along east, north and up, as its errors do."""
    q_enu_from_body = from_angles(90 - stance.heading_deg, stance.pitch_deg, stance.roll_deg)
    tilt_rad = math.radians(stance.tilt_sigma_deg)
    sigma_rad = tilt_rad, tilt_rad, math.radians(stance.heading_sigma_deg)
    return given_fix(t_ns, sky.q_icrs_from_enu, sigma_rad, quaternion.inverse(q_enu_from_body))


def given_fix(t_ns: int, q: Quaternion, sigma_rad: Vector, mount: Quaternion = IDENTITY) -> Fix:
    return Fix(t_ns, Tracker(OPERATOR, mount), np.array([(q, sigma_rad)], Tracker.READING))


def from_angles(about_z_deg: float, up_deg: float, roll_deg: float) -> Quaternion:
    """Rz(about_z) Ry(-up) Rx(roll)."""
    q = quaternion.perturbed(IDENTITY, (0.0, 0.0, math.radians(about_z_deg)))
    q = quaternion.perturbed(q, (0.0, -math.radians(up_deg), 0.0))
    return quaternion.perturbed(q, (math.radians(roll_deg), 0.0, 0.0))
