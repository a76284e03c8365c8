"""What all aiding sensors share. Each kind is a subclass that adds its measurement model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import IDENTITY, Quaternion
from rtattitude.geometry.vector import ZERO, Vector, vector_at
from rtattitude.mekf import tuning
from rtattitude.mekf.clock_prior import Clock
from rtattitude.mekf.layout import INTRINSICS, MOUNT, TIME_OFFSET, Block, Layout
from rtattitude.mekf.readout import output_estimate
from rtattitude.mekf.records import ATTITUDE_ROWS, MEASUREMENT
from rtattitude.mekf.shared_noise import Scatter, SharedNoise
from rtattitude.mekf.state import AidStatus, Gaussian, State
from rtattitude.sensors import extrinsics
from rtattitude.sensors.time_offset import established_s

# The rank of an attitude that is given by hand. It stands only until a sensor has one.
OPERATOR = -1
FIXED_MOUNT, NO_TIME_OFFSET, NO_DRIFT = (
    Block("mount", 3),
    Block("time_offset", 1),
    Block("clock_drift", 1),
)
_IDENTITY = np.eye(3)


class SensorCalibration(NamedTuple):
    """What the fixes have shown of a sensor, which is worth keeping over a restart."""

    states: Gaussian  # those of `state_names`
    noise: Any
    jitter_s: float | None = None
    scatter: float | None = None


@dataclass(frozen=True, eq=False)
class AidingSensor:
    # What the model needs of a packet, by the packet's own names. The first is what is measured.
    READING: ClassVar[np.dtype[Any]]
    gives_attitude: ClassVar[bool] = False  # all of it, with no help from the filter
    is_coarse: ClassVar[bool] = False  # see `sensors.coarse`. The others are called precise.
    is_verified: ClassVar[bool] = False  # by something other than the filter, as by a blind solve
    repeating_errors: ClassVar[int] = 0  # the consider parameters: one for each row that has any
    # Unless the model says otherwise, this is a multiple of the sigmas that are stated.
    scatter: ClassVar[Scatter] = Scatter(
        "unstated_noise", 1.0, tuning.USUAL_UNSTATED_NOISE, tuning.LIKELY_UNSTATED_NOISE
    )

    rank: int  # where sensors disagree, the lowest is believed
    q_body_from_sensor: Quaternion  # as configured
    late_ns: int = 0  # likewise: its stamps, against the gyro's
    mount: Block = FIXED_MOUNT
    time_offset: Block = NO_TIME_OFFSET
    drift: Block = NO_DRIFT  # it is frozen if the offset is, and only then
    shared: SharedNoise | None = None  # as at the start
    intrinsics: tuple[Block, ...] = ()
    # The mount's sigma once the sensor has shown that it doesn't need the tighter prior, or fit it.
    loose_mount_rad: float = 0.0
    is_surveyed: bool = False  # the prior of its mount was given, and so holds from the start
    may_share_clock: bool = False  # see `clock_prior`

    @classmethod
    def intrinsics_of(cls, settings: Any) -> tuple[Block, ...]:
        """The states of its own, from its table in the config."""
        return ()

    def linearise(self, readings: Array, measurements: Array) -> None:
        """The measurement model: fill in each residual, Jacobian and sigma.

        Each comes with the predicted `q` (sensor to ICRS) and `mean`, which it may change to be
        linearised elsewhere. The Jacobian is by a rotation in the sensor's axes and by intrinsics.
        """
        raise NotImplementedError

    def describe(self, settings: Any, mean: Floats, sigmas: Floats) -> dict[str, Any]:
        """Its intrinsics, as the `calibration` packet has them."""
        names = _names(self.intrinsics)
        described = dict(zip(names, mean.tolist(), strict=False))
        return described | dict(zip([f"{n}_sigma" for n in names], sigmas.tolist(), strict=False))

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.mount, self.time_offset, self.drift, *self.intrinsics

    @cached_property
    def free_blocks(self) -> list[Block]:
        """That of each state that is not frozen."""
        return [block for block in self.blocks if block.prior_sigma for _ in range(block.size)]

    @property
    def state_names(self) -> list[str]:
        return _names(tuple(block for block in self.blocks if block.prior_sigma))

    def values_in(self, packet: Any) -> tuple[Any, ...]:
        """A `READING`."""
        return tuple(getattr(packet, name) for name in self.READING.names or ())

    def measure(self, readings: Array, estimates: Array) -> Array:
        """A `MEASUREMENT` of each reading, about its `LOCAL`."""
        measurements = np.zeros(len(readings), MEASUREMENT)
        extrinsics.predict_poses(self.q_body_from_sensor, estimates, measurements)
        self.linearise(readings, measurements)
        measurements["scatter"] = measurements["sigma"][:, :ATTITUDE_ROWS, None] * _IDENTITY
        extrinsics.refer_to_body(self.q_body_from_sensor, estimates, measurements)
        return measurements

    def prime(self, state: State, calibration: SensorCalibration | None) -> None:
        """For a new state."""
        shared, noise = self.shared, None
        if calibration:
            own, (mean, covariance) = state.indices(self.rank, MOUNT), calibration.states
            moved = np.diag([block.while_off_sigma**2 for block in self.free_blocks])
            state.mean[own], noise = mean, calibration.noise
            state.reset_covariance(own, covariance + moved)
            offset, drift = state.layout.states[self.rank, TIME_OFFSET:INTRINSICS].tolist()
            if established_s(state.mean, state.covariance, drift):
                # It has run on for who knows how long.
                state.covariance[offset, offset] += self.time_offset.prior_sigma**2
            if shared and calibration.scatter is not None:
                sizes = calibration.jitter_s, calibration.scatter
                shared = SharedNoise.start(self.scatter, *sizes, shared.caution)
        is_mounted = bool(calibration) or self.is_surveyed
        state.statuses[self.rank] = AidStatus(is_mounted=is_mounted, noise=noise, shared=shared)
        if self.rank == 0:
            state.aux["offset_prior_s"] = self.time_offset.prior_sigma * self.may_share_clock
            state.aux["drift_prior"] = self.drift.prior_sigma

    def calibration_in(self, state: State) -> SensorCalibration:
        own, status = state.indices(self.rank, MOUNT), state.status(self.rank)
        states, shared = (
            Gaussian(state.mean[own], state.covariance[np.ix_(own, own)]),
            status.shared,
        )
        sizes = (
            (shared.jitter_s2**0.5, shared.scatter2**0.5)
            if shared and shared.last is not None
            else ()
        )
        return SensorCalibration(states, status.noise, *sizes)

    def mount_in(self, state: State) -> Quaternion:
        return extrinsics.mount_of(self.q_body_from_sensor, state.local(self.rank)["mean"][0])

    def clock_in(self, state: State) -> Clock:
        """The one to act on. Its offset is beyond the configured one."""
        if self.rank == 0:
            return output_estimate(*state.arrays).clock
        (local,), own = state.local(self.rank), slice(TIME_OFFSET, INTRINSICS)
        return Clock.of(local["mean"][own], local["covariance"][own, own])

    def reset_intrinsics(self, state: State) -> None:
        own = state.indices(self.rank, INTRINSICS)
        state.reset_covariance(own, np.diag(state.layout.prior_variances[own]))

    def reset_clock(self, state: State, moved_s: float) -> None:
        """What was learned beyond `moved_s` may be right, or the fault's doing, or fall short."""
        own = state.indices(self.rank, TIME_OFFSET, INTRINSICS)
        learned = state.mean[own] - [moved_s, 0.0][: len(own)]
        variances = state.covariance[own, own] + state.layout.prior_variances[own] + learned**2
        state.reset_covariance(own, np.diag(variances))

    def reset_mount(self, state: State, rotvec_rad: Vector = ZERO) -> None:
        """Forget it, and start again from where it would be after this rotation."""
        own = state.indices(self.rank, MOUNT, TIME_OFFSET)
        mount = quaternion.from_rotation_vector(vector_at(state.mean[own], 0))
        moved = quaternion.multiply(quaternion.from_rotation_vector(rotvec_rad), mount)
        state.mean[own] = quaternion.rotvec_between(IDENTITY, moved)
        state.reset_covariance(own, self.loose_mount_rad**2 * np.eye(3))


def layout_of(sensors: Sequence[AidingSensor], spare: int = 0) -> Layout:
    return Layout([s.blocks for s in sensors], [s.repeating_errors for s in sensors], spare)


def _names(blocks: tuple[Block, ...]) -> list[str]:
    return [f"{b.name}_{k}" if b.size > 1 else b.name for b in blocks for k in range(b.size)]
