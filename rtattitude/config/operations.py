"""The config's tables for running a flight: the bus, the launch, limits, logs and monitoring."""

from ipaddress import ip_address
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, Field, Strict, model_validator

from rtattitude.config.address import Address
from rtattitude.config.toml_file import File, Table
from rtattitude.config.values import (
    Elevation,
    Flag,
    Latitude,
    Longitude,
    NotNegative,
    Number,
    Positive,
    Text,
    UtcTime,
    Whole,
)

AngleSigma = Annotated[Number, Field(ge=1e-6, le=90)]
Frames = Literal["all", "lost", "none"]


def _url(url: str) -> str:
    Address.parse(url)
    return url


def _ip(text: str) -> str:
    try:
        return str(ip_address("127.0.0.1" if text == "localhost" else text))
    except ValueError:
        raise ValueError("give an IP address of this computer, or 0.0.0.0 for all") from None


IpAddress = Annotated[str, Strict(), AfterValidator(_ip)]
Port = Annotated[Whole, Field(ge=1, le=65_535)]


class BusSettings(Table):
    url: Annotated[str, Strict(), AfterValidator(_url)] | None = None
    port: Port = 1883
    listen: IpAddress = "127.0.0.1"
    username: Text | None = None
    password_file: File | None = None
    ca_file: File | None = None
    cert_file: File | None = None
    key_file: File | None = None

    @property
    def address(self) -> Address:
        if self.url is not None:
            return Address.parse(self.url)
        return Address(
            {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.listen, self.listen), self.port
        )

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.url is not None and "port" in self.model_fields_set:
            raise ValueError("port is the embedded broker's. With a url, put the port in the url.")
        if self.url is not None and "listen" in self.model_fields_set:
            raise ValueError("listen is the embedded broker's, and with a url none is started")
        if (self.ca_file or self.cert_file or self.key_file) and not self.address.uses_tls:
            raise ValueError("certificates are only used with a url that starts with mqtts://")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self


class OptionalPlace(BaseModel):
    lat_deg: Latitude | None = None
    lon_deg: Longitude | None = None

    @model_validator(mode="after")
    def _whole_place(self) -> Self:
        if (self.lat_deg is None) != (self.lon_deg is None):
            raise ValueError("give both lat_deg and lon_deg, or neither")
        return self


class Stance(OptionalPlace):
    """How the gondola stands on the ground. The `launch` command takes the same."""

    heading_deg: Number
    pitch_deg: Elevation
    roll_deg: Number = 0.0
    declination_deg: Annotated[Number, Field(ge=-180, le=180)] = 0.0
    heading_sigma_deg: AngleSigma = 1.0
    tilt_sigma_deg: AngleSigma = 0.2


class LaunchSettings(Stance, Table):
    time: UtcTime


def _rising(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[0] > limits[1]:
        raise ValueError("give the yellow limit and then the red, which is no lower")
    return limits


def _falling(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[0] <= limits[1]:
        raise ValueError("give the yellow limit and then the red, which is lower")
    return limits


_Angle = Annotated[Positive, Field(le=180)]
Limits = Annotated[tuple[Positive, Positive], AfterValidator(_rising)]


class LimitSettings(Table):
    sigma_across_arcsec: Limits = (15.0, 120.0)
    sigma_roll_arcsec: Limits = (120.0, 900.0)
    fix_age_s: Limits = (10.0, 120.0)
    innovation: Limits = (2.5, 6.0)
    rejected_percent: Limits = (10.0, 50.0)
    star_noise_px: Limits = (0.7, 1.5)
    gyro_glitches_per_min: Limits = (1.0, 60.0)
    gyro_gaps_per_min: Limits = (1.0, 60.0)
    gyro_discord: Limits = (0.7, 1.0)
    gyro_noise_factor: Limits = (3.0, 30.0)
    gps_age_s: Limits = (30.0, 600.0)
    sun_angle_deg: Annotated[tuple[_Angle, _Angle], AfterValidator(_falling)] | None = None


class RecordSettings(Table):
    path: File | None = None
    frames: Frames = "all"
    frame_every_s: NotNegative = 0.0
    rotate_mb: Positive = 1_000.0
    rotate_s: Annotated[Number, Field(ge=1)] = 3_600.0
    reserve_mb: NotNegative = 100.0


class CheckpointSettings(Table):
    path: File
    every_s: Annotated[Number, Field(ge=0.5, le=86_400)] = 10.0


class MonitorSettings(Table):
    port: Port = 8750
    listen: IpAddress = "127.0.0.1"
    token_file: File | None = None
    commands: Flag = False


class DownlinkSettings(Table):
    bits_per_s: Annotated[Number, Field(ge=8, le=1e7)] = 1_000.0
    rate_hz: Annotated[Positive, Field(le=2)] = 1.0
    overhead_bytes: Annotated[Whole, Field(ge=0, le=1_000)] = 0
