"""Tables of records in scratch files, so that memory doesn't grow with the flight."""

import bisect
import sys
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from rtattitude.arrays import Array, Ints, in_time_order, joined
from rtattitude.ground.reconstruct.pieces.scratch import Scratch

_RUN_BYTES = 2_000_000
_LONGEST_PAUSE_NS = 60 * 10**9  # within a run


class Spool:
    """Records in files, end to end. One task writes each file, and any may then read it."""

    def __init__(self, scratch: Scratch, dtype: np.dtype[Any]) -> None:
        self.dtype, self._scratch = dtype, scratch
        self._paths: list[Path] = []
        self._starts = [0]  # each file's first row, and then the end of the last
        self._firsts_ns: list[int] = []
        fields = dtype.fields
        self._time_offset = fields["t_ns"][1] if fields and "t_ns" in fields else None

    def __len__(self) -> int:
        return self._starts[-1]

    def discard(self) -> None:
        for path in self._paths:
            path.unlink(missing_ok=True)

    def append(self, rows: Array) -> range:
        first = len(self)
        self.write(first, rows)
        return range(first, len(self))

    def write(self, first: int, rows: Array) -> None:
        """Anywhere, as long as it has adopted no other's."""
        if not len(rows):
            return
        with self._scratch.in_use():
            if not self._paths:
                self._paths, self._starts, self._firsts_ns = [self._scratch.new_path()], [0, 0], [0]
                self._paths[0].touch()
            with self._paths[0].open("r+b") as file:
                file.seek(first * self.dtype.itemsize)
                file.write(rows.view(np.uint8).data)
        self._starts[1] = max(len(self), first + len(rows))
        if first == 0 and self._time_offset is not None:
            self._firsts_ns[0] = rows["t_ns"].item(0)

    def adopt(self, others: Iterable["Spool"]) -> None:
        """Their records follow its own, and are not copied."""
        for other in others:
            self._paths += other._paths
            self._firsts_ns += other._firsts_ns
            self._starts += [len(self) + start for start in other._starts[1:]]

    def read(self, rows: range) -> Array:
        table, size = np.empty(len(rows), self.dtype), self.dtype.itemsize
        room = table.view(np.uint8).data
        first, stop = (bisect.bisect_right(self._starts, each) for each in (rows.start, rows.stop))
        edges = [rows.start, *self._starts[first:stop], rows.stop]
        for number, (start, end) in enumerate(pairwise(edges), first - 1):
            if start < end:
                with self._scratch.in_use(), self._paths[number].open("rb") as file:
                    file.seek((start - self._starts[number]) * size)
                    part = room[(start - rows.start) * size : (end - rows.start) * size]
                    if file.readinto(part) < len(part):
                        raise self._scratch.damage()
        return table

    def rows_between(self, start_ns: int, end_ns: int, within: range | None = None) -> range:
        """From the start to just before the end. The rows `within` are in time order."""
        first = self._row_at(start_ns, within)
        return range(first, max(first, self._row_at(end_ns, within)))

    def between(self, start_ns: int, end_ns: int) -> Array:
        return self.read(self.rows_between(start_ns, end_ns))

    def around(self, first_ns: int, last_ns: int) -> Array:
        """With one more on each side."""
        rows = self.rows_between(first_ns, last_ns + 1)
        return self.read(range(max(rows.start - 1, 0), min(rows.stop + 1, len(self))))

    def _row_at(self, t_ns: int, within: range | None) -> int:
        """The first that is not before that time."""
        if not self._paths:
            return 0
        number = max(bisect.bisect_left(self._firsts_ns, t_ns) - 1, 0)
        first, stop = self._starts[number : number + 2]
        rows = range(first, stop) if within is None else within
        with self._scratch.in_use(), self._paths[number].open("rb", buffering=0) as file:

            def time_of(row: int) -> int:
                file.seek((row - first) * self.dtype.itemsize + (self._time_offset or 0))
                return int.from_bytes(file.read(8), sys.byteorder, signed=True)

            return rows.start + bisect.bisect_left(rows, t_ns, key=time_of)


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
