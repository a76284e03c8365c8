"""A fix is what one aiding sensor says at one instant."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.compiled import inner_kernel
from rtattitude.geometry.quaternion import Quaternion, as_quaternion, perturbed
from rtattitude.geometry.vector import vector_at
from rtattitude.mekf.state import State
from rtattitude.mekf.update import attitudes_alone
from rtattitude.sensors.aiding import OPERATOR, AidingSensor
from rtattitude.sensors.exposure import Shutter

_INSTANT = Shutter()


class Observation(NamedTuple):
    """A fix, linearised about a state."""

    measurement: Array  # one `MEASUREMENT`
    is_absolute: bool  # it needed no help from the filter, so it may reset the filter
    pairs: Floats | None = None  # a camera's named stars
    noise: Any = None  # what the model now knows of that, for the sensor's status

    @property
    def is_finite(self) -> bool:
        return math.isfinite(_sum_of(self.measurement))

    @property
    def q_icrs_from_body(self) -> Quaternion:
        """What it says by itself."""
        rotvecs, _ = attitudes_alone(self.measurement, self.measurement["mean"])
        return perturbed(as_quaternion(self.measurement["q"][0]), vector_at(rotvecs[0], 0))


@dataclass(frozen=True)
class Fix:
    t_ns: int  # its stamp, less the sensor's configured offset
    sensor: AidingSensor
    reading: Array
    is_copy: bool = False  # it is exactly the sensor's last again
    moved_ns: int = 0  # what more has been taken off its stamp, for a clock that has drifted far
    stamp_s2: float = 0.0  # the variance that its stamp is stated to have

    @property
    def rank(self) -> int:
        return self.sensor.rank

    @property
    def stamp_ns(self) -> int:
        return self.t_ns + self.moved_ns + self.sensor.late_ns

    @property
    def shutter(self) -> Shutter:
        return _INSTANT

    @property
    def shows_noise(self) -> bool:
        """Whether its error is a fair sample of its sensor's."""
        return not self.is_copy

    def moved(self, by_ns: int) -> Self:
        return replace(self, t_ns=self.t_ns - by_ns, moved_ns=by_ns) if by_ns else self

    def supersedes(self, other: "Fix") -> bool:
        """Whether it takes the place of the same sensor's fix of the same time."""
        return self.rank == OPERATOR

    def estimate_in(self, state: State) -> Array:
        """Its sensor's `LOCAL`, at the exposure."""
        estimate = state.local(self.rank, at_exposure=True)
        if self.stamp_s2:
            estimate["jitter_s2"] += self.stamp_s2
        return estimate

    def observe(self, state: State, attitude_known: bool) -> Observation | None:
        """None if it can't be told what it has seen."""
        if not (attitude_known or self.sensor.gives_attitude):
            return None
        measurement = self.sensor.measure(self.reading, self.estimate_in(state))
        return Observation(measurement, self.sensor.gives_attitude)


@inner_kernel
def _sum_of(records: Array) -> float:
    """Of all their fields, which are floats."""
    values, total = records.view(np.float64), 0.0
    for k in range(len(values)):
        total += values[k]
    return total
