"""All the files of one run. None appears until every one is whole."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rtattitude.errors import InputError
from rtattitude.formats.atomic import check_output, writing, writing_whole
from rtattitude.formats.histories.columns import About, Rows
from rtattitude.formats.histories.dirfile import dirfile_writer
from rtattitude.formats.histories.fits_file import FitsWriter
from rtattitude.formats.histories.formats import format_of
from rtattitude.formats.tables.csv_rows import as_csv
from rtattitude.ground.reconstruct.outputs.intervals import Interval
from rtattitude.ground.reconstruct.outputs.star_table import Star, suspects_among
from rtattitude.ground.reconstruct.request import Reconstruction

_INTERVAL_NAMES = ("kind", "start_ns", "stop_ns", "start_utc", "duration_s", *Interval._fields[3:])


class Products(ExitStack):
    def __init__(
        self, request: Reconstruction, inputs: Sequence[Path], also: Callable[[Rows], None] | None
    ) -> None:
        super().__init__()
        self._also = also
        self._request, self._files = request, dict[Path, BinaryIO]()
        extras = request.intervals, request.stars, request.suspects, request.report
        self._paths = [*request.outputs, *filter(None, extras)]
        for k, path in enumerate(self._paths):
            check_output(path, inputs)
            if path.resolve() in map(Path.resolve, self._paths[:k]):
                raise InputError(f"{path} is asked for twice. Choose another name.")

    def open(self, about: About) -> None:
        folders = [path for path in self._request.outputs if path.suffix.lower() == ".dirfile"]
        formats = {path: format_of(path) for path in self._request.outputs if path not in folders}
        for path in (each for each in self._paths if each not in folders):
            self._files[path] = self.enter_context(writing_whole(path))
        self._writers = {
            **{path: each.writer(self._files[path], about) for path, each in formats.items()},
            **{path: self.enter_context(dirfile_writer(path, about)) for path in folders},
        }

    def add(self, rows: Rows) -> None:
        if self._also:
            self._also(rows)
        for path, writer in self._writers.items():
            with writing(path):
                writer.add(rows)

    def finish(self, intervals: list[Interval], stars: list[Star], report: bytes) -> None:
        for path, writer in self._writers.items():
            if isinstance(writer, FitsWriter):
                writer.set_good_times([each[1:3] for each in intervals if each.kind == "good"])
            with writing(path):
                writer.finish()
        request = self._request
        self._put(request.intervals, as_csv(_INTERVAL_NAMES, map(_interval_row, intervals)))
        self._put(request.stars, as_csv(Star._fields, stars))
        self._put(request.suspects, suspects_among(stars).as_toml().encode())
        self._put(request.report, report)
        for path, file in self._files.items():
            with writing(path):
                file.flush()

    def _put(self, path: Path | None, data: bytes) -> None:
        if path:
            with writing(path):
                self._files[path].write(data)


def _interval_row(interval: Interval) -> Sequence[object]:
    start_ns, stop_ns = interval[1:3]
    return (
        *interval[:3],
        f"{np.datetime64(start_ns, 'ns')}Z",
        (stop_ns - start_ns) * 1e-9,
        *interval[3:],
    )
