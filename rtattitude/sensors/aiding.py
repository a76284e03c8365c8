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
from rtattitude.mekf.layout import INTRINSICS, MOUNT, TIME_OFFSET, Block, Layout
from rtattitude.mekf.readout import output_estimate
from rtattitude.mekf.records import MEASUREMENT
from rtattitude.mekf.state import AidStatus, Gaussian, State
from rtattitude.sensors import extrinsics

# The rank of an attitude that is given by hand. It stands only until a sensor has one.
OPERATOR = -1
FIXED_MOUNT, NO_TIME_OFFSET = Block("mount", 3), Block("time_offset", 1)


class SensorCalibration(NamedTuple):
    """What the fixes have shown of a sensor, which is worth keeping over a restart."""

    states: Gaussian  # those of `state_names`
    noise: Any


@dataclass(frozen=True, eq=False)
class AidingSensor:
    # What the model needs of a packet, by the packet's own names. The first is what is measured.
    READING: ClassVar[np.dtype[Any]]
    gives_attitude: ClassVar[bool] = False  # all of it, with no help from the filter
    is_verified: ClassVar[bool] = False  # by something other than the filter, as by a blind solve
    repeating_errors: ClassVar[int] = 0  # the consider parameters: one for each row that has any

    rank: int  # where sensors disagree, the lowest is believed
    q_body_from_sensor: Quaternion  # as configured
    late_ns: int = 0  # likewise: its stamps, against the gyro's
    mount: Block = FIXED_MOUNT
    time_offset: Block = NO_TIME_OFFSET
    intrinsics: tuple[Block, ...] = ()
    # The mount's sigma once the sensor has shown that it doesn't need the tighter prior, or fit it.
    loose_mount_rad: float = 0.0
    is_surveyed: bool = False  # the prior of its mount was given, and so holds from the start
    may_share_clock: bool = False  # see `time_offset_prior`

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
        return self.mount, self.time_offset, *self.intrinsics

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
        extrinsics.refer_to_body(self.q_body_from_sensor, estimates, measurements)
        return measurements

    def prime(self, state: State, calibration: SensorCalibration | None) -> None:
        """For a new state."""
        if calibration:
            own, (mean, covariance) = state.indices(self.rank, MOUNT), calibration.states
            drift = np.diag([block.while_off_sigma**2 for block in self.free_blocks])
            state.mean[own] = mean
            state.reset_covariance(own, covariance + drift)
        if calibration or self.is_surveyed:
            noise = calibration and calibration.noise
            state.statuses[self.rank] = AidStatus(is_mounted=True, noise=noise)
        if self.rank == 0 and self.may_share_clock:
            state.aux["offset_prior_s"] = self.time_offset.prior_sigma

    def calibration_in(self, state: State) -> SensorCalibration:
        own = state.indices(self.rank, MOUNT)
        states = Gaussian(state.mean[own], state.covariance[np.ix_(own, own)])
        return SensorCalibration(states, state.status(self.rank).noise)

    def mount_in(self, state: State) -> Quaternion:
        return extrinsics.mount_of(self.q_body_from_sensor, state.local(self.rank)["mean"][0])

    def offset_in(self, state: State) -> tuple[float, float]:
        """Beyond the configured one: the offset to act on, and its mean squared error."""
        if self.rank == 0:
            estimate = output_estimate(*state.arrays)
            return estimate.offset_s, estimate.offset_s2
        local = state.local(self.rank)[0]
        return local["mean"].item(TIME_OFFSET), local["covariance"].item(TIME_OFFSET, TIME_OFFSET)

    def reset_intrinsics(self, state: State) -> None:
        own = state.indices(self.rank, INTRINSICS)
        state.reset_covariance(own, np.diag(state.layout.prior_variances[own]))

    def reset_offset(self, state: State) -> None:
        own = state.indices(self.rank, TIME_OFFSET, INTRINSICS)
        state.mean[own] = 0.0
        state.reset_covariance(own, self.time_offset.prior_sigma**2)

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
