"""The packets of the coarse sensors and of their joints' encoders. See docs/bus.md."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, NamedTuple, Self

from pydantic import Field, model_validator

from rtattitude.bus.packets import LIST_BYTES, MOST_ITEMS, AngleSigma, SensorPacket, Time
from rtattitude.config.values import Direction, Elevation, Number, Triple

MOST_VALUE = 1e9
_Value = Annotated[Number, Field(ge=-MOST_VALUE, le=MOST_VALUE)]
_Vectors = list[tuple[_Value, _Value, _Value]]


class Listed(NamedTuple):
    """Any such packet's readings."""

    t_ns: Sequence[int]
    values: Sequence[Triple]
    sigma_rad: float = 0.0


class CoarsePacket(SensorPacket):
    def listed(self) -> Listed:
        raise NotImplementedError


class _SeriesPacket(CoarsePacket):
    most_bytes = LIST_BYTES
    t_ns: Annotated[list[Time], Field(min_length=1, max_length=MOST_ITEMS)]

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if len(values := self.listed().values) != len(self.t_ns):
            raise ValueError(f"it has {len(self.t_ns)} times but {len(values)} samples")
        if any(later < earlier for earlier, later in pairwise(self.t_ns)):
            raise ValueError("t_ns must not fall from sample to sample")
        return self


class MagnetometerPacket(_SeriesPacket):
    field_nt: _Vectors

    def listed(self) -> Listed:
        return Listed(self.t_ns, self.field_nt)


class AccelerometerPacket(_SeriesPacket):
    force_m_s2: _Vectors

    def listed(self) -> Listed:
        return Listed(self.t_ns, self.force_m_s2)


class EncoderPacket(_SeriesPacket):
    angle_rad: list[_Value]

    def listed(self) -> Listed:
        return Listed(self.t_ns, [(angle, 0.0, 0.0) for angle in self.angle_rad])


class BearingPacket(CoarsePacket):
    """A Sun sensor's or an Earth sensor's."""

    t_ns: Time
    direction: Direction
    sigma_rad: AngleSigma | None = None

    def listed(self) -> Listed:
        return Listed([self.t_ns], [self.direction], self.sigma_rad or 0.0)


class HeadingPacket(CoarsePacket):
    t_ns: Time
    heading_deg: Annotated[Number, Field(ge=-360, le=720)]
    pitch_deg: Elevation | None = None
    sigma_deg: Annotated[Number, Field(ge=1e-8, le=360)] | None = None

    def listed(self) -> Listed:
        """East, north and up. With no pitch, the last is NaN."""
        heading, pitch = math.radians(self.heading_deg), math.radians(self.pitch_deg or 0.0)
        level, up = math.cos(pitch), math.nan if self.pitch_deg is None else math.sin(pitch)
        values = level * math.sin(heading), level * math.cos(heading), up
        return Listed([self.t_ns], [values], math.radians(self.sigma_deg or 0.0))


# By the first part of their topics.
COARSE_PACKETS: dict[str, type[CoarsePacket]] = {
    "magnetometer": MagnetometerPacket,
    "accelerometer": AccelerometerPacket,
    "sun": BearingPacket,
    "earth": BearingPacket,
    "heading": HeadingPacket,
    "encoder": EncoderPacket,
}
