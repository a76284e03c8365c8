"""The tables of the coarse sensors and their joints. See docs/coarse-sensors.md."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field

from rtattitude.config.sensor import AidingConfig, SensorConfig
from rtattitude.config.values import Direction, Name, NotNegative, Number, Positive, Triple

_MODELS = "rtattitude.sensors.coarse"
_Degrees = Annotated[Positive, Field(le=30)]
_SlowError = Annotated[NotNegative, Field(le=10)]
_Seconds = Annotated[Number, Field(ge=1, le=1e6)]
_Nanotesla = Annotated[Number, Field(ge=-1e7, le=1e7)]


def _earthly(field_nt: Triple) -> Triple:
    if not 1_000 <= math.hypot(*field_nt) <= 1e6:
        raise ValueError("give it in nanotesla. The Earth's is from 22,000 to 67,000 nT.")
    return field_nt


def _near_identity(rows: tuple[Triple, Triple, Triple]) -> tuple[Triple, Triple, Triple]:
    if np.linalg.norm(rows - np.eye(3), 2) > 0.9:
        raise ValueError("it must be near the identity. A turn of the axes belongs in mount.")
    return rows


class CoarseConfig(AidingConfig):
    on: Name | None = None
    mount_drift_arcsec_rth: Annotated[NotNegative, Field(le=3_600)] = 30.0


class MagnetometerConfig(CoarseConfig):
    topics, sensor = ("magnetometer",), f"{_MODELS}.magnetometer:Magnetometer"

    noise_nt: Annotated[Positive, Field(le=1e4)] = 50.0
    hard_iron_nt: tuple[_Nanotesla, _Nanotesla, _Nanotesla] = (0.0, 0.0, 0.0)
    hard_iron_error_nt: Annotated[Positive, Field(le=15_000)] | None = None
    soft_iron: Annotated[tuple[Triple, Triple, Triple], AfterValidator(_near_identity)] = (
        (1.0, 0.0, 0.0),
        (0.0, 1.0, 0.0),
        (0.0, 0.0, 1.0),
    )
    soft_iron_error: Annotated[Positive, Field(le=0.15)] | None = None
    field_ned_nt: Annotated[Triple, AfterValidator(_earthly)] | None = None
    field_error_nt: Annotated[Positive, Field(le=1e4)] | None = None
    field_error_time_s: _Seconds | None = None
    freeze: list[Literal["mount", "time_offset", "hard_iron", "soft_iron"]] = []  # type: ignore[assignment]


class AccelerometerConfig(CoarseConfig):
    topics, sensor = ("accelerometer",), f"{_MODELS}.accelerometer:Accelerometer"

    noise_m_s2: Annotated[Positive, Field(le=10)] = 0.01
    bias_m_s2: Annotated[NotNegative, Field(le=1)] = 0.02
    swing_deg: _Degrees = 0.3
    slow_error_deg: _SlowError = 0.02
    slow_error_time_s: _Seconds = 120.0
    freeze: list[Literal["mount", "time_offset", "bias"]] = []  # type: ignore[assignment]


class SunSensorConfig(CoarseConfig):
    topics, sensor = ("sun",), f"{_MODELS}.direction:SunSensor"

    noise_deg: _Degrees = 0.05
    slow_error_deg: _SlowError = 0.02
    slow_error_time_s: _Seconds = 120.0


class EarthSensorConfig(CoarseConfig):
    topics, sensor = ("earth",), f"{_MODELS}.direction:EarthSensor"

    noise_deg: _Degrees = 0.2
    slow_error_deg: _SlowError = 0.1
    slow_error_time_s: _Seconds = 600.0


class HeadingConfig(CoarseConfig):
    topics, sensor = ("heading",), f"{_MODELS}.heading:HeadingSensor"

    noise_deg: _Degrees = 0.1
    slow_error_deg: _SlowError = 0.05
    slow_error_time_s: _Seconds = 120.0


class JointConfig(SensorConfig):
    topics = ("encoder",)

    axis: Direction
    zero_deg: Annotated[Number, Field(ge=-360, le=360)] = 0.0
    zero_error_deg: Annotated[NotNegative, Field(le=10)] = 1.0
    time_offset_s: Annotated[Number, Field(ge=-100, le=100)] = 0.0
