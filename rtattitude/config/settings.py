"""The service's config file. docs/config.md says what each key means."""

from functools import cache
from pathlib import Path
from typing import Annotated, Literal, Self, TypeVar, get_args

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from rtattitude.config.calibrations import overrule
from rtattitude.config.coarse import (
    AccelerometerConfig,
    CoarseConfig,
    EarthSensorConfig,
    HeadingConfig,
    JointConfig,
    MagnetometerConfig,
    SunSensorConfig,
)
from rtattitude.config.lens import LensSettings
from rtattitude.config.operations import (
    BusSettings,
    CheckpointSettings,
    DownlinkSettings,
    LaunchSettings,
    LimitSettings,
    MonitorSettings,
    OptionalPlace,
    RecordSettings,
)
from rtattitude.config.planning import OpticsSettings, PlanSettings, ResponseSettings
from rtattitude.config.sensor import AidingConfig, SensorConfig
from rtattitude.config.toml_file import File, Table, as_model, find_file, read_fields
from rtattitude.config.values import (
    Flag,
    Height,
    Name,
    NotNegative,
    Number,
    Positive,
    Triple,
    UnitQuaternion,
    Whole,
)
from rtattitude.errors import InputError
from rtattitude.geometry.camera import DEFAULT_MOUNT, FOV_LIMITS_DEG

Kind = TypeVar("Kind", bound=SensorConfig)
SensorSide = Annotated[Whole, Field(ge=16, le=32_768)]
_Arcsec = Annotated[NotNegative, Field(le=1e6)]
ScaleFactor = Annotated[Number, Field(ge=0.5, le=2)]
FieldOfView = Annotated[Number, Field(ge=FOV_LIMITS_DEG[0], le=FOV_LIMITS_DEG[1])]


def _unit_length(axes: list[Triple]) -> list[Triple]:
    if not axes:
        raise ValueError("a gyro needs an axis")
    lengths = np.linalg.norm(axes, axis=1)
    if not (lengths > 0).all():
        raise ValueError("an axis has length zero")
    return [(x, y, z) for x, y, z in (np.array(axes) / lengths[:, None]).tolist()]


GyroAxes = Annotated[list[Triple], AfterValidator(_unit_length)]
BODY_AXES: list[Triple] = [(1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)]


class PixelSettings(Table):
    bias_counts: Number | File | None = None
    gain_e_per_count: Positive | File | None = None
    dark: File | None = None
    dark_exposure_s: Positive | None = None
    dark_temperature_c: Number | None = None
    dark_doubling_c: Positive = 6.3
    flat: File | None = None
    bad: File | None = None
    centroid: Literal["auto", "moment", "gaussian", "psf"] = "auto"
    psf: File | None = None
    psf_oversample: Annotated[Whole, Field(ge=1, le=100)] = 1

    @property
    def corrects_counts(self) -> bool:
        parts = self.bias_counts, self.gain_e_per_count, self.dark, self.flat, self.bad
        return any(part is not None for part in parts)

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.dark and not self.dark_exposure_s:
            raise ValueError("dark needs dark_exposure_s, the exposure that it was taken with")
        if self.psf and self.centroid != "psf":
            raise ValueError('psf is only used with centroid = "psf"')
        return self


class CameraConfig(AidingConfig):
    topics, sensor = ("frame", "stars"), "rtattitude.sensors.camera.measurement:StarCamera"

    width_px: SensorSide
    height_px: SensorSide
    fov_deg: FieldOfView
    fov_error_deg: NotNegative | None = None
    k1: Annotated[Number, Field(ge=-0.08, le=0.08)] = 0.0
    k1_error: Annotated[Positive, Field(le=0.08)] | None = None
    mount: UnitQuaternion = Field(default=list(DEFAULT_MOUNT))
    freeze: list[Literal["fov", "k1", "mount", "time_offset"]] = []  # type: ignore[assignment]
    seeing_arcsec: Annotated[NotNegative, Field(le=50)] | None = None
    mirrored: Flag = False
    line_time_s: Annotated[Number, Field(ge=-1e-3, le=1e-3)] = 0.0
    pixels: PixelSettings = PixelSettings()
    lens: LensSettings | None = None
    response: ResponseSettings | None = None
    optics: OpticsSettings = OpticsSettings()

    @model_validator(mode="after")
    def _error_is_searchable(self) -> Self:
        if (self.fov_error_deg or 0.0) > self.fov_deg / 4:
            raise ValueError("fov_error_deg can be at most a quarter of fov_deg")
        return self


class GyroConfig(SensorConfig):
    topics = ("gyro",)

    # The defaults are those of a good MEMS unit.
    arw_deg_rth: Annotated[Positive, Field(le=1e3)] = 0.15
    bias_deg_h: Annotated[NotNegative, Field(le=1e6)] = 250.0
    bias_walk_deg_h_rth: Annotated[NotNegative, Field(le=1e6)] | None = None
    scale_error_ppm: Annotated[NotNegative, Field(le=2e5)] | None = None
    alignment_error_deg: Annotated[Positive, Field(le=5)] | None = None
    freeze: list[Literal["scale", "alignment", "temperature"]] = []
    bias_deg_h_per_c: Annotated[Positive, Field(le=1e6)] | None = None
    delay_s: Annotated[NotNegative, Field(le=0.05)] = 0.0
    axes: GyroAxes = BODY_AXES
    rad_per_count: Annotated[Positive, Field(le=1)] | None = None
    count_bits: Annotated[Whole, Field(ge=8, le=64)] = 32
    scale_positive: list[ScaleFactor] | None = None
    scale_negative: list[ScaleFactor] | None = None
    range_deg_s: Positive | None = None

    @model_validator(mode="after")
    def _a_scale_for_each_axis(self) -> Self:
        for name in ("scale_positive", "scale_negative"):
            if (given := getattr(self, name)) is not None and len(given) != len(self.axes):
                raise ValueError(f"{name} needs a number for each of the {len(self.axes)} axes")
        return self


class TrackerConfig(AidingConfig):
    topics, sensor = ("tracker",), "rtattitude.sensors.tracker:Tracker"

    unstated_noise: Annotated[NotNegative, Field(le=20)] | None = None


class GpsConfig(SensorConfig):
    topics = ("gps",)


class FiducialSettings(Table):
    camera: Name
    focal_length_mm: Positive
    lights_mm: Annotated[list[tuple[Number, Number]], Field(min_length=2, max_length=32)]
    relay: UnitQuaternion | None = None
    search_px: Annotated[Number, Field(ge=1, le=100)] = 6.0
    smooth_s: Annotated[Number, Field(ge=0.1, le=3_600)] = 10.0

    @model_validator(mode="after")
    def _lights_are_apart(self) -> Self:
        if len(set(self.lights_mm)) < len(self.lights_mm):
            raise ValueError("two of lights_mm are in the same place")
        return self


class ArraySettings(Table):
    pixel_arcsec: tuple[Positive, Positive]
    centre_px: tuple[Number, Number]
    flip: tuple[tuple[Whole, Whole], tuple[Whole, Whole]] = ((1, 0), (0, 1))
    is_reference: Flag = False
    mirror_axis: Triple | None = None
    inferred: dict[Name, tuple[Number, Number]] = {}

    @model_validator(mode="after")
    def _is_well_formed(self) -> Self:
        if abs(np.array(self.flip)).tolist() not in ([[1, 0], [0, 1]], [[0, 1], [1, 0]]):
            raise ValueError("flip needs one 1 or -1 in each row and column, and zeros elsewhere")
        if self.mirror_axis and not any(self.mirror_axis[1:]):
            raise ValueError("mirror_axis must lie across the boresight, which is +X")
        if self.is_reference and self.mirror_axis:
            raise ValueError("a reference sensor can't have a mirror_axis")
        return self


class InstrumentSettings(Table):
    mount: UnitQuaternion = Field(default=[0.0, 0.0, 0.0, 1.0])
    mount_sigma_arcsec: tuple[_Arcsec, _Arcsec, _Arcsec] = (0.0, 0.0, 0.0)
    publish: Flag = True
    array: ArraySettings | None = None
    fiducials: FiducialSettings | None = None


class SiteSettings(Table, OptionalPlace):
    height_m: Height = 0.0
    pressure_hpa: Annotated[Number, Field(ge=0, le=1_200)] | None = None
    temperature_c: Annotated[Number, Field(ge=-150, le=100)] | None = None
    wavelength_um: Annotated[Number, Field(ge=0.2, le=20)] = 0.6
    dut1_s: Annotated[Number, Field(ge=-100, le=100)] = 0.0
    polar_motion_arcsec: tuple[Number, Number] = (0.0, 0.0)


class FilterSettings(Table):
    max_latency_s: Annotated[Positive, Field(le=120)] = 5.0
    coast_after_s: Annotated[Positive, Field(le=3600)] = 2.0
    acceleration_deg_s2: Annotated[Positive, Field(le=1e5)] = 1.0


class Config(Table):
    vehicle: Name = "gondola"
    avoid_stars: File | None = None
    calibration: list[File] = []  # `load_config` takes these in, and leaves it empty
    bus: BusSettings = BusSettings()
    cameras: dict[Name, CameraConfig] = {}
    gyros: dict[Name, GyroConfig] = {}
    trackers: dict[Name, TrackerConfig] = {}
    sun_sensors: dict[Name, SunSensorConfig] = {}
    headings: dict[Name, HeadingConfig] = {}
    accelerometers: dict[Name, AccelerometerConfig] = {}
    magnetometers: dict[Name, MagnetometerConfig] = {}
    earth_sensors: dict[Name, EarthSensorConfig] = {}
    joints: dict[Name, JointConfig] = {}
    gps: dict[Name, GpsConfig] = {}
    instruments: dict[Name, InstrumentSettings] = {}
    site: SiteSettings = SiteSettings()
    filter: FilterSettings = FilterSettings()
    launch: LaunchSettings | None = None
    limits: LimitSettings = LimitSettings()
    record: RecordSettings = RecordSettings()
    checkpoint: CheckpointSettings | None = None
    monitor: MonitorSettings = MonitorSettings()
    downlink: DownlinkSettings | None = None
    plan: PlanSettings = PlanSettings()

    @classmethod
    @cache
    def sensor_tables(cls) -> dict[str, type[SensorConfig]]:
        kinds = ((name, get_args(field.annotation)) for name, field in cls.model_fields.items())
        return {name: kind[-1] for name, kind in kinds if kind and hasattr(kind[-1], "topics")}

    @classmethod
    def table_of(cls, topic: str) -> str | None:
        """That of the sensors whose topics begin with this."""
        return next(
            (name for name, kind in cls.sensor_tables().items() if topic in kind.topics), None
        )

    @property
    def sensors(self) -> dict[str, tuple[str, ...]]:
        """The topics of each sensor, by its name here, such as cameras.main."""
        return {
            f"{table}.{name}": tuple(f"{topic}/{name}" for topic in kind.topics)
            for table, kind in self.sensor_tables().items()
            for name in getattr(self, table)
        }

    @property
    def aiding(self) -> dict[str, AidingConfig]:
        """By their full names, and in the order in which they are believed. Cameras come first."""
        return self.precise | self.coarse

    @property
    def precise(self) -> dict[str, AidingConfig]:
        return {
            name: each
            for name, each in self._of_kind(AidingConfig).items()
            if not isinstance(each, CoarseConfig)
        }

    @property
    def coarse(self) -> dict[str, CoarseConfig]:
        return self._of_kind(CoarseConfig)

    def _of_kind(self, wanted: type[Kind]) -> dict[str, Kind]:
        return {
            f"{table}.{name}": settings
            for table, kind in self.sensor_tables().items()
            if issubclass(kind, wanted)
            for name, settings in getattr(self, table).items()
        }

    @property
    def aiding_topics(self) -> list[str]:
        sensors = self.sensors
        return [sensors[name][-1] for name in self.aiding]

    @property
    def innovation_topics(self) -> list[str]:
        return [f"innovation/{name.replace('.', '/', 1)}" for name in self.aiding]

    def check_aiding(self) -> None:
        if not self.aiding:
            raise InputError(
                "the config has nothing that gives an attitude. "
                "Add a [cameras.<name>] or a [trackers.<name>] table, or coarse sensors."
            )
        verticals = bool(self.accelerometers or self.earth_sensors)
        directions = (
            verticals + bool(self.magnetometers) + bool(self.sun_sensors) + len(self.headings)
        )
        if directions < 2 and not (self.precise or self.launch):
            raise InputError(
                f"{' and '.join(self.coarse)} can't fix an attitude, which takes two directions. "
                "Add a camera, or such a pair as an accelerometer and a magnetometer."
            )
        if self.coarse and not self.gps and self.site.lat_deg is None:
            raise InputError(
                f"{next(iter(self.coarse))} needs a position. "
                "Add a [gps.<name>] table, or give lat_deg and lon_deg under [site]."
            )

    def frame(self, instrument: str | None) -> InstrumentSettings:
        """That of an instrument, or with None the body's own."""
        if instrument is not None and instrument not in self.instruments:
            known = ", ".join(self.instruments) or "none"
            raise InputError(f"the config has no instruments.{instrument:.64} (it has {known})")
        return self.instruments[instrument] if instrument else InstrumentSettings()

    def sensor_named(self, given: str) -> str | None:
        """The full name of the one sensor that a command means, such as cameras.main for main."""
        named = [name for name in self.sensors if given in (name, name.partition(".")[2])]
        return named[0] if len(named) == 1 else None

    @model_validator(mode="after")
    def _gyros_span_the_body(self) -> Self:
        axes = [axis for gyro in self.gyros.values() for axis in gyro.axes]
        keys = " and ".join(f"gyros.{name}.axes" for name in self.gyros)
        if 0 < len(axes) < 3:
            raise ValueError(f"{keys}: the gyros need three or more axes in all; got {len(axes)}")
        if axes and np.linalg.svd(axes, compute_uv=False)[-1] < 0.05:
            raise ValueError(
                f"{keys}: the axes lie in one plane, so they can't sense a turn about its normal"
            )
        return self

    @model_validator(mode="after")
    def _each_is_on_a_joint_that_exists(self) -> Self:
        for name, each in self.coarse.items():
            if each.on is not None and each.on not in self.joints:
                known = ", ".join(self.joints) or "there are none"
                raise ValueError(f"{name}.on must be one of the joints: {known}")
        return self

    @model_validator(mode="after")
    def _lights_have_a_camera(self) -> Self:
        for name, instrument in self.instruments.items():
            if instrument.fiducials and instrument.fiducials.camera not in self.cameras:
                raise ValueError(
                    f"instruments.{name}.fiducials.camera must be one of the cameras: "
                    f"{', '.join(self.cameras) or 'there are none'}"
                )
        return self

    @model_validator(mode="after")
    def _launch_has_what_it_needs(self) -> Self:
        if self.launch and self.launch.lat_deg is None and self.site.lat_deg is None:
            raise ValueError(
                "launch needs a place. Give lat_deg and lon_deg there or under [site]."
            )
        if self.launch and not self.gyros:
            raise ValueError("launch needs a gyro to carry the attitude. Add [gyros.<name>].")
        return self


def config_path(name: str | Path) -> Path:
    """A file, or one of the ready configs by name."""
    return find_file(name, "rtattitude.configs")


def load_config(name: str | Path, without: Path | None = None) -> Config:
    """With the settings of its calibrations, but for the one that it is to be `without`."""
    fields = read_fields(path := config_path(name))
    if isinstance(fields.get("calibration"), str):
        fields["calibration"] = [fields["calibration"]]
    config = as_model(fields, Config, path)
    fields.pop("calibration", None)
    for each in config.calibration:
        if without is None or each.resolve() != without.resolve():
            overrule(fields, each)
            as_model(fields, Config, each)
    return as_model(fields, Config, path)
