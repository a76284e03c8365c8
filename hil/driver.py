"""What a driver is. It is made when its device is opened, and used on that device's own thread."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import Field, model_validator

from rtattitude.arrays import Array
from rtattitude.config.toml_file import Table
from rtattitude.config.values import (
    Binning,
    Exposure,
    Flag,
    NotNegative,
    Number,
    Positive,
    Text,
    Whole,
    Window,
)

Latency = Annotated[Number, Field(ge=-60, le=60)]


class DeviceError(Exception):
    """The device is closed, and tried again later. The message is shown to the operator."""


class Settings(Table):
    """A `device` table. A driver's subclass adds its own keys, as pydantic fields."""

    driver: Text


class Driver:
    Settings: ClassVar[type[Settings]] = Settings
    reopens: ClassVar[bool] = True  # after a long silence

    def __init__(self, settings: Any) -> None:
        self.settings = settings
        self.counts: Counter[str] = Counter()  # of whatever is worth reporting
        self.bytes_read = 0  # with no result, these show rubbish from silence
        self.problem: str | None = None  # why it gives nothing, though it is working
        self.warning: str | None = None  # what is wrong, though it gives what it should

    def open(self) -> None:
        """Raise DeviceError or OSError if it can't be done."""

    def close(self) -> None:
        """Also called after an `open` that failed."""


class GyroSample(NamedTuple):
    values: tuple[float, ...]  # one for each axis: rad/s, or radians if `is_increment`
    is_increment: bool = False
    counter: int | None = None  # the device's own, of samples or of time
    is_good: bool = True  # by the device's own status: some of it is worth having
    temperature_c: float | None = None
    valid: tuple[bool, ...] | None = None  # for each axis, if the device says
    force_m_s2: tuple[float, ...] | None = None  # its accelerometers' three, if they are good
    field_nt: tuple[float, ...] | None = None  # likewise its magnetometer's


class GnssFix(NamedTuple):
    t_ns: int
    lat_deg: float
    lon_deg: float
    height_m: float  # above the ellipsoid
    velocity_ned_m_s: tuple[float, float, float] | None = None


class GnssHeading(NamedTuple):
    """Of the baseline between two antennas, from true north through east."""

    t_ns: int
    heading_deg: float
    pitch_deg: float | None = None
    sigma_deg: float | None = None


class GnssDriver(Driver):
    def take_headings(self) -> list[GnssHeading]:
        """Those that have been read since it was last asked."""
        return []

    def read(self) -> list[GnssFix]:
        """Wait for up to about half a second. Give only valid fixes, and each once."""
        raise NotImplementedError


class TrackerFix(NamedTuple):
    t_ns: int
    q: tuple[float, float, float, float]
    sigma_rad: tuple[float, float, float]


class TrackerDriver(Driver):
    def read(self) -> list[TrackerFix]:
        """Wait for up to about half a second."""
        raise NotImplementedError


class CameraSettings(Settings):
    exposure_s: Exposure | None = None
    gain: NotNegative | None = None
    binning: Binning = 1
    window_px: Window | None = None
    rate_hz: Positive | None = None
    latency_s: Latency = 0.0
    bits: Annotated[Whole, Field(ge=8, le=16)] | None = None
    auto_exposure: Flag = False
    min_exposure_s: Exposure = 1e-4
    max_exposure_s: Exposure = 0.5
    sky_level: Annotated[Number, Field(ge=0.05, le=0.9)] = 0.5
    max_streak_px: Positive = 10.0
    find_stars: Flag = False

    @model_validator(mode="after")
    def _limits_rise(self) -> Self:
        if self.min_exposure_s > self.max_exposure_s:
            raise ValueError("min_exposure_s is above max_exposure_s")
        return self


class Request(NamedTuple):
    """What is wanted of a camera. None leaves a setting as it is, or means the whole sensor."""

    exposure_s: float | None
    gain: float | None
    binning: int
    window_px: tuple[int, int, int, int] | None  # in the sensor's own, unbinned pixels


@dataclass(frozen=True)
class Picture:
    """With neither `t_ns` nor `device_s`, the exposure is taken to have just ended."""

    pixels: Array  # by row and column, with any colour as a third axis
    exposure_s: float
    t_ns: int | None = None  # mid-exposure, by the computer's clock
    device_s: float | None = None  # the exposure's start, by a clock of the camera's own
    binning: int = 1
    origin_px: tuple[int, int] = (0, 0)  # in the sensor's own pixels
    temperature_c: float | None = None
    bits: int | None = None  # that the values can fill, if fewer than their type has
    time_sigma_s: float | None = None  # if `t_ns` is known to be rough


class CameraDriver(Driver):
    Settings: ClassVar[type[Settings]] = CameraSettings
    free_runs: ClassVar[bool] = True  # if not, each `read` takes one exposure, and is paced
    exposure_limits_s = (0.0, math.inf)  # its own, as soon as it is open

    def configure(self, request: Request) -> None:
        """Do what the camera can. Binning and windows that it can't are done in software."""
        self.request = request

    def read(self) -> Picture | None:
        """Wait for about half a second, or for one exposure."""
        raise NotImplementedError
