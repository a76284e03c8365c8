"""The scenario's tables for the coarse sensors. Each error's size is 1 sigma on each axis."""

from typing import Annotated

from pydantic import Field

from rtattitude.config.toml_file import Table
from rtattitude.config.values import (
    Direction,
    Flag,
    Name,
    NotNegative,
    Number,
    Positive,
    UnitQuaternion,
    Whole,
)

_Rate = Annotated[Number, Field(ge=1e-3, le=10_000)]
_Degrees = Annotated[NotNegative, Field(le=30)]
_Nanotesla = Annotated[NotNegative, Field(le=1e6)]
_PerPacket = Annotated[Whole, Field(ge=1, le=1_000)]


class SampledTruth(Table):
    rate_hz: _Rate = 10.0
    latency_s: Annotated[Number, Field(ge=0, le=600)] = 0.01
    time_offset_s: Annotated[Number, Field(ge=-100, le=100)] = 0.0


class MountedTruth(SampledTruth):
    on: Name | None = None
    mount: UnitQuaternion = Field(default=[0.0, 0.0, 0.0, 1.0])
    mount_error_deg: _Degrees = 0.3


class MagnetometerTruth(MountedTruth):
    samples_per_packet: _PerPacket = 1
    noise_nt: _Nanotesla = 50.0
    hard_iron_nt: _Nanotesla = 1_000.0
    soft_iron: Annotated[NotNegative, Field(le=0.3)] = 0.02


class AccelerometerTruth(MountedTruth):
    samples_per_packet: _PerPacket = 1
    noise_m_s2: Annotated[NotNegative, Field(le=100)] = 0.005
    bias_m_s2: Annotated[NotNegative, Field(le=10)] = 0.01
    scale_error: Annotated[NotNegative, Field(le=0.3)] = 0.001
    slow_error_deg: _Degrees = 0.02


class SunSensorTruth(MountedTruth):
    rate_hz: _Rate = 5.0
    noise_deg: _Degrees = 0.05
    slow_error_deg: _Degrees = 0.02
    half_field_deg: Annotated[Positive, Field(le=180)] = 180.0


class EarthSensorTruth(MountedTruth):
    rate_hz: _Rate = 2.0
    noise_deg: _Degrees = 0.2
    slow_error_deg: _Degrees = 0.1


class HeadingTruth(MountedTruth):
    rate_hz: _Rate = 1.0
    latency_s: Annotated[Number, Field(ge=0, le=600)] = 0.1
    noise_deg: _Degrees = 0.1
    slow_error_deg: _Degrees = 0.05
    has_pitch: Flag = True


class JointTruth(SampledTruth):
    """It is turned by the flight's elevation."""

    samples_per_packet: _PerPacket = 1
    axis: Direction = (0.0, -1.0, 0.0)
    zero_error_deg: _Degrees = 1.0
    tilt_error_deg: _Degrees = 0.1
    bits: Annotated[Whole, Field(ge=8, le=32)] = 16
