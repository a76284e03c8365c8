"""A load: for each objective, where to point and which stars each camera will see there."""

from typing import Annotated, Literal

from pydantic import BaseModel, Field, Strict

from rtattitude.config.planning import PointingSigma
from rtattitude.config.toml_file import Table, format_version
from rtattitude.config.values import Elevation, Name, Number, Positive, Whole

VERSION = 1
MOST_STARS = 400  # in an objective
Label = Annotated[str, Strict(), Field(max_length=256)]
Epoch = Annotated[Number, Field(ge=1900, le=2100)]


class Guide(BaseModel):
    """All that the service needs of a guide star. The `load` command takes the same."""

    camera: Name
    ra_deg: Number
    dec_deg: Elevation
    counts_s: Positive | None = None


class Aim(BaseModel):
    """The attitude of the instrument, or with none of the body."""

    name: Label = ""
    instrument: Name | None = None
    ra_deg: Number
    dec_deg: Elevation
    roll_deg: Number
    sigma_deg: PointingSigma = 0.5


class StoredGuide(Guide, Table):
    name: Label = ""
    magnitude: Number | None = None
    x_px: Number | None = None
    y_px: Number | None = None


class Objective(Aim, Table):
    number: Annotated[Whole, Field(ge=1)]
    mode: Literal["idop", "idin", "osp-cal"] = "idop"
    stars: Annotated[list[StoredGuide], Field(max_length=MOST_STARS)] = []


class Load(Table):
    format: Literal["rtattitude load"] = "rtattitude load"
    version: Annotated[Whole, format_version(VERSION)]
    equinox: Label = "ICRS"
    epoch_year: Epoch  # of the stars' places
    objectives: Annotated[list[Objective], Field(min_length=1)]
