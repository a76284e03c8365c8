"""The checkpoint: what the service has learned of its sensors, as JSON. It has no attitude."""

import json
import logging
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, Field, ValidationError, model_validator

from rtattitude.config.toml_file import read_text
from rtattitude.config.values import NotNegative, Number, Positive, Whole
from rtattitude.errors import InputError
from rtattitude.formats.atomic import replacing

VERSION = 1

Rate = Annotated[Number, Field(ge=-1e4, le=1e4)]
Small = Annotated[Number, Field(ge=-1, le=1)]

log = logging.getLogger(__name__)


class StoredGaussian(BaseModel):
    """Departures from the config."""

    mean: list[Small]
    covariance: list[list[Small]]

    @model_validator(mode="after")
    def _is_a_covariance(self) -> Self:
        size = len(self.mean)
        if [len(row) for row in self.covariance] != [size] * size or not size:
            raise ValueError("the covariance doesn't fit the mean")
        variances = np.linalg.eigvalsh(self.covariance)
        if variances[0] < -1e-9 * variances[-1]:
            raise ValueError("the covariance is not positive")
        return self


class GyroRecord(BaseModel):
    setup: dict[str, Any]  # the settings that this holds for
    bias_rad_s: tuple[Rate, Rate, Rate]
    dropped_axes: list[Annotated[Whole, Field(ge=0)]]
    matrix: StoredGaussian | None = None  # of scale and alignment errors, row by row


class AidingRecord(BaseModel):
    setup: dict[str, Any]
    # The turn of its mount unless it is the first; its log focal length and k1; its time offset.
    states: StoredGaussian
    white_factor: Positive
    repeating_px2: NotNegative


class Checkpoint(BaseModel):
    format: Literal["rtattitude checkpoint"] = "rtattitude checkpoint"
    version: Whole = VERSION
    vehicle: str
    resets: Annotated[Whole, Field(ge=0, lt=2**53)]
    disabled: list[str]
    gyros: dict[str, GyroRecord]
    cameras: dict[str, AidingRecord]
    trackers: dict[str, AidingRecord]


def write_checkpoint(checkpoint: Checkpoint, path: Path) -> None:
    with replacing(path) as file:
        file.write(f"{checkpoint.model_dump_json(indent=1)}\n".encode())


def read_checkpoint(path: Path, vehicle: str) -> Checkpoint | None:
    """One that can't be used is set aside, since a flight is better off starting without it."""
    if not path.exists():
        return None
    if not path.is_file():
        raise InputError(f"checkpoint.path {path} is not a file")
    try:
        return _read(path, vehicle)
    except InputError as error:
        names = (path.with_name(f"{path.name}.unused{number}") for number in range(1, 10**6))
        aside = next(name for name in names if not name.exists())
        try:
            path.rename(aside)
        except OSError as refusal:
            raise InputError(f"{error}, and it can't be moved aside: {refusal.strerror}") from None
        log.warning("%s. Starting without it; it is now %s", error, aside.name)
        return None


def _read(path: Path, vehicle: str) -> Checkpoint:
    text = read_text(path)
    try:
        fields = json.loads(text)
        if isinstance(fields, dict) and fields.get("version", VERSION) != VERSION:
            raise InputError(f"{path} is not a checkpoint of version {VERSION}, which this reads")
        checkpoint = Checkpoint.model_validate(fields)
    except (json.JSONDecodeError, ValidationError, RecursionError):
        raise InputError(f"{path} is damaged, or is not a checkpoint") from None
    if checkpoint.vehicle != vehicle:
        raise InputError(f"{path} is the checkpoint of the vehicle {checkpoint.vehicle!r:.70}")
    return checkpoint
