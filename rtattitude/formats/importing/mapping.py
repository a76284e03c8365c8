"""The file that says which tables hold what. docs/import.md says what each key means."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, Strict, model_validator

from rtattitude.config.toml_file import File, Table
from rtattitude.config.values import (
    Flag,
    Name,
    NotNegative,
    Number,
    Positive,
    Text,
    UtcTime,
    Whole,
    unix_ns,
)
from rtattitude.formats.tables.reader import Decimal
from rtattitude.formats.tables.times import TimeFormat, check_format

Column = Text | Whole
ThreeColumns = Annotated[list[Column], Field(min_length=3, max_length=3)]
AngleUnit = Literal["deg", "rad"]
Format = Annotated[str, Strict(), AfterValidator(check_format)]


class Source(Table):
    file: File | None = None
    topic: Text | None = None
    time: Column | None = None
    date: Column | None = None
    time_format: Format | None = None
    epoch: UtcTime | None = None
    time_offset_s: Annotated[Number, Field(ge=-1e9, le=1e9)] = 0.0
    decimal: Decimal | None = None

    @property
    def times(self) -> TimeFormat:
        epoch_ns = unix_ns(self.epoch) if self.epoch else None
        return TimeFormat(self.time_format, epoch_ns, self.time_offset_s)


class GyroSource(Source):
    columns: Annotated[list[Column], Field(min_length=3)] | None = None
    temperature: Column | None = None
    unit: (
        Literal["rad/s", "deg/s", "deg/h", "arcsec/s", "rad", "deg", "arcsec", "counts"] | None
    ) = None


class GpsSource(Source):
    lat: Column | None = None
    lon: Column | None = None
    height: Column | None = None
    height_unit: Literal["m", "km", "ft"] | None = None
    velocity_ned: ThreeColumns | None = None


class TrackerSource(Source):
    q: Annotated[list[Column], Field(min_length=4, max_length=4)] | None = None
    inverse: Flag = False
    sigma_arcsec: tuple[Positive, Positive, Positive] | None = None


class CameraSource(Source):
    x: Column | None = None
    y: Column | None = None
    flux: Column | None = None
    magnitude: Column | None = None
    sigma: Column | None = None
    first_pixel: Annotated[Number, Field(ge=0, le=1)] | None = None
    exposure_s: NotNegative | None = None
    images: File | None = None
    image: Column | None = None
    name_format: Text | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.flux is not None and self.magnitude is not None:
            raise ValueError("give flux or magnitude, not both")
        return self


class MagnetometerSource(Source):
    columns: ThreeColumns | None = None
    unit: Literal["nT", "uT", "T", "gauss", "mG"] | None = None


class AccelerometerSource(Source):
    columns: ThreeColumns | None = None
    unit: Literal["m/s2", "g"] | None = None


class BearingSource(Source):
    columns: ThreeColumns | None = None


class HeadingSource(Source):
    heading: Column | None = None
    pitch: Column | None = None
    unit: AngleUnit | None = None


class EncoderSource(Source):
    angle: Column | None = None
    unit: AngleUnit | None = None


class Mapping(Table):
    """By the names that the sensors have in the config."""

    gyros: dict[Name, GyroSource] = {}
    cameras: dict[Name, CameraSource] = {}
    trackers: dict[Name, TrackerSource] = {}
    gps: dict[Name, GpsSource] = {}
    magnetometers: dict[Name, MagnetometerSource] = {}
    accelerometers: dict[Name, AccelerometerSource] = {}
    sun_sensors: dict[Name, BearingSource] = {}
    earth_sensors: dict[Name, BearingSource] = {}
    headings: dict[Name, HeadingSource] = {}
    joints: dict[Name, EncoderSource] = {}
