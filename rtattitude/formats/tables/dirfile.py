"""A dirfile as a table, whose columns are its raw and derived fields."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from rtattitude.arrays import Array, Ints
from rtattitude.errors import InputError
from rtattitude.formats.dirfile import as_text, getdata
from rtattitude.formats.tables.headings import Heading
from rtattitude.formats.tables.reader import TextBlock, TextTable

_BLOCK_ROWS = 20_000

log = logging.getLogger(__name__)


class DirfileTable(TextTable):
    """There is a row for each sample of the first column that is asked for.

    A slower time is interpolated, and any other field has its latest value.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.decimal, self.time_column = path, ".", -1
        with getdata(path) as library:
            self._file = library.dirfile(str(path), library.RDONLY)
            self.names = sorted({*map(as_text, self._file.vector_list())} - {"INDEX"})
            if not self.names:
                raise InputError(f"{path}: its format file declares no fields")
            self.headings = [self._heading(name) for name in self.names]
        self.width = len(self.names)

    def _heading(self, name: str) -> Heading:
        """By KST's custom, its unit is in the string `units` beneath it."""
        has_units = "units" in map(as_text, self._file.mfield_list(name))
        units = as_text(self._file.get_string(f"{name}/units")) if has_units else ""
        plain = Heading.of(name)
        return plain._replace(unit=Heading.of(f"x {units}").unit or plain.unit)

    def fault(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}, sample {line}: {cause}")

    def is_time_of_day(self, column: int) -> bool:
        return False

    def blocks(self, columns: Sequence[int], warns: bool = True) -> Iterator[TextBlock]:
        with getdata(self.path):
            file, names = self._file, [self.names[column] for column in columns]
            rate = file.spf(names[0])
            start = max(-(-file.bof(name) * rate // file.spf(name)) for name in names)
            ends = {name: file.eof(name) * rate // file.spf(name) for name in names}
            stop = ends[shortest := min(names, key=ends.__getitem__)]
            # One that is being written may be a frame ahead in some fields.
            if warns and (left := ends[names[0]] - stop) > rate:
                log.warning(
                    "%s: %r ends early, so %d samples are left out", self.path, shortest, left
                )
            for first in range(start, stop, _BLOCK_ROWS):
                samples = np.arange(first, min(first + _BLOCK_ROWS, stop))
                texts = [map(repr, self._at(each, samples, rate).tolist()) for each in columns]
                # It may have thousands of fields, so a row holds only those that are wanted.
                rows = [dict(zip(columns, row, strict=True)) for row in zip(*texts, strict=True)]
                yield TextBlock(self, samples.tolist(), cast(list[list[str]], rows))

    def _at(self, column: int, samples: Ints, rate: int) -> Array:
        name = self.names[column]
        own, rest = np.divmod(samples * self._file.spf(name), rate)
        first = max(own.item(0) - 1, self._file.bof(name))
        values = self._file.getdata(name, first_sample=first, num_samples=own.item(-1) + 2 - first)
        if values.dtype.kind not in "iuf":
            raise InputError(f"{self.path}: {name!r:.60} does not hold real numbers")
        if column != self.time_column or not rest.any() or len(values) < 2:
            return values[own - first]
        steps = np.diff(values.astype(np.int64) if values.dtype.kind in "iu" else values)
        onward = steps[np.minimum(own - first, len(steps) - 1)] * (rest / rate)
        if (
            values.dtype.kind in "iu" and values[0] > 2**53
        ):  # nanoseconds, which a float would round
            return values[own - first].astype(np.int64) + np.round(onward).astype(np.int64)
        return values[own - first] + onward
