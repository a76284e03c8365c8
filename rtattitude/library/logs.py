"""Flight logs, and their reconstruction, as arrays."""

import logging
import tempfile
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from paho.mqtt.client import topic_matches_sub

from rtattitude.arrays import Array
from rtattitude.bus.packets import FRAME_BYTES, FramePacket, unpack, validated
from rtattitude.bus.sensor_packets import SENSOR_PACKETS
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.formats.histories.columns import Rows
from rtattitude.formats.logs.reader import FlightLog

_File = str | PathLike[str]
# By the first part of their topics: the lists that have a row for each sample or star.
_LISTED = {
    "gyro": ("t_ns", "rate_rad_s", "counts", "valid"),
    "magnetometer": ("t_ns", "field_nt"),
    "accelerometer": ("t_ns", "force_m_s2"),
    "encoder": ("t_ns", "angle_rad"),
    "stars": ("x_px", "y_px", "flux", "sigma_px", "chi2", "magnitude"),
}
_PICTURES = ("frame", "preview")

log = logging.getLogger(__name__)


def read_log(
    logs: _File | Sequence[_File], topics: str | Sequence[str] | None = None
) -> dict[str, dict[str, Array]]:
    """By topic, and then by field: an array with a row for each sample, star or packet."""
    flight, tables = FlightLog(_paths(logs), by_time=True), defaultdict[str, _Columns](_Columns)
    wanted, malformed = [topics] if isinstance(topics, str) else topics, Counter[str]()
    vehicle, is_wanted = (flight.config() or Config()).vehicle, dict[str, bool]()
    for _, _, (topic, payload) in flight.messages(vehicle):
        kind = topic.partition("/")[0]
        if topic not in is_wanted:
            matches = (topic_matches_sub(each, topic) for each in wanted or ())
            is_wanted[topic] = kind not in _PICTURES if wanted is None else any(matches)
        if is_wanted[topic]:
            try:
                fields = _fields(kind, payload)
            except InputError:
                malformed[topic] += 1
            else:
                tables[topic].add(fields, _LISTED.get(kind, ()))
    for topic, count in malformed.items():
        log.warning("%d malformed packets on %r are left out", count, topic)
    if wanted and not (tables or malformed):
        raise InputError(
            f"the log has no {' or '.join(wanted)}. It has {', '.join(is_wanted):.300}"
        )
    return {topic: each.arrays() for topic, each in tables.items()}


def reconstruct(
    logs: _File | Sequence[_File],
    config: _File | None = None,
    *,
    method: str = "smoother",
    frame: str | None = None,
    at: ArrayLike | None = None,
    scheduler: str | None = None,
    scratch: _File | None = None,
) -> dict[str, Array]:
    """The columns of `rtattitude reconstruct`, at the gyro's samples or `at` those `t_ns`."""
    from rtattitude.ground.reconstruct import job, request

    if method not in list(request.Method):
        raise InputError(f"method must be one of {', '.join(request.Method)}")
    t_ns = None if at is None else np.ravel(at)
    if t_ns is not None and (t_ns.dtype.kind not in "iu" or not len(t_ns)):
        raise InputError("at must hold one or more times, in whole nanoseconds")
    batches: list[Rows] = []
    asked = request.Reconstruction(
        _paths(logs),
        outputs=[],
        config=None if config is None else str(config),
        method=request.Method(method),
        frame=frame,
        events=None if t_ns is None else t_ns.astype(np.int64),
        scratch=Path(scratch or tempfile.gettempdir()),
        scheduler=scheduler,
    )
    try:
        job.reconstruct(asked, batches.append)
    except job.NoAttitude as cause:
        raise InputError(f"no attitude: {cause}") from None
    return {name: np.concatenate([rows[name] for rows in batches]) for name in batches[0]}


def _paths(logs: _File | Sequence[_File]) -> list[Path]:
    if not (paths := [Path(logs)] if isinstance(logs, str | PathLike) else list(map(Path, logs))):
        raise InputError("name a flight log")
    return paths


def _fields(kind: str, payload: bytes) -> dict[str, Any]:
    fields = unpack(payload, FRAME_BYTES)
    if kind in SENSOR_PACKETS:
        packet = validated(SENSOR_PACKETS[kind], fields)
        if isinstance(packet, FramePacket):
            pixels = np.frombuffer(packet.pixels, "u1" if packet.dtype == "u8" else "<u2")
            fields["pixels"] = pixels.reshape(packet.height_px, packet.width_px)
    fields.pop("v", None)
    return fields


class _Columns:
    """A field that some packets lack has None in their rows."""

    def __init__(self) -> None:
        self._columns, self._rows = defaultdict[str, list[Any]](list), 0

    def add(self, fields: dict[str, Any], listed: Sequence[str]) -> None:
        count = len(fields[listed[0]]) if listed else 1
        for name, value in fields.items():
            column = self._columns[name]
            column += [None] * (self._rows - len(column))
            is_listed = name in listed and value is not None and len(value) == count
            column += value if is_listed else [value] * count
        self._rows += count

    def arrays(self) -> dict[str, Array]:
        return {
            name: _array(column + [None] * (self._rows - len(column)))
            for name, column in self._columns.items()
        }


def _array(values: list[Any]) -> Array:
    """Numbers that are missing become NaN. What is neither numbers nor text stays as objects."""
    with suppress(ValueError):
        given = np.array([each for each in values if each is not None])
        is_whole = len(given) == len(values)
        if is_whole and (given.dtype.kind in "biuf" or all(type(each) is str for each in values)):
            if given.size or not values:
                return given
        elif given.dtype.kind in "biuf" and given.size:
            filled = np.full((len(values), *given.shape[1:]), np.nan)
            filled[[each is not None for each in values]] = given
            return filled
    return np.fromiter(values, object, len(values))
