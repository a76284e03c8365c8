"""What a calibration reads: flight logs or images, and the config that goes with them."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from rtattitude.arrays import Array
from rtattitude.bus.packets import FramePacket, decode
from rtattitude.config.settings import Config, load_config
from rtattitude.config.values import unix_ns
from rtattitude.errors import InputError
from rtattitude.formats.images.reader import SUFFIXES, as_counts, read_image
from rtattitude.formats.logs.reader import FlightLog
from rtattitude.service.camera.frames import counts_of

Item = TypeVar("Item")
_LOG_MARK = b"\x89MCAP"

log = logging.getLogger(__name__)


class SourceFrame(NamedTuple):
    name: str
    counts: Array
    t_ns: int | None
    exposure_s: float | None
    temperature_c: float | None


class Sources:
    def __init__(self, paths: Sequence[Path]) -> None:
        """A folder stands for the images in it."""
        self.files = list(dict.fromkeys(file for path in paths for file in _files_at(path)))
        logs = [each for each in self.files if _is_log(each)]
        self.images = [each for each in self.files if each not in logs]
        if logs and self.images:
            raise InputError(
                f"{logs[0]} is a flight log and {self.images[0]} is not. Give one kind."
            )
        self.log = FlightLog(logs, by_time=True) if logs else None

    def flight_log(self) -> FlightLog:
        if self.log is None:
            raise InputError(
                f"{self.files[0]} is not a flight log. See `rtattitude import` for tables."
            )
        return self.log

    def config(self, name: str | None, output: Path) -> Config | None:
        """Less the calibration that is about to be made, which need not be there yet."""
        if name:
            return load_config(name, without=output)
        return self.log.config() if self.log else None

    def needed_config(self, name: str | None, output: Path) -> Config:
        self.flight_log()
        if (config := self.config(name, output)) is None:
            raise InputError(f"{self.files[0]} has no config inside. Give one with --config.")
        return config

    def pictures(self, vehicle: str, camera: str, most: int) -> Iterator[SourceFrame]:
        """Every image; or of a log, up to `most` whole frames, spread over its length."""
        yield from map(_from_file, self.images)
        if self.log:
            kept = Subsample[bytes](most)
            for _, _, message in self.log.messages(vehicle):
                if message.topic == f"frame/{camera}":
                    kept.add(message.payload)
            yield from from_packets(kept.items)


class Subsample(Generic[Item]):
    """Keeps between half of `most` and all of it, at even steps, however many come."""

    def __init__(self, most: int) -> None:
        self.items: list[Item] = []
        self._most, self._step, self._count = most, 1, 0

    def add(self, item: Item) -> None:
        if self._count % self._step == 0:
            self.items.append(item)
        if len(self.items) > self._most:
            self.items, self._step = self.items[::2], 2 * self._step
        self._count += 1


def from_packets(payloads: Iterable[bytes]) -> Iterator[SourceFrame]:
    for payload in payloads:
        try:
            frame = decode(FramePacket, payload)
        except InputError as error:
            log.warning("a frame is left out: %s", error)
            continue
        if frame.x0_px is None and frame.y0_px is None:
            name = f"the frame of {np.datetime64(frame.t_ns // 10**6, 'ms')}"
            yield SourceFrame(
                name, counts_of(frame), frame.t_ns, frame.exposure_s, frame.temperature_c
            )


def chosen(sensors: Mapping[str, object], given: str | None, table: str) -> str:
    """The sensor that an option such as --camera names, or else the only one."""
    option = f"--{table.removesuffix('s')}"
    if not sensors:
        raise InputError(f"the config has no [{table}.<name>]")
    if given is None and len(sensors) == 1:
        return next(iter(sensors))
    if given is None or given not in sensors:
        raise InputError(f"{option} must be one of the config's {table}: {', '.join(sensors)}")
    return given


def _files_at(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    try:
        files = [each for each in sorted(path.iterdir()) if each.suffix.lower() in SUFFIXES]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if not (files := [each for each in files if not each.name.startswith(".")]):
        raise InputError(f"there are no images in {path}")
    return files


def _is_log(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(_LOG_MARK)) == _LOG_MARK or path.suffix.lower() == ".mcap"
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _from_file(path: Path) -> SourceFrame:
    image = read_image(path)
    t_ns = unix_ns(image.time) if image.time else None
    return SourceFrame(
        str(path), as_counts(image.pixels), t_ns, image.exposure_s, image.temperature_c
    )
