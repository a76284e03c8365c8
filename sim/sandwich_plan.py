"""A scenario's `survey` table: a focal plane, and the manoeuvres that are to calibrate it."""

from typing import Annotated

from pydantic import Field

from rtattitude.config.toml_file import Table
from rtattitude.config.values import (
    Elevation,
    Flag,
    Name,
    NotNegative,
    Number,
    Positive,
    Triple,
    UnitQuaternion,
    Whole,
)

_Pair = tuple[Number, Number]
_Error = Annotated[Number, Field(ge=-0.3, le=0.3)]
_Count = Annotated[Whole, Field(ge=1, le=50)]
_Seconds = Annotated[Number, Field(ge=0.1, le=3_600)]


class SensorTruth(Table):
    mount: UnitQuaternion  # to the telescope
    pixel_arcsec: tuple[Positive, Positive]
    centre_px: _Pair
    flip: tuple[_Pair, _Pair] = ((1, 0), (0, 1))
    sigma_arcsec: Positive


class ScienceTruth(SensorTruth):
    name: Name
    plate: tuple[_Error, _Error, _Error] = (0.0, 0.0, 0.0)
    distortion_per_deg: tuple[Triple, Triple] = ((0.0, 0.0, 0.0), (0.0, 0.0, 0.0))
    mirror_axis: Triple = (0.0, 1.0, 0.0)
    mirror_scale: Positive = 1.0
    mirror_plate_per_deg: tuple[_Pair, _Pair] = ((0.0, 0.0), (0.0, 0.0))
    is_slit: Flag = False


class SurveyPlan(Table):
    ra_deg: Number
    dec_deg: Elevation
    roll_deg: Number = 0.0
    science: ScienceTruth
    references: dict[Name, SensorTruth] = {}
    grid: tuple[_Count, _Count] = (7, 3)
    mirror_arcsec: Annotated[
        list[Annotated[Number, Field(ge=-3_600, le=3_600)]], Field(min_length=1)
    ] = [0.0]
    slew_s: _Seconds = 20.0
    frame_s: _Seconds = 2.0
    aim_arcsec: NotNegative = 1.0
    alignment_arcsec: Triple = (0.0, 0.0, 0.0)
    drift_arcsec_h: Triple = (0.0, 0.0, 0.0)
    drift_arcsec_h2: Triple = (0.0, 0.0, 0.0)
