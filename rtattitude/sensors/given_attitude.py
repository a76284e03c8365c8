"""An attitude given by hand, as from a compass and a level on the ground (Mo 2001, MADS)."""

import math
from functools import reduce

import numpy as np

from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import IDENTITY, Quaternion
from rtattitude.geometry.vector import Vector
from rtattitude.sensors.aiding import OPERATOR
from rtattitude.sensors.fix import Fix
from rtattitude.sensors.tracker import Tracker
from rtattitude.sky.astrometry import Sky


def launch_fix(t_ns: int, sky: Sky, angles_deg: Vector, sigmas_deg: tuple[float, float]) -> Fix:
    """As if from a tracker that lies along east, north and up, as its errors do.

    The angles are +X's true heading and pitch, and the roll. The sigmas are of heading and tilt.
    """
    (heading_rad, tilt_rad), (heading_deg, *tilts_deg) = map(math.radians, sigmas_deg), angles_deg
    mount = quaternion.inverse(from_angles(90 - heading_deg, *tilts_deg))
    return given_fix(t_ns, sky.q_icrs_from_enu, (tilt_rad, tilt_rad, heading_rad), mount)


def given_fix(t_ns: int, q: Quaternion, sigma_rad: Vector, mount: Quaternion = IDENTITY) -> Fix:
    return Fix(t_ns, Tracker(OPERATOR, mount), np.array([(q, sigma_rad)], Tracker.READING))


def from_angles(about_z_deg: float, up_deg: float, roll_deg: float) -> Quaternion:
    """Rz(about_z) Ry(-up) Rx(roll)."""
    z, y, x = map(math.radians, (about_z_deg, -up_deg, roll_deg))
    return reduce(quaternion.perturbed, ((0.0, 0.0, z), (0.0, y, 0.0), (x, 0.0, 0.0)), IDENTITY)
