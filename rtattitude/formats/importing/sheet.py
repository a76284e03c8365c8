"""One sensor's table: its columns found, and its rows as times and numbers."""

import logging
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats, Ints
from rtattitude.errors import InputError
from rtattitude.formats.dirfile import is_dirfile
from rtattitude.formats.importing.mapping import Source
from rtattitude.formats.tables.dirfile import DirfileTable
from rtattitude.formats.tables.reader import MISSING, TextBlock, TextTable
from rtattitude.formats.tables.times import TIME_NAMES, TimeColumn

log = logging.getLogger(__name__)


class Values(NamedTuple):
    t_ns: Ints
    numbers: Floats  # a row for each time
    lines: Ints


class Sheet:
    """What can't be worked out is noted, so that `settle` can name all of it at once."""

    def __init__(self, path: Path, source: Source, sensor: str) -> None:
        """`sensor` is its table in the import file, such as gyros.imu."""
        self.table = DirfileTable(path) if is_dirfile(path) else TextTable(path, source.decimal)
        self.sensor = sensor
        self._needed: dict[str, str] = {}  # the causes, by the key that would mend each
        date = None if source.date is None else self.table.named(source.date)
        if source.time is None and len(days := self.table.matching("date")) == 1:
            others = [k for k in self.table.matching(TIME_NAMES) if k != days[0]]
            if len(others) == 1 and self.table.is_time_of_day(others[0]):
                self.time = TimeColumn(self.table, others[0], source.times, days[0])
                return
        column = self.column(source.time, TIME_NAMES, "time")
        self.time = TimeColumn(self.table, column, source.times, date)
        if isinstance(self.table, DirfileTable):
            self.table.time_column = column

    def column(self, given: str | int | None, pattern: str, key: str) -> int:
        if (found := self.optional(given, pattern, key)) is None:
            self.need(key, "a column that is needed has none of the usual names")
        return found or 0

    def optional(self, given: str | int | None, pattern: str, key: str) -> int | None:
        found = self.table.matching(pattern) if given is None else [self.table.named(given)]
        if len(found) > 1:
            self.need(key, f"{' and '.join(map(self.table.title, found[:2]))} could both be meant")
        return found[0] if found else None

    def need(self, key: str, cause: str) -> None:
        self._needed.setdefault(key, cause)

    def settle(self) -> None:
        """Raises all that the import file must say of this table."""
        if not self._needed:
            return
        place = f"under [{self.sensor}] in an import file"
        lines = [
            f"{self.table.path}: {why}. Set {key} {place}." for key, why in self._needed.items()
        ]
        lines[-1] += f" {self.table.listing}"
        try:
            for block in islice(self.table.blocks(self.time.columns, warns=False), 1):
                if "time" not in self._needed:
                    self.time.read(TextBlock(self.table, block.lines[:1], block.rows[:1]))
        except InputError as error:
            lines.append(str(error))
        raise InputError("\n".join(lines))

    def values(
        self, columns: Sequence[int], least_step_ns: int, sparse: int | None = None
    ) -> Iterator[Values]:
        """Times rise by at least that step. A row that lacks its time or a value is left out.

        A `sparse` column comes last, and is NaN where it has no value.
        """
        self.settle()
        last_ns, empty, partial, first = -(2**62), 0, 0, ""
        more, needed = [] if sparse is None else [sparse], [*columns, *self.time.columns]
        for block in self.table.blocks([*needed, *more]):
            numbers = np.column_stack([block.numbers(column) for column in columns])
            untimed = [
                [text.lower() in MISSING for text in block.texts(k)] for k in self.time.columns
            ]
            is_missing = np.column_stack([np.isnan(numbers), *untimed])
            is_empty, kept = (
                np.asarray(np.isnan(numbers).all(axis=1)),
                np.flatnonzero(~is_missing.any(axis=1)),
            )
            empty, partial = empty + is_empty.sum(), partial + (~is_empty).sum() - len(kept)
            for row, k in np.argwhere(is_missing & ~is_empty[:, None])[: not first].tolist():
                first = f"line {block.lines[row]}, which has no {self.table.title(needed[k])}"
            if not len(kept):
                continue
            block = TextBlock(
                block.table, [block.lines[k] for k in kept], [block.rows[k] for k in kept]
            )
            t_ns = self.time.read(block)
            steps_ns, last_ns = np.diff(t_ns, prepend=last_ns), t_ns[-1]
            for row in np.flatnonzero(steps_ns < least_step_ns)[:1].tolist():
                raise block.fault(row, out_of_order(steps_ns[row]))
            numbers = np.column_stack([numbers[kept], *map(block.numbers, more)])
            yield Values(t_ns, numbers, np.array(block.lines))
        if partial and last_ns < 0:
            raise InputError(f"{self.table.path}: every row lacks a value. The first is {first}.")
        if empty:
            log.warning("%s: %d rows have no values for %s", self.table.path, empty, self.sensor)
        if partial:
            text = "%s: %d rows lack a value, and are left out as gaps. The first is %s."
            log.warning(text, self.table.path, partial, first)


def out_of_order(step_ns: int) -> str:
    if step_ns < 0:
        return f"the time goes back by {-step_ns * 1e-9:.6g} s. Sort the rows by time."
    return "the time is that of the row before. Was it saved with too few digits?"
