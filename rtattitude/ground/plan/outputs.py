"""Where a plan goes: tables or JSON on standard output, and files that appear whole."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from rtattitude.bus.operations import printable
from rtattitude.errors import InputError
from rtattitude.formats.atomic import check_output, write_all
from rtattitude.formats.report_page import ReportPage
from rtattitude.formats.stored.loads import looks_like_a_load
from rtattitude.formats.tables.csv_rows import as_csv

Record = dict[str, Any]


class Outputs:
    """It checks all that it can at once, before the work begins."""

    def __init__(
        self,
        inputs: Sequence[Path | None],
        csv: Path | None,
        chart: Path | None = None,
        load: Path | None = None,
    ) -> None:
        self.csv, self.chart, self.load = csv, chart, load
        self._files: dict[Path, bytes] = {}
        endings = (".csv",), (".html", ".htm"), (".toml", ".txt")
        for path, suffixes in zip((csv, chart, load), endings, strict=True):
            if path:
                check_output(path, filter(None, inputs), *suffixes)
        if load and load.exists() and not looks_like_a_load(load):
            raise InputError(f"{load} is there already, and is not a load. Choose another name.")
        self.page = ReportPage("rtattitude plan") if chart else None

    def add_rows(self, records: Sequence[Mapping[str, object]]) -> None:
        if self.csv:
            names = list(records[0]) if records else []
            self.add(self.csv, as_csv(names, (list(each.values()) for each in records)))

    def add(self, path: Path, data: bytes) -> None:
        self._files[path] = data

    def save(self) -> None:
        if self.chart and self.page:
            self.add(self.chart, self.page.as_bytes())
        write_all(self._files)


def print_json(records: Iterable[Record]) -> None:
    for record in records:
        print(json.dumps(record, allow_nan=False))


def print_table(records: Sequence[Mapping[str, object]]) -> None:
    for line in _aligned(records):
        print(printable(line).rstrip())


def print_pairs(record: Mapping[str, object]) -> None:
    width = max(map(len, record))
    for key, value in record.items():
        if text := cell_text(value):
            print(printable(f"{key:<{width}}  {text}"))


def rounded(value: float, digits: int) -> float | None:
    """None for what JSON can't hold."""
    return round(value, digits) + 0.0 if math.isfinite(value) else None


def cell_text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else str(value)


def _aligned(records: Sequence[Mapping[str, object]]) -> Iterator[str]:
    columns = []
    for name in records[0] if records else ():
        values = [each[name] for each in records]
        numbers = [each for each in values if type(each) in (int, float)]
        digits = max(
            (len(f"{each:.7f}".rstrip("0").partition(".")[2]) for each in numbers), default=0
        )
        cells = [f"{v:.{digits}f}" if type(v) is float else cell_text(v) for v in values]
        width, pad = max(map(len, [name, *cells])), str.rjust if numbers else str.ljust
        if any(cells):
            columns.append([pad(cell, width) for cell in (name, *cells)])
    return map("  ".join, zip(*columns, strict=True))
