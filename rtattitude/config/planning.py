"""The config's tables for `plan`. See docs/guide-stars.md and docs/camera-design.md."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from rtattitude.config.toml_file import Table
from rtattitude.config.values import Elevation, Flag, NotNegative, Number, Positive, Whole


def _in_order(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[0] > limits[1]:
        raise ValueError("give the lower limit first")
    return limits


_Rising = AfterValidator(_in_order)
_Magnitude = Annotated[Number, Field(ge=-30, le=40)]
_Magnitudes = Annotated[tuple[_Magnitude, _Magnitude], _Rising]
_Turn = Annotated[Number, Field(ge=-180, le=180)]
_Turns = Annotated[tuple[_Turn, _Turn], _Rising]
_Angle = Annotated[Number, Field(ge=0, le=180)]
_Near = Annotated[Number, Field(ge=0, le=2)]
_Margin = Annotated[Number, Field(ge=0, le=20)]
_Loss = Annotated[Number, Field(ge=-5, le=5)]
_Constants = tuple[Annotated[Positive, Field(le=1e15)], Annotated[Number, Field(ge=-2, lt=0)]]
_Kelvin = Annotated[Number, Field(ge=1_000, le=100_000)]
PointingSigma = Annotated[Number, Field(ge=0.001, le=3)]


class CurveSettings(Table):
    temperatures_k: tuple[_Kelvin, _Kelvin, _Kelvin] = (3_000.0, 6_000.0, 28_000.0)
    centre: tuple[_Constants, _Constants, _Constants]
    edge: tuple[_Constants, _Constants, _Constants]

    @model_validator(mode="after")
    def _temperatures_differ(self) -> Self:
        if len(set(self.temperatures_k)) < 3:
            raise ValueError("temperatures_k must be three different ones")
        return self


class ResponseSettings(Table):
    zero_point_mag: _Magnitude | None = None
    colour_mag: _Loss = 0.0
    corner_loss_mag: _Loss = 0.0
    curves: CurveSettings | None = None

    @model_validator(mode="after")
    def _has_one_model(self) -> Self:
        if (self.zero_point_mag is None) == (self.curves is None):
            raise ValueError("give either zero_point_mag or curves")
        return self


class OpticsSettings(Table):
    aperture_mm: Annotated[Number, Field(ge=0.1, le=10_000)] | None = None
    efficiency: Annotated[Number, Field(ge=1e-4, le=1)] = 0.35
    zero_point_e_s: Annotated[Number, Field(ge=1, le=1e13)] | None = None
    vignetting: Annotated[Number, Field(ge=0, le=0.95)] = 0.3
    psf_fwhm_px: Annotated[Number, Field(ge=1, le=20)] = 2.0
    read_noise_e: Annotated[Number, Field(ge=0.1, le=1e4)] = 5.0
    dark_e_s: Annotated[NotNegative, Field(le=1e7)] = 0.0
    full_well_e: Annotated[Number, Field(ge=100, le=1e9)] = 20_000.0
    hot_pixel_share: Annotated[NotNegative, Field(le=0.1)] = 1e-4
    hot_pixel_e_s: Annotated[Number, Field(ge=1, le=1e9)] = 3_000.0
    exposure_s: Annotated[Number, Field(ge=1e-5, le=60)] = 0.03
    rate_hz: Annotated[Number, Field(ge=1e-3, le=1_000)] = 10.0
    latency_s: Annotated[NotNegative, Field(le=600)] = 0.05

    @model_validator(mode="after")
    def _has_one_sensitivity(self) -> Self:
        if self.aperture_mm is not None and self.zero_point_e_s is not None:
            raise ValueError("give aperture_mm or zero_point_e_s, not both")
        return self


class GimbalSettings(Table):
    elevation_deg: _Turns = (-180.0, 180.0)
    cross_elevation_deg: _Turns = (-90.0, 90.0)
    roll_deg: _Turns = (-180.0, 180.0)
    cone_deg: _Angle = 22.0


class PlanSettings(Table):
    """The defaults for guide stars are those of NASA TM-100336, sections IV and V."""

    band: Literal["G", "V"] = "G"
    magnitudes: _Magnitudes = (2.0, 8.0)
    idin_magnitudes: _Magnitudes = (2.0, 4.0)
    variability_mag: NotNegative = 0.05
    allow_periodic: Flag = False
    position_error_arcsec: NotNegative = 1.0
    spoiler_deg: _Near = 0.05
    spoiler_mag: _Margin = 4.0
    idop_unique_deg: _Near = 0.32
    idop_unique_mag: _Margin = 1.1
    idin_unique_deg: Annotated[Number, Field(ge=0, le=15)] = 6.078
    idin_sideways_deg: Annotated[Number, Field(ge=0, le=90)] = 2.85
    idin_unique_mag: Annotated[Number, Field(ge=0, le=4)] = 1.0
    dim_unique_deg: _Near = 0.31
    dim_unique_mag: _Margin = 1.0
    pair_share: Annotated[tuple[NotNegative, Positive], _Rising] = (0.4 / 2.2, 1.5 / 2.2)
    edge_px: NotNegative = 4.0
    most_stars: Annotated[Whole, Field(ge=1, le=50)] = 7
    pointing_sigma_deg: PointingSigma = 0.5
    sun_deg: _Angle = 45.0
    moon_deg: _Angle = 10.0
    elevation_deg: Annotated[tuple[Elevation, Elevation], _Rising] = (10.0, 90.0)
    gimbal: GimbalSettings = GimbalSettings()
