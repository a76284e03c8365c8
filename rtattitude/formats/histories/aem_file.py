"""A history as a CCSDS Attitude Ephemeris Message, version 2.0, in its keyword form."""

import logging
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import islice, pairwise
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rtattitude.arrays import Array, Ints
from rtattitude.errors import InputError
from rtattitude.formats.histories.columns import About, Q, Rows, plain_ascii
from rtattitude.formats.histories.text_rows import as_lines
from rtattitude.formats.tables.layout import opened
from rtattitude.formats.tables.times import iso_ns

# A reader interpolates within a segment, so a longer pause than this ends one.
_PAUSE_NS = 10 * 10**9
_READ_LINES = 50_000
_READABLE = {
    "REF_FRAME_A": ("ICRF", "EME2000", "GCRF"),
    "TIME_SYSTEM": ("UTC",),
    "ATTITUDE_TYPE": ("QUATERNION",),
    "CCSDS_AEM_VERS": ("2.0",),
}

log = logging.getLogger(__name__)


class AemWriter:
    def __init__(self, file: BinaryIO, about: About) -> None:
        self._file, self._about = file, about
        self._last_ns: int | None = None
        self._stop_at, self._left_out = 0, 0  # the first is where the segment's STOP_TIME stands
        frame = plain_ascii(about.frame or "the body")
        file.write(
            "CCSDS_AEM_VERS = 2.0\n"
            f"COMMENT The attitude of {frame}, by the method {about.method}. +X is its boresight.\n"
            f"CREATION_DATE = {datetime.now(UTC):%Y-%m-%dT%H:%M:%S}\n"
            "ORIGINATOR = rtattitude\n".encode()
        )

    def add(self, rows: Rows) -> None:
        is_known = ~np.isnan(rows["qw"])
        t_ns, last_ns = rows["t_ns"][is_known], -(2**62) if self._last_ns is None else self._last_ns
        latest_ns = np.maximum.accumulate(np.r_[last_ns, t_ns])
        if self._about.is_of_events and (t_ns < latest_ns[:-1]).any():
            raise InputError(
                "an AEM's times must rise. Sort those of --at, or choose another format."
            )
        is_new = t_ns > latest_ns[:-1]
        self._left_out += len(is_known) - int(is_new.sum())
        t_ns, q = t_ns[is_new], [rows[name][is_known][is_new] for name in Q]
        is_start = np.diff(t_ns, prepend=last_ns) > (
            2**61 if self._about.is_of_events else _PAUSE_NS
        )
        for start, stop in pairwise(np.union1d([0, len(t_ns)], np.flatnonzero(is_start)).tolist()):
            if is_start[start]:
                self._end_segment()
                self._begin_segment(t_ns[start : start + 1])
            part = [column[start:stop] for column in q]
            self._file.write(as_lines(_epochs(t_ns[start:stop]), [], part, [12] * 4, " "))
            self._last_ns = int(t_ns[stop - 1])

    def finish(self) -> None:
        self._end_segment()
        if self._left_out:
            log.warning(
                "the AEM leaves out %d rows that repeat a time or have no attitude", self._left_out
            )

    def _begin_segment(self, start_ns: Ints) -> None:
        name = plain_ascii(self._about.vehicle).strip() or "UNKNOWN"
        start = _epochs(start_ns).item().decode()
        frame = "INSTRUMENT_1" if self._about.frame else "SC_BODY_1"
        self._file.write(
            f"\nMETA_START\nOBJECT_NAME = {name}\nOBJECT_ID = UNKNOWN\nCENTER_NAME = EARTH\n"
            f"REF_FRAME_A = ICRF\nREF_FRAME_B = {frame}\n"
            f"TIME_SYSTEM = UTC\nSTART_TIME = {start}\nSTOP_TIME = ".encode()
        )
        self._stop_at = self._file.tell()
        self._file.write(f"{start}\nATTITUDE_TYPE = QUATERNION\nMETA_STOP\n\nDATA_START\n".encode())

    def _end_segment(self) -> None:
        if self._last_ns is not None:
            self._file.seek(self._stop_at)
            self._file.write(_epochs(np.array([self._last_ns])).item())
            self._file.seek(0, 2)
            self._file.write(b"DATA_STOP\n")


def read_aem(path: Path) -> Iterator[Rows]:
    with opened(path, "utf-8-sig") as file:
        lines = enumerate(file, 1)
        while block := list(islice(lines, _READ_LINES)):
            if rows := [
                row for number, line in block if (row := _row(line, f"{path}, line {number}"))
            ]:
                q = np.array([each for _, each in rows])
                yield {"t_ns": np.array([t_ns for t_ns, _ in rows])} | dict(
                    zip(Q, q.T, strict=True)
                )


def _row(line: str, where: str) -> tuple[int, list[float]] | None:
    key, _, value = (part.strip() for part in line.partition("="))
    if key in _READABLE and value not in _READABLE[key]:
        raise InputError(f"{where}: {key} is {value!r:.40}, and only {_READABLE[key][0]} is read")
    if not key[:1].isdigit():
        return None
    try:
        epoch, x, y, z, w = key.split()
        return iso_ns(epoch), [float(x), float(y), float(z), float(w)]
    except ValueError:
        raise InputError(f"{where} is not a calendar time and a quaternion") from None


def _epochs(t_ns: Ints) -> Array:
    return t_ns.astype("M8[ns]").astype("S29")
