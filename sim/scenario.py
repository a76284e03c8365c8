"""The scenario file: what really happens, whatever the config believes. See docs/simulator.md."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, Strict, model_validator

from rtattitude.config.settings import BODY_AXES, FieldOfView, GyroAxes, SensorSide
from rtattitude.config.toml_file import Table, find_file, read_toml
from rtattitude.config.values import (
    Elevation,
    Flag,
    Height,
    Latitude,
    Longitude,
    Name,
    NotNegative,
    Number,
    Positive,
    Triple,
    UnitQuaternion,
    UtcTime,
    Whole,
    unix_ns,
)
from rtattitude.errors import InputError

from .coarse_plan import (
    AccelerometerTruth,
    EarthSensorTruth,
    HeadingTruth,
    JointTruth,
    MagnetometerTruth,
    SunSensorTruth,
)
from .faults import COARSE_TABLES, SENSOR_TABLES, AxisFault, Fault, SensorFault, Share
from .sandwich_plan import SurveyPlan

LONGEST_FLIGHT_S = 7 * 86_400

Latency = Annotated[Number, Field(ge=0, le=600)]
Offset = Annotated[Number, Field(ge=-100, le=100)]
Distortion = Annotated[Number, Field(ge=-0.08, le=0.08)]
Duration = Annotated[Number, Field(ge=0.1, le=LONGEST_FLIGHT_S)]
SlewRate = Annotated[Number, Field(ge=1e-3, le=180)]
PacketRate = Annotated[Number, Field(ge=1e-3, le=1_000)]


class Hold(Table):
    kind: Literal["hold"]
    duration_s: Duration


class Spin(Table):
    kind: Literal["spin"]
    rate_deg_s: Annotated[Number, Field(ge=-180, le=180)]
    duration_s: Duration


class Scan(Table):
    kind: Literal["scan"]
    rate_deg_s: SlewRate
    width_deg: Positive
    duration_s: Duration


class Slew(Table):
    kind: Literal["slew"]
    az_deg: Number
    el_deg: Elevation
    rate_deg_s: SlewRate = 2.0


class Track(Table):
    kind: Literal["track"]
    ra_deg: Number
    dec_deg: Elevation
    duration_s: Duration  # includes the slew to the target
    rate_deg_s: SlewRate = 2.0


Leg = Annotated[Hold | Spin | Scan | Slew | Track, Field(discriminator="kind")]


class Swing(Table):
    axis: Literal["east", "north", "up"]
    period_s: Annotated[Number, Field(ge=0.01)]
    amplitude_deg: Annotated[Number, Field(ge=0, le=30)]


class Vibration(Table):
    """About each of the body's axes, each with a phase of its own."""

    frequency_hz: Annotated[Positive, Field(le=500)]
    amplitude_arcsec: Annotated[Number, Field(ge=0, le=36_000)]


class Ascent(Table):
    """From the pad to the flight's height, through winds that change on the way."""

    pad_s: NotNegative = 120.0
    pad_height_m: Height = 1_200.0
    duration_s: Annotated[Number, Field(ge=200, le=LONGEST_FLIGHT_S)] = 7_200.0
    shear_m_s: Annotated[NotNegative, Field(le=100)] = 5.0


class FlightPlan(Table):
    lat_deg: Latitude = 34.47
    lon_deg: Longitude = -104.24
    height_m: Height = 37_000.0
    wind_north_m_s: Annotated[Number, Field(ge=-300, le=300)] = 0.0
    wind_east_m_s: Annotated[Number, Field(ge=-300, le=300)] = 0.0
    pressure_hpa: Annotated[Number, Field(ge=0, le=1_200)] | None = None
    temperature_c: Annotated[Number, Field(ge=-150, le=100)] = -31.0
    az_deg: Number | None = None
    el_deg: Elevation = 45.0
    turnaround_s: Annotated[Number, Field(ge=0.5, le=600)] = 3.0
    legs: Annotated[list[Leg], Field(min_length=1)] = [Hold(kind="hold", duration_s=60.0)]
    pendulum: list[Swing] = []
    vibration: list[Vibration] = []
    ascent: Ascent | None = None
    gusts_m_s: Annotated[NotNegative, Field(le=100)] = 0.0
    magnetic_anomaly_nt: Annotated[NotNegative, Field(le=1e4)] = 120.0


class Daylight(Table):
    """Structure in a bright sky. Each amount is a share of the sky's level."""

    gradient: Share = 0.35
    clouds: Annotated[Number, Field(ge=0, le=0.2)] = 0.012
    cloud_drift_px_s: NotNegative = 15.0
    band: Share = 0.025
    dust_shadows: Annotated[Whole, Field(ge=0, le=1_000)] = 14
    dust_depth: Share = 0.04
    dust_width_px: Positive = 60.0
    border: NotNegative = 0.15


class FiducialTruth(Table):
    """The instrument drifts along a sine, of these amplitudes."""

    focal_length_mm: Positive
    lights_mm: Annotated[list[tuple[Number, Number]], Field(min_length=1, max_length=32)]
    relay: UnitQuaternion = Field(default=[0.0, 0.0, 0.0, 1.0])
    magnitude: Annotated[Number, Field(ge=-5, le=15)] = 4.0
    dy_mm: Number = 0.0
    dz_mm: Number = 0.0
    dtheta_deg: Number = 0.0
    period_s: Positive = 600.0


class ClockTruth(Table):
    """How a camera or a tracker stamps its packets."""

    time_offset_s: Offset = 0.0
    clock_drift_ppm: Annotated[Number, Field(ge=-1e4, le=1e4)] = 0.0
    stamp_jitter_s: Annotated[Number, Field(ge=0, le=1)] = 0.0


class CameraTruth(ClockTruth):
    width_px: SensorSide = 1024
    height_px: SensorSide = 768
    fov_deg: FieldOfView = 11.4
    k1: Distortion = 0.0
    k2: Distortion = 0.0
    tangential: tuple[Distortion, Distortion] = (0.0, 0.0)
    decentre_px: tuple[Number, Number] = (0.0, 0.0)
    mount: UnitQuaternion = Field(default=[-0.5, 0.5, -0.5, 0.5])
    mount_drift_arcsec_h: Triple = (0.0, 0.0, 0.0)
    seeing_arcsec: Annotated[Number, Field(ge=0, le=600)] = 0.0
    mirrored: Flag = False
    output: Literal["frames", "stars"] = "frames"
    most_stars: Annotated[Whole, Field(ge=1)] | None = None
    rate_hz: PacketRate = 10.0
    exposure_s: Annotated[Positive, Field(le=60)] = 0.03
    latency_s: Latency = 0.05
    zero_point_e_s: Annotated[Positive, Field(le=1e12)] = 3e6
    colour_scatter_mag: Annotated[Number, Field(ge=0, le=2)] = 0.15
    psf_fwhm_px: Annotated[Number, Field(ge=0.3, le=20)] = 2.0
    vignetting: Share = 0.3
    sky_e_s: NotNegative = 100.0
    read_noise_e: NotNegative = 5.0
    full_well_e: Positive = 20_000.0
    bits: Annotated[Whole, Field(ge=8, le=16)] = 16
    hot_pixel_share: Annotated[Number, Field(ge=0, le=0.1)] = 1e-4
    cosmic_rays_per_frame: Annotated[Number, Field(ge=0, le=1e4)] = 0.5
    line_time_s: Annotated[Number, Field(ge=-1e-3, le=1e-3)] = 0.0
    bayer: Flag = False
    hot_pixel_fwhm_px: Annotated[Number, Field(ge=0, le=5)] = 0.0
    planets_and_moon: Flag = True
    satellites_per_frame: Annotated[Number, Field(ge=0, le=100)] = 0.0
    daylight: Daylight | None = None
    fiducials: FiducialTruth | None = None


_GRADES = {
    "fibre-optic": {
        "arw_deg_rth": 0.012,
        "bias_deg_h": 2.0,
        "bias_walk_deg_h_rth": 0.3,
        "scale_error_ppm": 100.0,
        "misalignment_arcsec": 20.0,
        "quantum_arcsec": 0.02,
    },
    "mems": {
        "arw_deg_rth": 0.15,
        "bias_deg_h": 250.0,
        "bias_walk_deg_h_rth": 10.0,
        "scale_error_ppm": 1_000.0,
        "misalignment_arcsec": 200.0,
        "quantum_arcsec": 0.5,
    },
}


class Heater(Table):
    """The unit's temperature swings along a sine, and each channel's bias follows."""

    mean_c: Annotated[Number, Field(ge=-100, le=150)] = 30.0
    amplitude_c: Annotated[Number, Field(ge=0, le=100)] = 2.0
    period_s: Annotated[Number, Field(ge=1)] = 60.0
    bias_deg_h_per_c: NotNegative
    is_reported: Flag = True


class GyroTruth(Table):
    grade: Literal["fibre-optic", "mems"] = "fibre-optic"
    axes: GyroAxes = BODY_AXES
    output: Literal["rates", "counts"] = "rates"
    rate_hz: Annotated[Number, Field(ge=1, le=10_000)] = 200.0
    samples_per_packet: Annotated[Whole, Field(ge=1, le=1_000)] = 4
    latency_s: Latency = 0.001
    arw_deg_rth: NotNegative
    bias_deg_h: NotNegative
    bias_walk_deg_h_rth: NotNegative
    scale_error_ppm: NotNegative
    misalignment_arcsec: NotNegative
    quantum_arcsec: Annotated[Number, Field(ge=1e-6)]
    scale_ppm: Annotated[Number, Field(gt=-1e6, le=1e9)] = 0.0
    asymmetry_ppm: Annotated[Number, Field(ge=-5e5, le=5e5)] = 0.0
    range_deg_s: Positive | None = None
    count_bits: Annotated[Whole, Field(ge=8, le=62)] = 32
    bandwidth_hz: Positive | None = None
    delay_s: Annotated[Number, Field(ge=0, le=1)] = 0.0
    bunch_s: Annotated[Number, Field(ge=1e-4, le=0.1)] | None = None
    heater: Heater | None = None

    @model_validator(mode="after")
    def _can_be_filtered(self) -> Self:
        if (self.bandwidth_hz or 0.0) > self.rate_hz:
            raise ValueError("bandwidth_hz can be at most rate_hz")
        return self

    @model_validator(mode="before")
    @classmethod
    def _from_grade(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {**_GRADES.get(str(given.get("grade")), _GRADES["fibre-optic"]), **given}


class TrackerTruth(ClockTruth):
    mount: UnitQuaternion = Field(default=[0.0, 0.0, 0.0, 1.0])
    rate_hz: PacketRate = 4.0
    latency_s: Latency = 0.2
    sigma_arcsec: tuple[Positive, Positive, Positive] = (30.0, 3.0, 3.0)
    stated_share: Annotated[Number, Field(ge=1e-3, le=1e3)] = 1.0


class GpsTruth(Table):
    rate_hz: PacketRate = 1.0
    latency_s: Latency = 0.1
    sigma_m: Annotated[Number, Field(ge=0, le=100)] = 3.0
    sigma_m_s: Annotated[Number, Field(ge=0, le=100)] = 0.05


class Scenario(Table):
    config: Annotated[str, Strict()] | None = None
    seed: Annotated[Whole, Field(ge=0)] = 1
    start: UtcTime = datetime(2026, 9, 12, 5, tzinfo=UTC)
    duration_s: Duration = 600.0
    flight: FlightPlan = FlightPlan()
    cameras: dict[Name, CameraTruth] = {}
    gyros: dict[Name, GyroTruth] = {}
    trackers: dict[Name, TrackerTruth] = {}
    gps: dict[Name, GpsTruth] = {}
    sun_sensors: dict[Name, SunSensorTruth] = {}
    headings: dict[Name, HeadingTruth] = {}
    accelerometers: dict[Name, AccelerometerTruth] = {}
    magnetometers: dict[Name, MagnetometerTruth] = {}
    earth_sensors: dict[Name, EarthSensorTruth] = {}
    joints: dict[Name, JointTruth] = {}
    survey: SurveyPlan | None = None
    faults: list[Fault] = []

    @property
    def start_ns(self) -> int:
        return unix_ns(self.start)

    def faults_of(self, table: str, name: str) -> list[SensorFault]:
        return [f for f in self.faults if isinstance(f, SensorFault) and f.strikes(table, name)]

    @model_validator(mode="after")
    def _each_joint_exists(self) -> Self:
        for table in COARSE_TABLES:
            for name, truth in getattr(self, table).items():
                if truth.on is not None and truth.on not in self.joints:
                    raise ValueError(f"{table}.{name} is on joints.{truth.on}, which is not there")
        return self

    @model_validator(mode="after")
    def _each_fault_strikes_something(self) -> Self:
        for fault in self.faults:
            if not isinstance(fault, SensorFault):
                continue
            sensors = [(table, name) for table in fault.tables for name in getattr(self, table)]
            struck = [name for table, name in sensors if fault.strikes(table, name)]
            if not struck:
                known = ", ".join(map(".".join, sensors)) or "none"
                raise ValueError(
                    f"the fault {fault.kind} strikes no sensor. It could strike: {known}."
                )
            if isinstance(fault, AxisFault) and any(
                fault.axis >= len(self.gyros[n].axes) for n in struck
            ):
                raise ValueError(
                    f"the fault {fault.kind} is on axis {fault.axis}, but they count from 0"
                )
        return self


def load_scenario(name: str | Path) -> Scenario:
    """From a file, or a ready scenario by name. A `config` path is taken from the file's folder."""
    path = find_file(name, "rtattitude.configs.scenarios")
    scenario = read_toml(path, Scenario)
    if not any(getattr(scenario, table) for table in SENSOR_TABLES):
        raise InputError(
            f"{path} has no sensors. Add a table such as [cameras.main] or [gyros.imu]."
        )
    if scenario.config is not None and (beside := path.parent / scenario.config).is_file():
        return scenario.model_copy(update={"config": str(beside)})
    return scenario
