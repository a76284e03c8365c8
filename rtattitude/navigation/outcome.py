"""What became of a fix."""

from enum import StrEnum
from typing import NamedTuple

from rtattitude.arrays import Array, Floats
from rtattitude.mekf.shared_noise import SharedNoise
from rtattitude.mekf.state import State
from rtattitude.sensors.fix import Observation


class Verdict(StrEnum):
    FUSED = "fused"
    RESET = "reset"
    GATED = "gated"
    UNIDENTIFIED = "unidentified"
    FROZEN = "frozen"
    DARK = "dark"  # the Sun is down

    @property
    def is_good(self) -> bool:
        return self in (Verdict.FUSED, Verdict.RESET)


class Innovation(NamedTuple):
    """A fix against the prediction, with the noise that it was judged by."""

    parts: Array  # one `INNOVATION`
    shared: SharedNoise | None
    nis: float
    dof: int


class CoarseInnovation(NamedTuple):
    """Along the axes of its sensor's model, in radians."""

    residual: Floats
    sigma: Floats
    nis: float


class Outcome(NamedTuple):
    state: State | None  # None while there is still no attitude
    verdict: Verdict
    observation: Observation | None = None
    cause: str = ""  # of a reset
    remounted_rad: float | None = None  # if the sensor's mount was forgotten, how far it was off
    innovation: Innovation | None = None
    coarse: CoarseInnovation | None = None  # in place of that
    by_gyro: bool = True  # for a coarse fix: the gyro carried the filter to it

    @property
    def pairs(self) -> Floats | None:
        """The stars that were named."""
        return self.observation.pairs if self.observation else None
