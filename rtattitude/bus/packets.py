"""The sensors' packets and the attitude's, and how any packet is read. See docs/bus.md."""

import reprlib
from collections.abc import Callable
from contextlib import suppress
from itertools import count, pairwise
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self, TypeVar

import msgpack
from pydantic import BaseModel, Field, Strict, ValidationError, field_validator, model_validator

from rtattitude.config.values import (
    Flag,
    Height,
    Latitude,
    Longitude,
    NotNegative,
    Number,
    Text,
    UnitQuaternion,
    Whole,
)
from rtattitude.errors import InputError
from rtattitude.mekf import tuning
from rtattitude.sky.constants import EARLIEST_NS, LATEST_NS

VERSION = 1
MOST_ITEMS = 20_000  # samples or stars in one packet
MOST_RATE_RAD_S, MOST_FLUX, MOST_SIGMA_PX = 1_000, 1e30, 1_000.0
SMALL_BYTES, LIST_BYTES, FRAME_BYTES = 2**16, 2**22, 2**27
# Each byte of a payload can ask for a list of its own, so in a large one they are counted.
_MOST_CONTAINERS = 25_000

Time = Annotated[Whole, Field(ge=EARLIEST_NS, lt=LATEST_NS)]
Rate = Annotated[Number, Field(ge=-MOST_RATE_RAD_S, le=MOST_RATE_RAD_S)]
Count = Annotated[Whole, Field(ge=-(2**63), lt=2**63)]
Size = Annotated[Whole, Field(ge=1, le=32_768)]
Offset = Annotated[Whole, Field(ge=0, le=32_768)]
Speed = Annotated[Number, Field(ge=-20_000, le=20_000)]
AngleSigma = Annotated[Number, Field(ge=1e-10, le=4)]
TimeSigma = Annotated[Number, Field(ge=0, le=60)]
Area = Annotated[Number, Field(ge=1)]
Column = Annotated[list[Number], Field(max_length=MOST_ITEMS)]


class Message(NamedTuple):
    topic: str  # below rtattitude/<vehicle>/
    payload: bytes


class Packet(BaseModel):
    """Keys that a reader doesn't know are ignored."""

    most_bytes: ClassVar[int] = SMALL_BYTES

    def on(self, topic: str) -> Message:
        return Message(topic, msgpack.packb({"v": VERSION, **_as_map(self)}, default=_as_map))


class SensorPacket(Packet):
    seq: Whole | None = None


class GyroPacket(SensorPacket):
    most_bytes = LIST_BYTES
    t_ns: Annotated[list[Time], Field(min_length=1, max_length=MOST_ITEMS)]
    rate_rad_s: list[list[Rate]] | None = None
    counts: list[list[Count]] | None = None
    temperature_c: Number | None = None
    valid: list[list[bool]] | None = None

    @model_validator(mode="before")
    @classmethod
    def _is_blanked(cls, given: Any) -> Any:
        """What a failed axis reads, such as NaN, must not cost the others."""
        if isinstance(given, dict) and given.get("valid") is not None:
            for key in given.keys() & {"rate_rad_s", "counts"}:
                with suppress(TypeError, ValueError):  # then it is refused, by name
                    samples = zip(given[key], given["valid"], strict=True)
                    pairs = [zip(*each, strict=True) for each in samples]
                    given = given | {key: [[v if ok else 0 for v, ok in each] for each in pairs]}
        return given

    @field_validator("temperature_c", mode="wrap")
    @classmethod
    def _is_spared(cls, given: Any, read: Callable[[Any], float | None]) -> float | None:
        """A failed thermometer must not cost the rates."""
        try:
            return read(given)
        except ValidationError:
            return None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        readings = self.counts if self.rate_rad_s is None else self.rate_rad_s
        if readings is None:
            raise ValueError("it has neither rate_rad_s nor counts")
        if len(readings) != len(self.t_ns):
            raise ValueError(f"it has {len(self.t_ns)} times but {len(readings)} samples")
        if self.valid is not None and [*map(len, self.valid)] != [*map(len, readings)]:
            raise ValueError("valid needs a flag for each axis of each sample")
        falls_ns = [later - earlier for earlier, later in pairwise(self.t_ns) if later < earlier]
        # A clock may be set back in the middle of a packet.
        if len(falls_ns) > 1 or (falls_ns and falls_ns[0] > -tuning.CLOCK_JUMP):
            raise ValueError("t_ns must not fall from sample to sample")
        return self


class FramePacket(SensorPacket):
    most_bytes = FRAME_BYTES
    t_ns: Time
    exposure_s: NotNegative
    width_px: Size
    height_px: Size
    dtype: Literal["u8", "u16"]
    pixels: Annotated[bytes, Strict()]
    x0_px: Offset | None = None
    y0_px: Offset | None = None
    temperature_c: Number | None = None
    time_sigma_s: TimeSigma | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        needed = self.width_px * self.height_px * (1 if self.dtype == "u8" else 2)
        if len(self.pixels) != needed:
            raise ValueError(
                f"pixels has {len(self.pixels)} bytes, but {self.width_px} × {self.height_px} "
                f"of {self.dtype} needs {needed}"
            )
        return self


class StarsPacket(SensorPacket):
    most_bytes = LIST_BYTES
    t_ns: Time
    exposure_s: NotNegative
    x_px: Column
    y_px: Column
    flux: list[Annotated[Number, Field(ge=-MOST_FLUX, le=MOST_FLUX)]]
    sigma_px: list[Annotated[Number, Field(ge=0, le=MOST_SIGMA_PX)]] | None = None
    temperature_c: Number | None = None
    time_sigma_s: TimeSigma | None = None
    # Set by the service's own star finder.
    chi2: Column | None = None
    magnitude: Column | None = None
    searched_px2: Area | None = None
    guided: Flag | None = None
    stacked: Whole | None = None
    frame_seq: Whole | None = None
    copied: Flag | None = None

    @model_validator(mode="after")
    def _is_rectangular(self) -> Self:
        for name in ("y_px", "flux", "sigma_px"):
            column = getattr(self, name)
            if column is not None and len(column) != len(self.x_px):
                raise ValueError(f"{name} has {len(column)} values, but x_px has {len(self.x_px)}")
        return self


class AidingPacket(SensorPacket):
    t_ns: Time


class TrackerPacket(AidingPacket):
    q: UnitQuaternion
    sigma_rad: tuple[AngleSigma, AngleSigma, AngleSigma]


# By the first part of their topics: those that go straight to an `AidingSensor`.
AIDING_PACKETS: dict[str, type[AidingPacket]] = {"tracker": TrackerPacket}


class GpsPacket(SensorPacket):
    t_ns: Time
    lat_deg: Latitude
    lon_deg: Longitude
    height_m: Height
    velocity_ned_m_s: tuple[Speed, Speed, Speed] | None = None


class TruthPacket(Packet):
    """From a simulator. Nothing that estimates may read it."""

    t_ns: Time
    q: UnitQuaternion


class AttitudePacket(Packet):
    seq: Whole
    t_ns: Time
    q: UnitQuaternion
    cov_rad2: Annotated[list[Number], Field(min_length=9, max_length=9)]
    rate_rad_s: Annotated[list[Number], Field(min_length=3, max_length=3)]
    bias_rad_s: list[Number]
    mode: Text
    resets: Whole
    ra_deg: Number
    dec_deg: Number
    roll_deg: Number
    az_deg: Number | None = None
    el_deg: Number | None = None
    gyro_flags: list[str] | None = None
    aiding: list[str] | None = None
    sun_angle_deg: Number | None = None


AnyPacket = TypeVar("AnyPacket", bound=Packet)


def decode(kind: type[AnyPacket], payload: bytes) -> AnyPacket:
    """Raises InputError, with the cause, if the payload is not such a packet."""
    return validated(kind, unpack(payload, kind.most_bytes))


def unpack(payload: bytes, most_bytes: int) -> dict[str, Any]:
    if len(payload) > most_bytes:
        raise InputError(f"it has {len(payload)} bytes, and such a packet may have {most_bytes}")
    containers = count(1)

    def counted(container: object) -> object:
        if next(containers) > _MOST_CONTAINERS:
            raise ValueError(f"over {_MOST_CONTAINERS} lists and maps")
        return container

    hooks = {"list_hook": counted, "object_hook": counted} if len(payload) > SMALL_BYTES else {}
    try:
        fields = msgpack.unpackb(payload, max_array_len=MOST_ITEMS, max_map_len=1_000, **hooks)
    except msgpack.StackError:
        raise InputError("it can't be read as msgpack (nested too deeply)") from None
    except (ValueError, msgpack.UnpackException) as error:
        raise InputError(f"it can't be read as msgpack ({str(error) or 'bad format'})") from None
    if not isinstance(fields, dict):
        raise InputError(f"it is a msgpack {type(fields).__name__}, not a map")
    return fields


def validated(kind: type[AnyPacket], fields: dict[str, Any]) -> AnyPacket:
    version = fields.get("v")
    if version != VERSION or version is True:
        shown = reprlib.repr(version)
        raise InputError(f"its v is {shown}, and this service reads version {VERSION}")
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        raise InputError(_first_problem(error)) from None


def _first_problem(error: ValidationError) -> str:
    problem = error.errors(include_url=False, include_input=False)[0]
    key = "".join(f"[{p}]" if isinstance(p, int) else f".{p:.40}" for p in problem["loc"])[1:]
    if problem["type"] == "missing":
        return f"{key} is missing"
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}".removeprefix(": ")
    return f"{key}: {problem['msg'].removeprefix('Input ')}"


def _as_map(model: BaseModel) -> dict[str, Any]:
    fields = model.__dict__ | extra if (extra := model.__pydantic_extra__) else model.__dict__
    return {key: value for key, value in fields.items() if value is not None}
