"""The checkpoint: what the service has learned of its sensors, as JSON. It has no attitude."""

import json
import logging
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, Field, model_validator

from rtattitude.config.toml_file import read_text
from rtattitude.config.values import NotNegative, Number, Positive, Whole
from rtattitude.errors import InputError
from rtattitude.formats.atomic import replacing

VERSION = 2

Modest = Annotated[Number, Field(ge=-1e4, le=1e4)]
Small = Annotated[Number, Field(ge=-1, le=1)]

log = logging.getLogger(__name__)


class StoredGaussian(BaseModel):
    """Departures from the config."""

    mean: list[Modest]
    covariance: list[list[Small]]

    @model_validator(mode="after")
    def _is_a_covariance(self) -> Self:
        size = len(self.mean)
        if [len(row) for row in self.covariance] != [size] * size:
            raise ValueError("the covariance doesn't fit the mean")
        variances = np.linalg.eigvalsh(self.covariance) if size else [0.0]
        if variances[0] < -1e-9 * variances[-1]:
            raise ValueError("the covariance is not positive")
        return self


class GyroRecord(BaseModel):
    setup: dict[str, Any]  # the settings that this holds for
    bias_rad_s: tuple[Modest, Modest, Modest]
    dropped_axes: list[Annotated[Whole, Field(ge=0)]]
    matrix: StoredGaussian | None = None  # of scale and alignment errors, row by row
    thermal: StoredGaussian | None = None  # the bias per degree, in rad/s


class AidingRecord(BaseModel):
    setup: dict[str, Any]
    names: list[str]  # of the states, as their blocks have them
    states: StoredGaussian
    white_factor: Positive | None = None  # of a camera's noise
    repeating_px2: NotNegative = 0.0
    jitter_s: Annotated[NotNegative, Field(le=1)] | None = None
    scatter: Annotated[NotNegative, Field(le=100)] | None = None  # a camera's seeing, in radians

    @model_validator(mode="after")
    def _names_each_state(self) -> Self:
        if not len(self.names) == len(set(self.names)) == len(self.states.mean):
            raise ValueError("the names don't fit the states")
        return self


class Checkpoint(BaseModel, extra="allow"):
    """Each table of aiding sensors has its map of records."""

    __pydantic_extra__: dict[str, dict[str, AidingRecord]]

    format: Literal["rtattitude checkpoint"] = "rtattitude checkpoint"
    version: Whole = VERSION
    vehicle: str
    resets: Annotated[Whole, Field(ge=0, lt=2**53)]
    disabled: list[str]
    gyros: dict[str, GyroRecord]
    cameras: dict[str, AidingRecord] = {}
    trackers: dict[str, AidingRecord] = {}
    load: dict[str, Any] | None = None  # the fields of its command

    def record_of(self, full_name: str) -> AidingRecord | None:
        table, _, name = full_name.partition(".")
        return getattr(self, table, {}).get(name)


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
        if (version := fields.get("version", 1)) in (1, VERSION):
            checkpoint = Checkpoint.model_validate(_upgraded(fields) if version == 1 else fields)
    except (ValueError, AttributeError, LookupError, TypeError, RecursionError):
        raise InputError(f"{path} is damaged, or is not a checkpoint") from None
    if version not in (1, VERSION):
        raise InputError(f"{path} is not a checkpoint of version 1 or {VERSION}, which this reads")
    if checkpoint.vehicle != vehicle:
        raise InputError(f"{path} is the checkpoint of the vehicle {checkpoint.vehicle!r:.70}")
    return checkpoint


def _upgraded(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 knew the states by their places. The first sensor's had no mount."""
    names = ["mount_0", "mount_1", "mount_2", "log_focal_length", "k1", "time_offset"]
    for record in (*old["cameras"].values(), *old["trackers"].values()):
        record["names"] = names[-len(record["states"]["mean"]) :]
    return {key: old[key] for key in Checkpoint.model_fields if key in old} | {"version": VERSION}
