"""A history as a dirfile."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rtattitude.errors import InputError
from rtattitude.formats.atomic import writing_folder
from rtattitude.formats.dirfile import NOTES, GrowingDirfile, as_text, getdata, is_ours
from rtattitude.formats.histories.columns import SIGMAS, VERSION, About, Q, Rows, Writer

_READ_ROWS = 200_000


@contextmanager
def dirfile_writer(path: Path, about: About) -> Iterator[Writer]:
    if path.exists() and not (is_ours(path) and b'"method":' in (path / NOTES).read_bytes()):
        raise InputError(f"{path} exists, and `reconstruct` did not write it. Choose another name.")
    notes = {"vehicle": about.vehicle, "frame": about.frame or "body", "method": about.method}
    with writing_folder(path) as draft:
        yield GrowingDirfile(draft, VERSION, notes)


def read_dirfile(path: Path) -> Iterator[Rows]:
    with getdata(path) as library:
        file = library.dirfile(str(path), library.RDONLY)
        known = set(map(as_text, file.field_list()))
        names = ["t_ns", *Q, *(name for name in SIGMAS if name in known)]
        for first in range(0, frames := file.nframes, _READ_ROWS):
            span = {"first_frame": first, "num_frames": min(_READ_ROWS, frames - first)}
            yield {name: file.getdata(name, **span) for name in names}
