"""The packets by which a flight is watched and commanded. See docs/operations.md."""

from enum import StrEnum
from typing import Annotated, Literal, Self

from pydantic import BaseModel, Field, Strict, model_validator

from rtattitude.bus.packets import LIST_BYTES, Packet, Time
from rtattitude.config.loads import MOST_STARS, Aim, Epoch, Guide
from rtattitude.config.operations import AngleSigma, Stance
from rtattitude.config.values import (
    Binning,
    Elevation,
    Exposure,
    Flag,
    NotNegative,
    Number,
    Text,
    UnitQuaternion,
    Whole,
    Window,
)

RETAINED = ("status", "quality", "health/", "calibration")


class Level(StrEnum):
    GREEN = "green"
    YELLOW = "yellow"
    RED = "red"

    @property
    def severity(self) -> int:
        return list(Level).index(self)


class Malformed(BaseModel):
    count: Whole
    cause: str  # the latest


class CameraStatus(BaseModel):
    stars: Whole = 0
    matched: Whole = 0
    fov_deg: Number
    zero_point_mag: Number | None = None
    star_noise_px: Number | None = None


class StatusPacket(Packet):
    most_bytes = LIST_BYTES
    ready: Flag
    mode: str
    reason: str | None = None
    level: Level = Level.RED
    alarms: list[str] = []
    attitudes: Whole = 0
    age_s: Number | None = None
    resets: Whole = 0
    gyro: str | None = None
    cameras: dict[str, CameraStatus] = {}
    counts: dict[str, dict[str, Whole]] = {}  # by topic, then by what became of the packet
    malformed: dict[str, Malformed] = {}  # by topic


class HealthPacket(Packet):
    t_ns: Whole
    level: Level
    reason: str | None = None
    rate_hz: Number = 0.0
    age_s: Number | None = None
    latency_s: Number | None = None
    lag_s: Number | None = None
    drops: Whole = 0
    rejections: dict[str, Whole] = {}
    enabled: Flag | None = None
    restarts: Whole | None = None
    cores: Number | None = None
    device: dict[str, Number] | None = None


class Indicator(BaseModel):
    value: Number
    yellow: Number
    red: Number
    level: Level

    @classmethod
    def of(cls, value: float, yellow: float, red: float) -> "Indicator":
        """If the red limit is the lower, so are the worse values."""
        worse = -1 if red < yellow else 1
        is_yellow, is_red = worse * value >= worse * yellow, worse * value >= worse * red
        level = Level.RED if is_red else Level.YELLOW if is_yellow else Level.GREEN
        return cls(value=value, yellow=yellow, red=red, level=level)

    def alarm(self, name: str) -> str:
        rounded = float(f"{self.value:.3g}")
        return f"{name} is {rounded:g}, and its red limit {self.red:g}"


class QualityPacket(Packet):
    t_ns: Whole
    indicators: dict[str, Indicator]


class EventPacket(Packet):
    seq: Whole
    t_ns: Time | None = None
    source: str
    kind: str
    level: Level
    text: str
    mode: str | None = None


class PreviewPacket(Packet):
    most_bytes = LIST_BYTES
    t_ns: Time
    exposure_s: NotNegative
    window_px: Window
    image: Annotated[bytes, Strict()]
    sky: Number
    noise: Number
    saturated: Number
    star_width_px: Number | None = None


class NamedPacket(Packet):
    t_ns: Time
    x_px: list[Number]
    y_px: list[Number]
    fates: list[Literal[0, 1, 2]]


class DownlinkPacket(Packet):
    """It has the key of its format, so that a reader of the first refuses the second."""

    d: Annotated[bytes, Strict()] | None = None
    d2: Annotated[bytes, Strict()] | None = None


class Command(Packet):
    id: Text | Whole | None = None


class Reset(Command):
    do: Literal["reset"] = "reset"


class Switch(Command):
    do: Literal["enable", "disable"]
    sensor: Text


class SetAttitude(Command):
    do: Literal["set_attitude"] = "set_attitude"
    t_ns: Time | None = None
    q: UnitQuaternion | None = None
    ra_deg: Number | None = None
    dec_deg: Elevation | None = None
    roll_deg: Number | None = None
    sigma_deg: AngleSigma = 1.0

    @model_validator(mode="after")
    def _has_one_attitude(self) -> Self:
        missing = [self.ra_deg, self.dec_deg, self.roll_deg].count(None)
        if missing != (0 if self.q is None else 3):
            raise ValueError("give either q, or all of ra_deg, dec_deg and roll_deg")
        return self


class Launch(Command, Stance):
    do: Literal["launch"] = "launch"
    t_ns: Time | None = None


class SetLoad(Command, Aim):
    """One objective of a load, in the ICRS."""

    do: Literal["load"] = "load"
    epoch_year: Epoch
    stars: Annotated[list[Guide], Field(min_length=1, max_length=MOST_STARS)]


class Unload(Command):
    do: Literal["unload"] = "unload"


class SetCamera(Command):
    """This one goes to the camera's driver, on `command/cameras/<name>`."""

    do: Literal["set_camera"] = "set_camera"
    exposure_s: Exposure | None = None
    auto_exposure: Flag | None = None
    gain: NotNegative | None = None
    binning: Binning | None = None
    window_px: Window | tuple[()] | None = None


COMMANDS: dict[str, type[Command]] = {
    "reset": Reset,
    "enable": Switch,
    "disable": Switch,
    "set_attitude": SetAttitude,
    "launch": Launch,
    "load": SetLoad,
    "unload": Unload,
}


class AckPacket(Packet):
    id: Text | Whole | None = None
    ok: Flag
    text: str


def printable(text: str) -> str:
    """Anyone on the bus can write an event's text, so it must not reach a terminal as codes."""
    return "".join(each if each.isprintable() else "?" for each in text)
