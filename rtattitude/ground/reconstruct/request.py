"""What a reconstruction is asked to do. It imports little, so that `--help` is quick."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rtattitude.arrays import Ints


class Method(StrEnum):
    SMOOTHER = "smoother"
    GYRO_FIT = "gyro-fit"
    PHOTOGRAPHIC = "photographic"
    ONBOARD = "onboard"


@dataclass(frozen=True)
class Events:
    """A table of the times at which the attitude is wanted."""

    path: Path
    column: str | None = None
    time_format: str | None = None
    epoch: str | None = None


@dataclass(frozen=True)
class Reconstruction:
    logs: list[Path]
    outputs: list[Path]
    config: str | None = None
    method: Method = Method.SMOOTHER
    window_s: float | None = None
    frame: str | None = None
    events: "Events | Ints | None" = None
    from_frames: bool | None = None
    intervals: Path | None = None
    stars: Path | None = None
    suspects: Path | None = None
    report: Path | None = None
    stable_arcsec: float = 10.0
    stable_s: float = 10.0
    scratch: Path | None = None
    scheduler: str | None = None
