"""What the filter knows at one instant."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.estimation.star_noise import StarNoise
from rtattitude.geometry import quaternion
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
LEAN = 10  # a running mean of the corrections about each axis, in their sigmas
SUSPECTED = 13  # the square of the error that this points to
SURPRISE = 16  # a running mean of squared innovations, in sigmas, per dimension
TRACK_SIZE = 17


@dataclass(frozen=True, eq=False)
class Regime:
    """What the filter believes of the gyro, for as long as one unit's same channels drive it."""

    body_from_channels: Floats
    noise: Floats  # a process noise table
    bias_rad_s: Vector  # the bias starts from this
    bias_covariance: Floats
    # What the attitude may have lost to a fault before the fault was seen.
    lost_covariance: Floats = field(default_factory=lambda: np.zeros((3, 3)))


class Doubt(NamedTuple):
    """A fix that disagrees with the filter, from a sensor that has the authority to be right."""

    t_ns: int
    rank: int
    turn_icrs_rad: Vector


class Standing(NamedTuple):
    """How one sensor's fixes have fared."""

    fused_ns: int | None = None
    agreements: int = 0  # since it last restarted the filter
    contradictions: tuple[Doubt, ...] = ()  # the last few in a row
    misses: int = 0  # lists of stars in a row that matched nothing
    noisy_fixes: int = 0  # once it has shown noise, an exact copy of a fix is a fault
    star_noise: StarNoise = StarNoise()


@dataclass(slots=True)
class State:
    t_ns: int
    track: Floats
    mean: Floats  # the turn's entries stay zero: they are folded into the quaternion
    # The covariance, and to its right the errors' response to star errors that repeat from frame
    # to frame. Those never average away, so their outer product is added to what is published.
    covariance: Floats
    regime: Regime
    standings: dict[int, Standing] = field(default_factory=dict)  # by the sensor's rank
    doubt: Doubt | None = None
    dispute: Doubt | None = None  # a jump that was followed on a tracker's word alone
    is_assumed: bool = False  # the attitude is the operator's, and no sensor has confirmed it

    @classmethod
    def zero(cls, t_ns: int, cameras: int, regime: Regime) -> "State":
        size = LENSES + LENS_SIZE * cameras
        covariance = np.zeros((size, size + POSE_SIZE))
        state = cls(t_ns, np.zeros(TRACK_SIZE), np.zeros(size), covariance, regime)
        state.track[SURPRISE] = 1.0
        state.enter(regime)
        return state

    @property
    def q_icrs_from_body(self) -> Quaternion:
        x, y, z, w = self.track[Q : Q + 4].tolist()
        return x, y, z, w

    @property
    def attitude_sigma_rad(self) -> float:
        """Of all three axes together."""
        return math.sqrt(self.covariance.diagonal()[TURN : TURN + 3].sum())

    def copy(self) -> "State":
        arrays = self.track.copy(), self.mean.copy(), self.covariance.copy()
        return State(
            self.t_ns,
            *arrays,
            self.regime,
            self.standings.copy(),
            self.doubt,
            self.dispute,
            self.is_assumed,
        )

    def reopen(self, states: slice, covariance: Array) -> None:
        """Forget what is known of these states, and how they are tied to the others."""
        self.covariance[states] = self.covariance[:, states] = 0.0
        self.covariance[states, states] = covariance

    def widen(self, sigma_rad: float) -> None:
        self.covariance[TURN : TURN + 3, TURN : TURN + 3] += sigma_rad**2 * np.eye(3)

    def enter(self, regime: Regime) -> None:
        self.regime, self.track[NOISE_SCALE] = regime, 1.0
        self.mean[BIAS : BIAS + 3] = regime.bias_rad_s
        self.reopen(slice(BIAS, BIAS + 3), regime.bias_covariance)
        self.covariance[TURN : TURN + 3, TURN : TURN + 3] += regime.lost_covariance

    def stated_rad2(self) -> Floats:
        """The attitude's covariance, with all that doesn't average away, and all that is unsettled.

        Until it is settled who is wrong, the error may be as large as the disagreement.
        """
        rows, body_from_icrs = (
            self.covariance[TURN : TURN + 3],
            quaternion.inverse(self.q_icrs_from_body),
        )
        doubts = (each.turn_icrs_rad for each in (self.doubt, self.dispute) if each)
        turns = [quaternion.rotate(body_from_icrs, turn) for turn in doubts]
        lasting = np.column_stack([rows[:, len(self.mean) :], *turns])
        total = rows[:, TURN : TURN + 3] + lasting @ lasting.T + np.diag(self.track[SUSPECTED:][:3])
        return (total + total.T) / 2
