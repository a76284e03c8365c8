"""The kinds of value that settings and packets share, each with its check."""

import math
from datetime import UTC, datetime, timedelta
from typing import Annotated

from pydantic import AfterValidator, AllowInfNan, Field, Strict

from rtattitude.errors import InputError

Number = Annotated[float, Strict(), AllowInfNan(False)]  # an integer will do; text or true won't
Whole = Annotated[int, Strict()]
Flag = Annotated[bool, Strict()]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Triple = tuple[Number, Number, Number]
Latitude = Annotated[Number, Field(ge=-90, le=90)]
Longitude = Annotated[Number, Field(ge=-180, le=360)]
Elevation = Annotated[Number, Field(ge=-90, le=90)]
Text = Annotated[str, Strict(), Field(min_length=1, max_length=256)]
Exposure = Annotated[Number, Field(ge=1e-6, le=3_600)]
Binning = Annotated[Whole, Field(ge=1, le=16)]
_Start = Annotated[Whole, Field(ge=0)]
_Size = Annotated[Whole, Field(ge=1)]
Window = tuple[_Start, _Start, _Size, _Size]  # x, y, width, height
Height = Annotated[Number, Field(ge=-1_000, le=2_000_000)]

# Typed with three digits, as in 0.707, a unit quaternion is still this close.
_UNIT_TOLERANCE = 0.01


def _unit(q: list[float]) -> list[float]:
    if len(q) != 4:
        raise ValueError(f"a quaternion is four numbers, [x, y, z, w]; got {len(q)}")
    length = math.hypot(*q)
    if abs(length - 1) > _UNIT_TOLERANCE:
        raise ValueError(
            f"a quaternion must have length 1, and this has {length:.4g}. "
            "Check the numbers, or divide each by that."
        )
    return [part / length for part in q]


def _direction(vector: tuple[float, float, float]) -> tuple[float, float, float]:
    if not 0 < (length := math.hypot(*vector)) < math.inf:
        raise ValueError("a direction can't have length zero")
    return vector[0] / length, vector[1] / length, vector[2] / length


def _topic_level(name: str) -> str:
    if not (0 < len(name) <= 64 and name.isprintable()) or any(mark in name for mark in "/+#"):
        raise ValueError(
            f"the name {name!r:.70} is part of a topic, so it must be 1 to 64 printable characters "
            "with no /, + or #"
        )
    return name


def _in_utc(time: datetime) -> datetime:
    if not 1970 <= time.year < 2099:
        raise ValueError("the time must be between 1970 and 2098")
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)


def checked_name(what: str, name: str) -> str:
    """As a `Name`, for one that comes from no table."""
    try:
        return _topic_level(str(name))
    except ValueError as error:
        raise InputError(f"{what}: {error}") from None


def unix_ns(time: datetime) -> int:
    """UTC if it has no zone."""
    time = time if time.tzinfo else time.replace(tzinfo=UTC)
    return (time - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1) * 1000


UtcTime = Annotated[datetime, AfterValidator(_in_utc)]
UnitQuaternion = Annotated[list[Number], AfterValidator(_unit)]
Direction = Annotated[Triple, AfterValidator(_direction)]
Name = Annotated[str, Strict(), AfterValidator(_topic_level)]
