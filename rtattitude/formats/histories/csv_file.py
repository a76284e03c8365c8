"""A history as CSV."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from rtattitude.errors import InputError
from rtattitude.formats.histories.columns import SIGMAS, About, Q, Rows
from rtattitude.formats.histories.text_rows import as_lines
from rtattitude.formats.tables.reader import TextTable
from rtattitude.formats.tables.times import TIME_NAMES, TimeColumn, TimeFormat

_WHOLES = ("t_ns", "flags")
# By how a name starts, or else how it ends. An attitude keeps a thousandth of a milliarcsecond.
_DECIMALS = {
    "q": 12,
    "lat_": 7,
    "lon_": 7,
    "correlation": 4,
    "p_": 6,
    "_deg": 9,
    "_deg_s": 7,
    "_mm": 6,
    "_m": 1,
}


class CsvWriter:
    def __init__(self, file: BinaryIO, about: About | None = None) -> None:
        self._file, self._has_header = file, False

    def add(self, rows: Rows) -> None:
        wholes = [name for name in _WHOLES if name in rows]
        floats = [name for name in rows if name not in _WHOLES]
        if not self._has_header:
            self._file.write(",".join([*wholes, *floats]).encode() + b"\n")
            self._has_header = True
        columns = [rows[name] for name in wholes], [rows[name] for name in floats]
        self._file.write(as_lines(None, *columns, list(map(_decimals, floats)), ","))

    def finish(self) -> None:
        pass


def read_csv(path: Path) -> Iterator[Rows]:
    table = TextTable(path)
    times = table.matching("t")[:1] or table.matching(TIME_NAMES)
    if len(times) != 1:
        raise InputError(f"{path} needs one column of times, such as t_ns. {table.listing}")
    columns = {name: table.named(name) for name in Q}
    columns |= {name: table.names.index(name) for name in SIGMAS if name in table.names}
    time = TimeColumn(
        table, times[0], TimeFormat(epoch_ns=0 if table.names[times[0]] == "t_ns" else None)
    )
    for block in table.blocks([time.column, *columns.values()]):
        yield {"t_ns": time.read(block)} | {name: block.numbers(k) for name, k in columns.items()}


def _decimals(name: str) -> int:
    marks = (
        count for mark, count in _DECIMALS.items() if name.startswith(mark) or name.endswith(mark)
    )
    return next(marks, 4)
