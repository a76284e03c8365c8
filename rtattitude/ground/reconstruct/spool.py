"""Tables of records in scratch files, so that memory doesn't grow with the flight."""

import bisect
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rtattitude.arrays import Array, Ints, in_time_order, joined
from rtattitude.errors import InputError

_RUN_BYTES = 2_000_000
_LONGEST_PAUSE_NS = 60 * 10**9  # within a run


class Scratch(ExitStack):
    """Its files have no names, so they are gone however the process ends."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder

    def file(self) -> BinaryIO:
        with self.in_use():
            return self.enter_context(tempfile.TemporaryFile(dir=self.folder, buffering=0))

    @contextmanager
    def in_use(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"can't keep scratch files in {self.folder}: {error.strerror}. "
                "Name another folder with --scratch."
            ) from None


class Spool:
    """Records that have a `t_ns`. Any thread may use it."""

    def __init__(self, scratch: Scratch, dtype: np.dtype[Any]) -> None:
        self.dtype, self._scratch, self._file = dtype, scratch, scratch.file()
        self._lock, self._count = threading.Lock(), 0
        self._time_offset = (
            dtype.fields["t_ns"][1] if dtype.fields and "t_ns" in dtype.fields else 0
        )

    def __len__(self) -> int:
        return self._count

    def close(self) -> None:
        self._file.close()

    def append(self, rows: Array) -> range:
        first = self._count
        self.write(first, rows)
        return range(first, self._count)

    def write(self, first: int, rows: Array) -> None:
        data = rows.view(np.uint8).data
        with self._lock, self._scratch.in_use():
            self._file.seek(first * self.dtype.itemsize)
            while data:
                data = data[self._file.write(data) :]
            self._count = max(self._count, first + len(rows))

    def read(self, rows: range) -> Array:
        table = np.empty(len(rows), self.dtype)
        with self._lock, self._scratch.in_use():
            self._file.seek(rows.start * self.dtype.itemsize)
            self._file.readinto(table.view(np.uint8))  # type: ignore[attr-defined]
        return table

    def rows_between(self, start_ns: int, end_ns: int, within: range | None = None) -> range:
        """From the start to just before the end. The rows `within` are in time order."""
        low, high = (0, self._count) if within is None else (within.start, within.stop)
        with self._lock:
            first = bisect.bisect_left(range(high), start_ns, low, key=self._time_of)
            return range(first, bisect.bisect_left(range(high), end_ns, first, key=self._time_of))

    def between(self, start_ns: int, end_ns: int) -> Array:
        return self.read(self.rows_between(start_ns, end_ns))

    def around(self, first_ns: int, last_ns: int) -> Array:
        """With one more on each side."""
        rows = self.rows_between(first_ns, last_ns + 1)
        return self.read(range(max(rows.start - 1, 0), min(rows.stop + 1, self._count)))

    def _time_of(self, row: int) -> int:
        self._file.seek(row * self.dtype.itemsize + self._time_offset)
        return int(np.frombuffer(self._file.read(8), np.int64)[0])


class Timetable:
    """Takes records in any order, and gives back those of a span of time in its order."""

    def __init__(self, scratch: Scratch, dtype: np.dtype[Any]) -> None:
        self.dtype, self._spool = dtype, Spool(scratch, dtype)
        self._waiting: list[Array] = []
        self._waiting_bytes = 0
        # Each run is sorted: its first and last time, and its rows.
        self._runs: list[tuple[int, int, int, int]] = []
        self.spans_ns: Ints = np.empty((0, 2), np.int64)

    def __len__(self) -> int:
        return len(self._spool)

    def add(self, rows: Array) -> None:
        if len(rows):
            self._waiting.append(rows)
            self._waiting_bytes += rows.nbytes + 200
        if self._waiting_bytes > _RUN_BYTES:
            self._write()

    def finish(self) -> None:
        self._write()
        self.spans_ns = np.array(self._runs, np.int64).reshape(-1, 4)[:, :2]

    def between(self, start_ns: int, end_ns: int) -> Array:
        """Records of the same time are in the order in which they were added."""
        parts = [np.empty(0, self.dtype)]
        overlaps = (self.spans_ns[:, 0] < end_ns) & (self.spans_ns[:, 1] >= start_ns)
        for run in np.flatnonzero(overlaps).tolist():
            first_ns, last_ns, first, stop = self._runs[run]
            rows = range(first, stop)
            if first_ns < start_ns or last_ns >= end_ns:
                rows = self._spool.rows_between(start_ns, end_ns, rows)
            parts.append(self._spool.read(rows))
        return parts[1] if len(parts) == 2 else in_time_order(joined(parts))

    def _write(self) -> None:
        if not self._waiting:
            return
        rows = in_time_order(joined(self._waiting))
        self._waiting, self._waiting_bytes = [], 0
        for run in np.split(rows, np.flatnonzero(np.diff(rows["t_ns"]) > _LONGEST_PAUSE_NS) + 1):
            written = self._spool.append(run)
            first_ns, last_ns = run["t_ns"][[0, -1]].tolist()
            self._runs.append((first_ns, last_ns, written.start, written.stop))
