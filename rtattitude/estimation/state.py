"""What the filter knows at one instant."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.estimation.star_noise import StarNoise
from rtattitude.geometry.camera import POSE_SIZE
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.geometry.vector import Vector

# The error state: a small turn about the body's axes, the gyro's bias, then each camera's log
# focal length and k1. All but the turn are additive, and sit at the same place in `State.mean`.
TURN, BIAS, LENSES = 0, 3, 6
LENS_SIZE = 2

# `State.track` holds what is carried along with the attitude but has no covariance.
Q = 0  # q_icrs_from_body
RATE = 4  # rad/s in body axes, bias removed
RATE_SIGMA = 7  # zero while the gyro measures it
PATH = 8  # the angle travelled since the last fix
NOISE_SCALE = 9  # what the gyro's stated noise variances are multiplied by
TRACK_SIZE = 10


class Standing(NamedTuple):
    """How one sensor's fixes have fared."""

    fused_ns: int | None = None
    contradictions: int = 0  # in a row
    contradicted_since_ns: int = 0
    star_noise: StarNoise = StarNoise()


class Doubt(NamedTuple):
    """A fix that disagrees with the filter, from a sensor that has the authority to be right."""

    t_ns: int
    rank: int
    turn_rad: Vector


@dataclass(slots=True)
class State:
    t_ns: int
    track: Floats
    mean: Floats  # the turn's entries stay zero: they are folded into the quaternion
    # The covariance, and to its right the errors' response to star errors that repeat from frame
    # to frame. Those never average away, so their outer product is added to what is published.
    covariance: Floats
    standings: dict[int, Standing] = field(default_factory=dict)  # by the sensor's rank
    surprise: float = 1.0  # a running mean of squared innovations, in sigmas, per dimension
    doubt: Doubt | None = None

    @classmethod
    def zero(cls, t_ns: int, cameras: int) -> "State":
        size = LENSES + LENS_SIZE * cameras
        return cls(t_ns, np.zeros(TRACK_SIZE), np.zeros(size), np.zeros((size, size + POSE_SIZE)))

    @property
    def q_icrs_from_body(self) -> Quaternion:
        x, y, z, w = self.track[Q : Q + 4].tolist()
        return x, y, z, w

    def copy(self) -> "State":
        arrays = self.track.copy(), self.mean.copy(), self.covariance.copy()
        return State(self.t_ns, *arrays, self.standings.copy(), self.surprise, self.doubt)
