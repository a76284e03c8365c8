"""Works out how a table was saved: its encoding, its separator, and where its header is."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice, zip_longest
from pathlib import Path
from typing import NamedTuple, TextIO

from rtattitude.config.toml_file import marked_encoding
from rtattitude.errors import InputError
from rtattitude.formats.tables.headings import is_a_unit

_SEPARATORS = (";", "\t", "|", ",", " ")  # by preference; the last is any run of blanks
_SAMPLED_LINES, _LONGEST_LINE = 400, 100_000
_VALUE = re.compile(
    r"[-+−]?(\d*|\d{1,3}([.,' \xa0\u202f]\d{3})+)([.,]\d*)?(?<=[\d.])([eE][-+]?\d+)?"
    r"|\d{1,4}([-/.])\w{1,3}\5\d{1,4}([T ][\w:.,+ -]*)?"
)
_REMARK = re.compile(r"\s#.*")
_TOTAL = re.compile(r"((grand|sub) ?)?totals?|sum|mean|average", re.I)
COMMENTS = ("#", "%", "//")


class TableLayout(NamedTuple):
    encoding: str
    separator: str
    names: list[str]  # empty if it has no header
    width: int
    first_line: int  # of the values, counting from 1
    sample: list[list[str]]  # the first rows
    preamble: list[list[str]]  # the rows above them


def opened(path: Path, encoding: str) -> TextIO:
    """Only numbers and names matter, so a byte that is not UTF-8 needs no guess at its page."""
    try:
        return path.open(encoding=encoding, errors="replace", newline=None)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    lines = (_REMARK.sub("", line) if "#" in line and '"' not in line else line for line in lines)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def layout_of(path: Path) -> TableLayout:
    encoding = encoding_of(path)
    with opened(path, encoding) as file:
        lines = list(islice(iter(lambda: file.readline(_LONGEST_LINE), ""), _SAMPLED_LINES))
    if any("\0" in line or len(line) == _LONGEST_LINE for line in lines):
        raise InputError(f"{path} is not a table in plain text. Save it as CSV.")
    tries = [found for each in _SEPARATORS if (found := _try(lines, each, encoding))]
    if not tries:
        raise InputError(f"{path} has no rows of numbers" if lines else f"{path} is empty")
    return max(tries, key=lambda found: found[0])[1]


def encoding_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            start = file.read(4_096)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive. Save the table as CSV.")
    encoding = marked_encoding(start)
    for name, zeros in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if encoding == "utf-8-sig" and zeros.count(0) > 0.8 * len(zeros):
            return name
    return encoding


def trimmed(cells: list[str]) -> list[str]:
    """Less their blanks, and any empty ones at the end."""
    cells = [cell.strip().lstrip("\ufeff") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_a_total(cells: Iterable[str]) -> bool:
    """A spreadsheet's row that sums up the others."""
    return bool(_TOTAL.fullmatch(next(filter(None, (each.strip('" :') for each in cells)), "")))


def _try(
    lines: list[str], separator: str, encoding: str
) -> tuple[tuple[float, ...], TableLayout] | None:
    """The layout with this separator, after how well it fits."""
    rows = {number: _cells(line, separator) for number, line in enumerate(lines, 1)}
    shares = {
        number: _share_of_values(cells)
        for number, cells in rows.items()
        if cells and not (lines[number - 1].lstrip().startswith(COMMENTS) or is_a_total(cells))
    }
    if not (values := [n for n, share in shares.items() if share > 0]):
        return None
    width = Counter(len(rows[n]) for n in reversed(values)).most_common(1)[0][0]
    usual = sorted(shares[n] for n in values)[len(values) // 2]
    # A title may hold a number too, but it is not like the other rows.
    alike = (n for n in values if shares[n] >= usual and len(rows[n]) == width)
    typical = next(alike, values[-1])
    names, header = _header({n: rows[n] for n in range(1, typical)}, width, set(shares))
    begun = (n for n in values if header or _VALUE.fullmatch(rows[n][0]))
    first = min(typical, next((n for n in begun if n > header), typical))
    width = len(names) if len(names) == len(rows[first]) else width

    sample, preamble = [rows[n] for n in shares if n >= first], [rows[n] for n in range(1, first)]
    share = round(sum(map(_share_of_values, sample)) / len(sample), 1)
    layout = TableLayout(
        encoding, separator, names, max(width, len(names)), first, sample, preamble
    )
    return (len(names) >= width > 1, share, len(names) == width, width > 1), layout


def _header(above: dict[int, list[str]], width: int, plain: set[int]) -> tuple[list[str], int]:
    """The names, with any units from the row below; and their last line, or 0 if there are none."""
    wide = [
        number
        for number, cells in above.items()
        if sum(map(bool, cells)) >= max(width - 1, min(width, 2)) and not _share_of_values(cells)
    ]
    # A comment is the header only if nothing else is.
    wide = [n for n in wide if n in plain] or [n for n in wide if len(above[n]) == width]
    if not wide:
        return [], 0
    names = above[wide[-1]]
    if len(wide) > 1 and 2 * sum(map(is_a_unit, names)) > len(names):
        pairs = zip_longest(above[wide[-2]], (unit.strip("[]()") for unit in names), fillvalue="")
        names = [f"{name} [{unit}]" if unit else name for name, unit in pairs]
    return names, wide[-1]


def _cells(line: str, separator: str) -> list[str]:
    """Less a comment's mark."""
    try:
        return trimmed(next(split([line.lstrip("#%/ ")], separator), []))
    except csv.Error:
        return []


def _share_of_values(cells: list[str]) -> float:
    filled = [cell for cell in cells if cell]
    return sum(bool(_VALUE.fullmatch(cell)) for cell in filled) / max(len(filled), 1)
