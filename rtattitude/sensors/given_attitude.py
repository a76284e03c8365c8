"""The attitude on the ground, from a compass and a level (Mo 2001, MADS)."""

import math
from typing import NamedTuple

from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import IDENTITY, Quaternion
from rtattitude.sensors.aiding import AidingSensor
from rtattitude.sensors.tracker import QuaternionFix
from rtattitude.sky.astrometry import Sky


class HeadingAndTilt(NamedTuple):
    heading_deg: float  # of +X, from true north through east
    pitch_deg: float  # of +X, above the horizon
    roll_deg: float  # right-handed about +X, from +Z being up
    heading_sigma_deg: float
    tilt_sigma_deg: float


def launch_fix(t_ns: int, stance: HeadingAndTilt, sky: Sky) -> QuaternionFix:
    """As if from a tracker that lies along east, north and up, as its errors do."""
    q_enu_from_body = from_angles(90 - stance.heading_deg, stance.pitch_deg, stance.roll_deg)
    tilt_rad = math.radians(stance.tilt_sigma_deg)
    sigma_rad = tilt_rad, tilt_rad, math.radians(stance.heading_sigma_deg)
    mount = quaternion.inverse(q_enu_from_body)
    return QuaternionFix(t_ns, AidingSensor.of_operator(mount), sky.q_icrs_from_enu, sigma_rad)


def given_fix(t_ns: int, q_icrs_from_body: Quaternion, sigma_deg: float) -> QuaternionFix:
    sigma_rad = math.radians(sigma_deg)
    return QuaternionFix(
        t_ns, AidingSensor.of_operator(), q_icrs_from_body, (sigma_rad, sigma_rad, sigma_rad)
    )


def from_angles(about_z_deg: float, up_deg: float, roll_deg: float) -> Quaternion:
    """Rz(about_z) Ry(-up) Rx(roll)."""
    q = quaternion.perturbed(IDENTITY, (0.0, 0.0, math.radians(about_z_deg)))
    q = quaternion.perturbed(q, (0.0, -math.radians(up_deg), 0.0))
    return quaternion.perturbed(q, (math.radians(roll_deg), 0.0, 0.0))
