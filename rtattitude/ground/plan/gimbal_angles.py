"""The three gimbals of Spacelab's Instrument Pointing System (NASA TM-100336, section IX).

They turn in the order elevation (Y), cross-elevation (Z), roll (X), from a cradle that faces the
carrier's tail. The memorandum's matrices turn axes, so each is the inverse of a `Rotation` here.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array, Floats
from rtattitude.geometry.angles import attitude_of, ra_dec_roll_deg, wrapped_deg

_CARRIER_FROM_CRADLE = Rotation.from_euler("z", 180, degrees=True)
# The roll about +X from the body's +Z to the right tracker.
RIGHT_TRACKER_ROLL_DEG = 135.0


class Gimbals(NamedTuple):
    elevation_deg: float
    cross_elevation_deg: float
    roll_deg: float


class Limits(NamedTuple):
    elevation_deg: tuple[float, float]
    cross_elevation_deg: tuple[float, float]
    roll_deg: tuple[float, float]
    cone_deg: float  # from the direction of elevation 90°

    def exceeded_by(self, gimbals: Gimbals) -> list[str]:
        names = [
            name
            for name, angle, (least, most) in zip(Gimbals._fields, gimbals, self[:3], strict=True)
            if not least <= angle <= most
        ]
        elevation, cross, _ = map(math.radians, gimbals)
        is_outside = math.sin(elevation) * math.cos(cross) < math.cos(math.radians(self.cone_deg))
        return names + ["cone_deg"] * is_outside


def turned_by(pitch_deg: float, yaw_deg: float, roll_deg: float) -> Rotation:
    """Reference from turned, for axes that are pitched, then yawed, then rolled."""
    return Rotation.from_euler("YZX", [pitch_deg, yaw_deg, roll_deg], degrees=True)


def pitch_yaw_roll_deg(turn: Rotation) -> tuple[float, float, float]:
    """`turned_by` undone. At a yaw of ±90° the pitch is arbitrary, and the roll makes up for it."""
    x, y, z = turn.apply([1.0, 0.0, 0.0])
    pitch, yaw = math.degrees(math.atan2(-z, x)), math.degrees(math.atan2(y, math.hypot(x, z)))
    _, cosine, sine = (turned_by(pitch, yaw, 0.0).inv() * turn).apply([0.0, 1.0, 0.0])
    return pitch, yaw, math.degrees(math.atan2(sine, cosine))


def gimbals_for(carrier: Rotation, icrs_from_body: Rotation) -> Gimbals:
    return Gimbals(*pitch_yaw_roll_deg((carrier * _CARRIER_FROM_CRADLE).inv() * icrs_from_body))


def attitude_at(carrier: Rotation, gimbals: Gimbals) -> Rotation:
    return carrier * _CARRIER_FROM_CRADLE * turned_by(*gimbals)


def roll_for_guide(ra_deg: float, dec_deg: float, guide: Floats) -> float:
    """The roll on the sky that turns the right tracker toward a star."""
    _, east, north = attitude_of(ra_deg, dec_deg, 0.0).inv().apply(guide)
    return float(wrapped_deg(-math.degrees(math.atan2(east, north)) - RIGHT_TRACKER_ROLL_DEG))


def right_tracker_position_angle_deg(icrs_from_body: Rotation) -> float:
    return (-ra_dec_roll_deg(icrs_from_body)[2] - RIGHT_TRACKER_ROLL_DEG) % 360


def least_travel(choices_deg: Sequence[Floats], merits: Sequence[Floats]) -> list[int]:
    """One of each step's gimbal rolls, so that the sum of the moves is least: Viterbi's method.

    The gimbal has stops, so no move wraps round. Merits, from 0 to 1, only settle ties.
    """
    cost: Array = -1e-3 * merits[0]
    came_from = []
    for before, rolls, merit in zip(choices_deg, choices_deg[1:], merits[1:], strict=False):
        ways = cost + np.abs(rolls[:, None] - before)
        came_from.append(ways.argmin(axis=1))
        cost = ways.min(axis=1) - 1e-3 * merit
    path = [int(cost.argmin())]
    for best in reversed(came_from):
        path.append(int(best[path[-1]]))
    return path[::-1]
