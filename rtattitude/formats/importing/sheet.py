"""One sensor's table: its columns found, and its rows as times and numbers."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats, Ints
from rtattitude.errors import InputError
from rtattitude.formats.importing.mapping import Source
from rtattitude.formats.tables.reader import TextBlock, TextTable
from rtattitude.formats.tables.times import TIME_NAMES, TimeColumn

log = logging.getLogger(__name__)


class Values(NamedTuple):
    t_ns: Ints
    numbers: Floats  # a row for each time
    lines: Ints


class Sheet:
    def __init__(self, path: Path, source: Source, sensor: str) -> None:
        """`sensor` is its table in the import file, such as gyros.imu."""
        self.table, self.sensor = TextTable(path, source.decimal), sensor
        date = None if source.date is None else self.table.named(source.date)
        if source.time is None and len(days := self.table.matching("date")) == 1:
            others = [k for k in self.table.matching(TIME_NAMES) if k != days[0]]
            if len(others) == 1 and self.table.is_time_of_day(others[0]):
                self.time = TimeColumn(self.table, others[0], source.times, days[0])
                return
        column = self.column(source.time, TIME_NAMES, "time")
        self.time = TimeColumn(self.table, column, source.times, date)

    def column(self, given: str | int | None, pattern: str, key: str) -> int:
        if (found := self.optional(given, pattern, key)) is None:
            raise self.unclear("a column that is needed has none of the usual names", key)
        return found

    def optional(self, given: str | int | None, pattern: str, key: str) -> int | None:
        found = self.table.matching(pattern) if given is None else [self.table.named(given)]
        if len(found) > 1:
            raise self.unclear(
                f"{' and '.join(map(self.table.title, found[:2]))} could both be meant", key
            )
        return found[0] if found else None

    def unclear(self, cause: str, key: str) -> InputError:
        return InputError(
            f"{self.table.path}: {cause}. {self.table.listing} "
            f"Set {key} under [{self.sensor}] in an import file."
        )

    def values(
        self, columns: Sequence[int], least_step_ns: int, sparse: int | None = None
    ) -> Iterator[Values]:
        """Times rise by at least that step. A row with none of the values is another sensor's.

        A `sparse` column comes last, and is NaN where it has no value.
        """
        last_ns, empty = -(2**62), 0
        more = [] if sparse is None else [sparse]
        for block in self.table.blocks([*self.time.columns, *columns, *more]):
            numbers = np.column_stack([block.numbers(column) for column in columns])
            is_missing = np.isnan(numbers)
            kept = np.flatnonzero(~is_missing.all(axis=1))
            empty += len(numbers) - len(kept)
            if not len(kept):
                continue
            block = TextBlock(
                block.table, [block.lines[k] for k in kept], [block.rows[k] for k in kept]
            )
            for row, k in np.argwhere(is_missing[kept])[:1].tolist():
                raise block.fault(row, f"{self.table.title(columns[k])} has no value")
            t_ns = self.time.read(block)
            steps_ns, last_ns = np.diff(t_ns, prepend=last_ns), t_ns[-1]
            for row in np.flatnonzero(steps_ns < least_step_ns)[:1].tolist():
                raise block.fault(row, out_of_order(steps_ns[row]))
            numbers = np.column_stack([numbers[kept], *map(block.numbers, more)])
            yield Values(t_ns, numbers, np.array(block.lines))
        if empty:
            log.warning("%s: %d rows have no values for %s", self.table.path, empty, self.sensor)


def out_of_order(step_ns: int) -> str:
    if step_ns < 0:
        return f"the time goes back by {-step_ns * 1e-9:.6g} s. Sort the rows by time."
    return "the time is that of the row before. Was it saved with too few digits?"
