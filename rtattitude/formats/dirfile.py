"""Dirfiles, through GetData: a folder with a file for each field, which KST plots as it grows."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rtattitude.arrays import Array
from rtattitude.errors import InputError
from rtattitude.extras import needed

# What our own are of. It is beside the fields, and they are all raw, since Debian 12's GetData, on
# which its KST runs, refuses a dirfile that has a derived field or a string.
NOTES = "rtattitude.json"


def is_dirfile(path: Path) -> bool:
    return (path / "format").is_file()


@contextmanager
def getdata(path: Path) -> Iterator[Any]:
    """The library. Within this, its errors are the user's to mend, and name this dirfile."""
    library = needed("pygetdata", "a dirfile")
    try:
        yield library
    except (library.DirfileError, OSError) as error:
        raise InputError(f"{path}: {error!s:.300}") from None


def is_ours(path: Path) -> bool:
    return is_dirfile(path) and (path / NOTES).is_file()


class GrowingDirfile:
    """Each field has one sample in a frame. If the dirfile exists, it goes on from its end."""

    def __init__(self, path: Path, version: int, notes: Mapping[str, str]) -> None:
        self._path, self._notes = path, {"version": version, **notes}
        if path.exists() and not (is_ours(path) or (path.is_dir() and not any(path.iterdir()))):
            raise InputError(f"{path} exists, and is not ours. Choose another name.")
        with getdata(path) as library:
            self._file = library.dirfile(
                str(path), library.CREAT | library.RDWR | library.UNENCODED
            )
            self._names = list(map(as_text, self._file.field_list(library.RAW_ENTRY)))
            self._frames = self._file.nframes

    def declare(self, like: Mapping[str, Array]) -> None:
        """The fields, of which `t_ns` is the first. `time` is added, in seconds."""
        if self._names:
            if set(self._names) != {*like, "time"}:
                raise InputError(f"{self._path} has other fields. Choose another name.")
            return
        self._names = [*like, "time"]
        with getdata(self._path) as library:
            for name, values in {**like, "time": np.empty(0)}.items():
                kind = library.FLOAT64 if values.dtype.kind == "f" else library.INT64
                self._file.add(library.entry(library.RAW_ENTRY, name, 0, (kind, 1)))
            (self._path / NOTES).write_text(json.dumps(self._notes))
            self._file.metaflush()

    def add(self, rows: Mapping[str, Array]) -> None:
        """The first field sets a reader's count of frames, and so is written last."""
        self.declare(rows)
        rows = {**rows, "time": rows["t_ns"] / 1e9}
        with getdata(self._path):
            for name in sorted(rows, key="t_ns".__eq__):
                values = np.array(rows[name], float if rows[name].dtype.kind == "f" else np.int64)
                self._file.putdata(name, values, first_sample=self._frames)
        self._frames += len(rows["t_ns"])

    def finish(self) -> None:
        with getdata(self._path):
            self._file.close()


def as_text(name: str | bytes) -> str:
    return name if isinstance(name, str) else name.decode(errors="replace")
