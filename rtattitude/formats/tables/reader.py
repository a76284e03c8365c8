"""Reads tables of numbers as people save them. What could mean two things is refused, by line."""

import csv
import logging
import math
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.errors import InputError
from rtattitude.formats.tables.headings import Heading
from rtattitude.formats.tables.layout import COMMENTS, is_a_total, layout_of, opened, split, trimmed

Decimal = Literal[".", ","]
Value = TypeVar("Value")

_BLOCK_ROWS = 20_000
_BLANKS = re.compile(r"(?<=\d)[ '\xa0\u202f](?=\d{3})")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)
MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}

log = logging.getLogger(__name__)


class TextBlock(NamedTuple):
    table: "TextTable"
    lines: list[int]
    rows: list[list[str]]

    def texts(self, column: int) -> list[str]:
        return [row[column].strip() for row in self.rows]

    def numbers(self, column: int) -> Floats:
        """NaN where a cell is empty, or says that it has no value."""
        texts = self.texts(column)
        if self.table.decimal != "," and not re.search(r"[^-+.\deE\n]", "\n".join(texts), re.ASCII):
            try:
                numbers = np.array(texts, np.float64)
                if np.isfinite(numbers).all():
                    return numbers
            except ValueError:
                pass
        return np.array(self.parsed(column, self.table.number), np.float64)

    def parsed(self, column: int, parse: Callable[[str], Value]) -> list[Value]:
        """`parse` raises ValueError with the cause, in words that follow the cell's text."""
        values = []
        for row, text in enumerate(self.texts(column)):
            try:
                values.append(parse(text))
            except ValueError as error:
                raise self.fault(
                    row, f"{self.table.title(column)} is {text!r:.60}, {error}"
                ) from None
        return values

    def fault(self, row: int, cause: str) -> InputError:
        return self.table.fault(self.lines[row], cause)


class TextTable:
    def __init__(self, path: Path, decimal: Decimal | None = None) -> None:
        self.path, self._layout = path, layout_of(path)
        self.names, self.width = self._layout.names, self._layout.width
        self.headings = [Heading.of(name) for name in self.names]
        self.decimal = decimal or _decimal_of(cell for row in self._layout.sample for cell in row)

    def title(self, column: int) -> str:
        named = column < len(self.names) and self.names[column]
        return f"{named!r:.60}" if named else f"column {column + 1}"

    def fault(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {cause}")

    def heading(self, column: int) -> Heading:
        return self.headings[column] if column < len(self.headings) else Heading("", None)

    def named(self, given: str | int) -> int:
        """The column that a user has given, by its name or its number from 1."""
        if isinstance(given, int) or (
            given.isascii() and given.isdigit() and given not in self.names
        ):
            if not 1 <= int(given) <= self.width:
                raise InputError(f"{self.path} has no column {given}: it has {self.width}")
            return int(given) - 1
        wanted = Heading.of(given)
        matches = [k for k, name in enumerate(self.names) if name == given.strip()]
        matches = matches or [k for k, each in enumerate(self.headings) if each == wanted]
        matches = matches or [k for k, each in enumerate(self.headings) if each.name == wanted.name]
        if len(matches) != 1:
            problem = "more than one column" if matches else "no column"
            raise InputError(f"{self.path} has {problem} {given!r:.60}. {self.listing}")
        return matches[0]

    def matching(self, pattern: str) -> list[int]:
        return [k for k, each in enumerate(self.headings) if re.fullmatch(pattern, each.name)]

    def is_time_of_day(self, column: int) -> bool:
        return bool(re.match(r"\d\d?:", "".join(self._layout.sample[0][column : column + 1])))

    @property
    def listing(self) -> str:
        if not self.names:
            return "It has no header, so give columns by number, from 1."
        return f"Its columns are {', '.join(map(repr, self.names)):.400}."

    def blocks(self, columns: Sequence[int], warns: bool = True) -> Iterator[TextBlock]:
        """Every row has at least these `columns`."""
        layout, least = self._layout, max(columns) + 1
        with opened(self.path, layout.encoding) as file:
            reader = split(islice(file, layout.first_line - 1, None), layout.separator)
            block, short = TextBlock(self, [], []), None
            try:
                for row in reader:
                    line = layout.first_line - 1 + reader.line_num  # type: ignore[attr-defined]
                    if not self._is_a_row(row, line):
                        continue
                    if short:
                        raise InputError(short)
                    if len(row) < least:
                        short = (
                            f"{self.path}, line {line}: it has {len(row)} of {self.width} values"
                        )
                    else:
                        block.lines.append(line)
                        block.rows.append(row)
                    if len(block.rows) == _BLOCK_ROWS:
                        yield block
                        block = TextBlock(self, [], [])
            except (csv.Error, OSError) as error:
                after = block.lines[-1] if block.lines else layout.first_line
                raise InputError(f"{self.path} can't be read after line {after}: {error}") from None
        if short and warns:
            log.warning("%s. It is the last, and is left out as cut short.", short)
        if block.rows:
            yield block

    def number(self, text: str) -> float:
        if text.lower() in MISSING:
            return math.nan
        if not math.isfinite(number := float(self.plain(text))):
            raise ValueError("which is too large")
        return number

    def plain(self, text: str) -> str:
        """A number as Python writes it."""
        text = _BLANKS.sub("", text.replace("−", "-"))
        if (decimal := self.decimal or _decimal_of([text])) is None:
            if _GROUPED["."].fullmatch(text):
                raise ValueError(
                    'in which the comma may mark decimals or thousands. Set decimal = "," or ".".'
                )
            decimal = "."
        other = "," if decimal == "." else "."
        if (
            other in text
            and not _GROUPED[decimal].fullmatch(text)
            and re.fullmatch(r"[-+\d.,eE]+", text)
        ):
            raise ValueError(f"but the rest of the table has decimals after a {decimal!r}")
        if not _NUMBER.fullmatch(text := text.replace(other, "").replace(",", ".")):
            raise ValueError("which is not a number")
        return text

    def _is_a_row(self, row: list[str], line: int) -> bool:
        first = row[0].strip() if row else ""
        if first.startswith(COMMENTS) or not (first.strip("\x1a") or "".join(row[1:]).strip()):
            return False
        # Files that were joined keep their titles and headers.
        if not first[:1].isdigit() and (trimmed(row) in self._layout.preamble or is_a_total(row)):
            return False
        if len(row) > self.width and "".join(row[self.width :]).strip() and self.names:
            raise InputError(
                f"{self.path}, line {line}: it has {len(row)} values under {self.width} names. "
                "If commas mark decimals, save it with semicolons."
            )
        return True


def _decimal_of(cells: Iterator[str] | list[str]) -> Decimal | None:
    """The first that can be only one of them decides."""
    for cell in cells:
        cell = _BLANKS.sub("", cell.replace("−", "-"))
        as_point = _NUMBER.fullmatch(cell) or _GROUPED["."].fullmatch(cell)
        as_comma = "." not in cell and _NUMBER.fullmatch(cell.replace(",", "."))
        if bool(as_point) != bool(as_comma or _GROUPED[","].fullmatch(cell)):
            return "." if as_point else ","
    return None
