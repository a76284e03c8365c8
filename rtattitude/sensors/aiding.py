"""A camera's or tracker's part of the filter's state: its mount, its lens and its time offset."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.compiled import kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.camera import FOCAL, POSE_SIZE
from rtattitude.geometry.quaternion import IDENTITY, Quaternion
from rtattitude.geometry.vector import ZERO, Vector, chord, dot, vector_at
from rtattitude.mekf.layout import (
    LAG,
    LENS_SIZE,
    LEVER,
    MATRIX,
    MOUNT_SIZE,
    OFFSET_PRIOR,
    SENSORS,
    TURN,
    first_offset,
    lens_start,
    offsets_start,
)
from rtattitude.mekf.readout import believe
from rtattitude.mekf.state import AidStatus, Gaussian, State
from rtattitude.sensors.camera.noise import StarNoise

# The rank of an attitude that is given by hand. It stands only until a sensor has one.
OPERATOR = -1
_SETTLED_FIXES = 5
_SMALL_RAD = 1e-3


class Errors(NamedTuple):
    """A size for each of a sensor's states. Zero in a prior freezes that state."""

    mount_rad: float = 0.0
    log_focal: float = 0.0
    k1: float = 0.0
    offset_s: float = 0.0


_FROZEN = Errors()
# How far each may move, with temperature, while the service is off.
_UNWATCHED_DRIFT = Errors(1e-4, 3e-4, 1e-4, 5e-4)


class SensorCalibration(NamedTuple):
    """What the fixes have shown of a sensor, which is worth keeping over a restart."""

    states: Gaussian
    star_noise: StarNoise


class Extrinsics(NamedTuple):
    """A sensor at its exposure, against the body at the state's time."""

    q_body_from_sensor: Quaternion
    pose_from_state: Floats  # takes the filter's errors to the five of a camera's pose


@dataclass(frozen=True, eq=False)
class AidingSensor:
    rank: int  # where sensors disagree, the lowest is believed
    sensors: int  # how many there are
    q_body_from_sensor: Quaternion  # as configured
    late_ns: int = 0  # likewise: its stamps, against the gyro's
    prior: Errors = _FROZEN
    walk_rts: Errors = _FROZEN
    # The mount's sigma once the sensor has shown that it doesn't need the tighter prior, or fit it.
    loose_mount_rad: float = 0.0
    is_surveyed: bool = False  # the prior of its mount was given, and so holds from the start
    may_share_clock: bool = False  # see `synchrony`

    @classmethod
    def of_operator(cls, q_body_from_axes: Quaternion = IDENTITY) -> "AidingSensor":
        return cls(OPERATOR, 0, q_body_from_axes)

    @cached_property
    def lens_states(self) -> slice:
        return slice(lens_start(self.rank), lens_start(self.rank) + LENS_SIZE)

    @cached_property
    def mount_states(self) -> slice:
        """It is empty for the first."""
        stop = self.lens_states.start
        return slice(stop - MOUNT_SIZE * (self.rank > 0), stop)

    @cached_property
    def offset_state(self) -> int:
        return offsets_start(self.sensors) + self.rank

    @cached_property
    def states(self) -> Ints:
        return np.r_[self.mount_states.start : self.lens_states.stop, self.offset_state]

    def variances(self, errors: Errors) -> Floats:
        """For each of `states`, and zero for those that are frozen."""
        return self._each(errors) ** 2 * (self._each(self.prior) > 0)

    def prime(self, state: State, learned: SensorCalibration | None) -> None:
        """For a new state."""
        own, covariance = np.ix_(self.states, self.states), np.diag(self.variances(self.prior))
        if learned:
            state.mean[self.states] = learned.states.mean
            covariance = learned.states.covariance + np.diag(self.variances(_UNWATCHED_DRIFT))
            state.statuses[self.rank] = AidStatus(is_seated=True, star_noise=learned.star_noise)
        elif self.is_surveyed:
            state.statuses[self.rank] = AidStatus(is_seated=True)
        state.covariance[own], state.walks[self.states] = covariance, self.variances(self.walk_rts)
        if self.rank == 0 and self.may_share_clock:
            state.track[OFFSET_PRIOR] = self.prior.offset_s

    def learned_in(self, state: State) -> SensorCalibration | None:
        standing = state.statuses.get(self.rank, AidStatus())
        if standing.agreements < _SETTLED_FIXES or state.doubt:
            return None
        own = np.ix_(self.states, self.states)
        return SensorCalibration(
            Gaussian(state.mean[self.states], state.covariance[own]), standing.star_noise
        )

    def offset_in(self, state: State) -> tuple[float, float]:
        """Beyond the configured one: the offset to act on, and its mean squared error."""
        if self.rank == 0:
            believed = believe(state.track, state.mean, state.covariance)
            return believed.offset_s, believed.offset_s2
        at = self.offset_state
        return state.mean.item(at), state.covariance.item(at, at)

    def placing(self, state: State, is_timed: bool = True) -> Extrinsics:
        """Unless it `is_timed` for this sensor's fix, the exposure is at the state's own time."""
        mount = self.q_body_from_sensor
        is_timed = is_timed and self.prior.offset_s > 0
        return Extrinsics(
            *_placed(state.track, state.mean, self.rank, mount, self._frees, is_timed)
        )

    def reopen_lens(self, state: State) -> None:
        state.reopen(self.lens_states, np.diag([self.prior.log_focal, self.prior.k1]) ** 2)

    def reopen_offset(self, state: State) -> None:
        at = self.offset_state
        state.mean[at] = 0.0
        state.reopen(slice(at, at + 1), np.array(self.prior.offset_s**2))

    def loosen(self, state: State, rotvec_rad: Vector = ZERO) -> None:
        """Forget the mount, and start again from where it would be after this turn."""
        mount = quaternion.from_rotation_vector(vector_at(state.mean, self.mount_states.start))
        turned = quaternion.multiply(quaternion.from_rotation_vector(rotvec_rad), mount)
        state.mean[self.mount_states] = quaternion.rotvec_between(IDENTITY, turned)
        state.reopen(self.mount_states, self.loose_mount_rad**2 * np.eye(MOUNT_SIZE))

    def allow_for_curvature(self, before: State, after: State) -> None:
        """An update that turns the mount by a degree is wrong by the square of that, as is S."""
        start = self.mount_states.start
        if (
            angle := chord(vector_at(before.mean, start), vector_at(after.mean, start))
        ) > _SMALL_RAD:
            own = np.r_[MATRIX:SENSORS, self.mount_states]
            after.covariance[own, own] += angle**4 * (after.covariance[own, own] > 0)

    @cached_property
    def _frees(self) -> tuple[float, float]:
        return float(self.prior.log_focal > 0), float(self.prior.k1 > 0)

    def _each(self, errors: Errors) -> Array:
        return np.array([*[errors.mount_rad] * MOUNT_SIZE * (self.rank > 0), *errors[1:]])


@kernel
def _placed(
    track: Floats,
    mean: Floats,
    rank: int,
    mount: Quaternion,
    lens_is_free: tuple[float, float],
    is_timed: bool,
) -> tuple[Quaternion, Floats]:
    matrix, lens = np.zeros((POSE_SIZE, len(mean))), lens_start(rank)
    if rank > 0:
        turn = quaternion.from_rotation_vector(vector_at(mean, lens - MOUNT_SIZE))
        mount = quaternion.multiply(turn, mount)
    lag = quaternion.from_rotation_vector(vector_at(track, LAG) if is_timed else ZERO)
    placed = quaternion.multiply(lag, mount)
    for i, axis in enumerate(((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))):
        at_stamp, in_body = quaternion.rotate(placed, axis), quaternion.rotate(mount, axis)
        for j in range(3):
            matrix[i, TURN + j] = at_stamp[j]
            if rank > 0:
                matrix[i, lens - MOUNT_SIZE + j] = in_body[j]
        if rank >= 0:
            matrix[i, first_offset(len(mean)) + rank] = -dot(at_stamp, vector_at(track, LEVER))
    for i in range(LENS_SIZE if rank >= 0 else 0):
        matrix[FOCAL + i, lens + i] = lens_is_free[i]
    return placed, matrix
