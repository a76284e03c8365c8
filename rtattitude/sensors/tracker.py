"""A fix is a sensor's word on the attitude at one instant. This is its form, and a tracker's."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.geometry.vector import Vector
from rtattitude.mekf.kalman import Measurement
from rtattitude.mekf.state import State
from rtattitude.sensors.aiding import OPERATOR, AidingSensor
from rtattitude.sensors.camera.noise import StarNoise


class Observation(NamedTuple):
    """What a fix says, read against a state."""

    measurement: Measurement
    stands_alone: bool  # it was verified without the filter's help, so it may restart the filter
    pairs: Floats | None = None
    star_noise: StarNoise = StarNoise()


class Fix(Protocol):
    @property
    def t_ns(self) -> int:
        """Its stamp, less the sensor's configured offset."""

    @property
    def seat(self) -> AidingSensor: ...

    @property
    def rank(self) -> int: ...

    @property
    def size(self) -> int:
        """How many stars it has."""

    @property
    def is_copy(self) -> bool:
        """Whether it is exactly the sensor's last word again."""

    def supersedes(self, other: "Fix") -> bool:
        """Whether it takes the place of the same sensor's fix of the same time."""

    def read(self, state: State, attitude_known: bool) -> Observation | None:
        """None if nothing in it can be identified."""


@dataclass(frozen=True)
class QuaternionFix:
    t_ns: int
    seat: AidingSensor
    q_icrs_from_tracker: Quaternion
    sigma_rad: Vector  # about the tracker's axes
    size: int = 0
    is_copy: bool = False

    @property
    def rank(self) -> int:
        return self.seat.rank

    def supersedes(self, other: Fix) -> bool:
        return self.rank == OPERATOR

    def read(self, state: State, attitude_known: bool) -> Observation:
        mount, pose_from_state = self.seat.placing(state)
        q = quaternion.multiply(self.q_icrs_from_tracker, quaternion.inverse(mount))
        rows = pose_from_state[:3] / np.array(self.sigma_rad)[:, None]
        return Observation(
            Measurement(q, state.mean.copy(), rows, np.zeros(3), 0.0), stands_alone=True
        )
