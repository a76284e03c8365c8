"""What the filter knows at one instant."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.geometry import quaternion
from rtattitude.geometry.camera import POSE_SIZE
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.geometry.vector import Vector
from rtattitude.mekf.layout import (
    BIAS,
    HAS_LAST_READING,
    MATRIX,
    MATRIX_LOG_ODDS,
    MATRIX_TOLERANCE,
    MEAN_NIS,
    NOISE_SCALE,
    SENSORS,
    TRACK_SIZE,
    TURN,
    Q,
    offsets_start,
)
from rtattitude.mekf.readout import believe
from rtattitude.mekf.scale_prior import log_odds_at_start
from rtattitude.sensors.camera.noise import StarNoise


class Gaussian(NamedTuple):
    mean: Floats
    covariance: Floats


@dataclass(frozen=True, eq=False)
class GyroNoiseModel:
    """What the filter believes of the gyro, for as long as one unit's same channels drive it."""

    body_from_channels: Floats
    noise: Floats  # a process noise table
    bias_rad_s: Vector  # the bias starts from this
    bias_covariance: Floats
    channels: Hashable  # names the unit and those of its channels that are used
    matrix: Gaussian  # S starts from this, unless it was of the same channels
    matrix_prior: Floats  # its covariance before anything was learned
    matrix_tolerance: float  # if not zero, S may well be within this: see `data_sheet`
    # What the attitude may have lost to a fault before the fault was seen.
    lost_covariance: Floats = field(default_factory=lambda: np.zeros((3, 3)))


class Rejected(NamedTuple):
    """A fix that disagrees with the filter, from a sensor that has the authority to be right."""

    t_ns: int
    rank: int
    rotvec_icrs_rad: Vector


class AidStatus(NamedTuple):
    """How one sensor's fixes have fared."""

    fused_ns: int | None = None
    agreements: int = 0  # since it last restarted the filter
    contradictions: tuple[Rejected, ...] = ()  # the last few in a row
    misses: int = 0  # lists of stars in a row that matched nothing
    noisy_fixes: int = 0  # once it has shown noise, an exact copy of a fix is a fault
    is_seated: bool = False  # its mount has been put to use, now or before a restart
    star_noise: StarNoise = StarNoise()


@dataclass(slots=True)
class State:
    t_ns: int
    track: Floats
    mean: Floats  # the turn's entries stay zero: they are folded into the quaternion
    # The covariance, and to its right the errors' response to star errors that repeat from frame
    # to frame. Those never average away, so their outer product is added to what is published.
    covariance: Floats
    walks: Floats  # the variance that each of the sensors' states gains in a second
    noise_model: GyroNoiseModel
    statuses: dict[int, AidStatus] = field(default_factory=dict)  # by the sensor's rank
    doubt: Rejected | None = None
    dispute: Rejected | None = None  # a jump that was followed on a tracker's word alone
    is_assumed: bool = False  # the attitude is the operator's, and no sensor has confirmed it

    @classmethod
    def zero(cls, t_ns: int, sensors: int, noise_model: GyroNoiseModel) -> "State":
        size = offsets_start(sensors) + sensors
        covariance = np.zeros((size, size + POSE_SIZE * sensors))
        state = cls(
            t_ns, np.zeros(TRACK_SIZE), np.zeros(size), covariance, np.zeros(size), noise_model
        )
        state.track[MEAN_NIS] = 1.0
        state._start_matrix(noise_model)
        state.enter(noise_model)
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
            self.walks,
            self.noise_model,
            self.statuses.copy(),
            self.doubt,
            self.dispute,
            self.is_assumed,
        )

    def carried_over(self, t_ns: int, noise_model: GyroNoiseModel) -> "State":
        """Its calibration, for a start on another clock. Whoever takes it sets the attitude."""
        state = self.copy()
        state.t_ns, state.doubt, state.dispute = t_ns, None, None
        state.track[HAS_LAST_READING] = False
        state.statuses = {
            rank: AidStatus(is_seated=each.is_seated, star_noise=each.star_noise)
            for rank, each in self.statuses.items()
        }
        if noise_model is not self.noise_model:
            state.enter(noise_model)
        return state

    def reopen(self, states: slice, covariance: Array) -> None:
        """Forget what is known of these states, and how they are tied to the others."""
        self.covariance[states] = self.covariance[:, states] = 0.0
        self.covariance[states, states] = covariance

    def widen(self, sigma_rad: float) -> None:
        self.covariance[TURN : TURN + 3, TURN : TURN + 3] += sigma_rad**2 * np.eye(3)

    def enter(self, noise_model: GyroNoiseModel) -> None:
        if noise_model.channels != self.noise_model.channels:
            self._start_matrix(noise_model)
        self.noise_model, self.track[NOISE_SCALE], self.track[HAS_LAST_READING] = (
            noise_model,
            1.0,
            False,
        )
        self.mean[BIAS : BIAS + 3] = noise_model.bias_rad_s
        self.reopen(slice(BIAS, BIAS + 3), noise_model.bias_covariance)
        self.covariance[TURN : TURN + 3, TURN : TURN + 3] += noise_model.lost_covariance

    def stated_rad2(self) -> Floats:
        """The attitude's covariance, with all that doesn't average away, and all that is unsettled.

        Until it is settled who is wrong, the error may be as large as the disagreement.
        """
        stated = believe(self.track, self.mean, self.covariance).covariance
        body_from_icrs = quaternion.inverse(self.q_icrs_from_body)
        for doubt in filter(None, (self.doubt, self.dispute)):
            turn = quaternion.rotate(body_from_icrs, doubt.rotvec_icrs_rad)
            stated += np.outer(turn, turn)
        return stated

    def _start_matrix(self, noise_model: GyroNoiseModel) -> None:
        self.mean[MATRIX:SENSORS] = noise_model.matrix.mean
        self.reopen(slice(MATRIX, SENSORS), noise_model.matrix.covariance)
        self.track[MATRIX_TOLERANCE] = noise_model.matrix_tolerance
        self.track[MATRIX_LOG_ODDS] = log_odds_at_start(
            noise_model.matrix_prior, noise_model.matrix_tolerance
        )
