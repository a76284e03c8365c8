"""Writes a file so that it appears whole or not at all, even through a power cut."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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


def sync_folder(folder: Path) -> None:
    """A new name is only safe once its folder is. Not every system allows this."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
