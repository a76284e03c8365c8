"""Writes a file so that it appears whole or not at all, even through a power cut."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from rtattitude.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    path = path.resolve()
    if path.exists() and not path.is_file():
        raise OSError(0, "it is not an ordinary file")
    draft = path.with_name(f".{path.name}.{os.getpid()}.draft")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
    sync_folder(path.parent)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Within this, the system's errors are the user's to mend, and name this file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"can't write {path}: {error.strerror or error}") from None


@contextmanager
def writing_whole(path: Path) -> Iterator[BinaryIO]:
    with writing(path), replacing(path) as file:
        yield file


@contextmanager
def writing_folder(path: Path) -> Iterator[Path]:
    """Gives a name for the folder to be made under. It then takes the place of any at `path`."""
    path = path.resolve()
    with writing(path), tempfile.TemporaryDirectory(".draft", ".", path.parent) as room:
        draft = Path(room, "new", path.name)
        draft.parent.mkdir()
        yield draft
        if path.exists():
            path.rename(Path(room, "old"))
        draft.rename(path)
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """A new name is only safe once its folder is. Not every system allows this."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def check_output(path: Path, inputs: Iterable[Path], *suffixes: str) -> None:
    """Before the long work begins: that it can be written, and that no input would be lost."""
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"{path} should end in {' or '.join(suffixes)}")
    if not path.resolve().parent.is_dir():
        raise InputError(f"can't write {path}: there is no folder {path.parent}")
    if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
        raise InputError(f"{path} is an input, and is being read. Choose another name.")


def write_all(files: Mapping[Path, bytes]) -> None:
    """None appears until every one is whole."""
    with ExitStack() as stack:
        for path, data in files.items():
            file = stack.enter_context(writing_whole(path))
            file.write(data)
            file.flush()
