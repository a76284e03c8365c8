"""What the service's own actors send each other. It may change from release to release."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BaseModel, Field, Strict

from rtattitude.arrays import Floats
from rtattitude.bus.operations import CameraStatus, Malformed, SetLoad
from rtattitude.bus.packets import LIST_BYTES, Area, Packet, Rate, Time
from rtattitude.compiled import inner_kernel
from rtattitude.config.values import Flag, NotNegative, Number, UnitQuaternion, Whole

TOPICS = ("matches", "guide", "load", "motion", "recheck", "report")  # by their first level
_Modest = Annotated[Number, Field(ge=-200, le=200)]


class BlindFields(BaseModel):
    q_icrs_from_camera: UnitQuaternion
    focal_px: Annotated[Number, Field(ge=1, le=1e8)]
    k1: Annotated[Number, Field(ge=-1, le=1)]
    matched: Whole
    scatter_px: Annotated[Number, Field(ge=0, le=1_000)]
    is_near_guess: Flag = False


@inner_kernel
def _is_modest(values: Floats) -> bool:
    total = 0.0
    for value in values:
        total += abs(value)
    return total < 1e100


def _rows_of_four(data: bytes) -> bytes:
    if len(data) % 32 or len(data) > 32_000 or not _is_modest(np.frombuffer(data)):
        raise ValueError("it is not a table of four finite doubles a row")
    return data


Rows = Annotated[bytes, Strict(), AfterValidator(_rows_of_four)]


def rows_of(data: bytes) -> Floats:
    return np.frombuffer(data).reshape(-1, 4).copy()


class MatchesPacket(Packet):
    t_ns: Time
    exposure_s: NotNegative
    time_sigma_s: NotNegative | None = None
    found: Whole
    stars: Rows  # a centroid table, as at t_ns
    searched_px2: Area | None = None
    unrolled_rad_s: tuple[Rate, Rate, Rate] | None = None  # in camera axes, for a rolling shutter
    from_frame: Flag
    is_stacked: Flag
    is_copy: Flag
    is_unchecked: Flag = False  # no blind solve was tried, and one can be asked for
    seq: Whole | None = None  # the camera's own
    blind: BlindFields | None = None
    reason: str | None = None  # why a blind solve failed


class RecheckPacket(Packet):
    t_ns: Time


class LoadPacket(Packet):
    serial: Whole  # it rises with each command
    load: SetLoad | None = None
    is_disputed: Flag = False  # the filter has the body pointing elsewhere
    # Flattened. It is the estimator's, which has the refraction.
    sky: Annotated[list[_Modest], Field(min_length=16, max_length=16)] | None = None


class GuidePacket(Packet):
    t_ns: Time  # as the camera would stamp it
    stars: Rows  # x and y in px, and their rates per second
    radius_px: Annotated[Number, Field(ge=0, le=1e6)]
    zero_point_mag: Number | None = None


class MotionPacket(Packet):
    t_ns: Time
    q_start_from_body: UnitQuaternion
    run: Whole  # the start is arbitrary, and holds for as long as this stays the same
    by_gyro: Flag
    speed_rad_s: Number
    is_lost: Flag
    starved: list[str]  # the cameras whose single frames show too few stars


class FilterReport(BaseModel):
    mode: str
    reason: str | None = None
    attitudes: Whole
    resets: Whole
    cameras: dict[str, CameraStatus]
    gyro: str | None = None
    disabled: list[str]
    indicators: dict[str, float]


class ReportPacket(Packet):
    """An actor's part of the status. The tables are by topic."""

    most_bytes = LIST_BYTES
    is_alive: Flag = True
    has_left: Flag = False  # it was told to
    trouble: str | None = None
    restarts: Whole = 0
    cpu_s: Number = 0.0
    counts: dict[str, dict[str, Whole]] = {}
    malformed: dict[str, Malformed] = {}
    faults: dict[str, str] = {}
    latency_s: dict[str, Number] = {}
    lag_s: dict[str, Number] = {}
    devices: dict[str, dict[str, Number]] = {}
    filter: FilterReport | None = None
