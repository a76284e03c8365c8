"""The folder of one run's working files. Every process that takes part sees it at the same path."""

import logging
import os
import pickle
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from rtattitude.errors import InputError

_LOCK, _STOPPED, _SAVED = "lock", "stopped", ".pickle"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Scratch:
    folder: Path

    @property
    def has_stopped(self) -> bool:
        """A long task asks, so as to stop when its run has."""
        return (self.folder / _STOPPED).exists() or not self.folder.exists()

    @property
    def has_results(self) -> bool:
        return any(self.folder.glob(f"*{_SAVED}"))

    def stop(self) -> None:
        with suppress(OSError):
            (self.folder / _STOPPED).touch()

    def new_path(self) -> Path:
        """A task that is done twice, as after a worker's death, so never spoils its own files."""
        return self.folder / uuid.uuid4().hex

    def has(self, name: str) -> bool:
        return (self.folder / f"{name}{_SAVED}").exists()

    def save(self, name: str, result: object) -> None:
        """It appears whole or not at all."""
        with self.in_use():
            with (draft := self.new_path()).open("wb") as file:
                pickle.dump(result, file, pickle.HIGHEST_PROTOCOL)
            draft.replace(self.folder / f"{name}{_SAVED}")

    def load(self, name: str) -> Any:
        with self.in_use(), (self.folder / f"{name}{_SAVED}").open("rb") as file:
            try:
                return pickle.load(file)
            except (EOFError, pickle.UnpicklingError):
                raise self.damage() from None

    def discard(self, prefix: str) -> None:
        """The results whose names begin so."""
        for path in self.folder.glob(f"{prefix}*{_SAVED}"):
            path.unlink(missing_ok=True)

    def damage(self) -> InputError:
        return InputError(f"the working files in {self.folder} are damaged. Remove that folder.")

    @contextmanager
    def in_use(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise self.damage() from None
        except OSError as error:
            raise _unusable(self.folder.parent, error) from None


@contextmanager
def scratch_in(parent: Path, key: str = "", is_costly: bool = False) -> Iterator[Scratch]:
    """Runs of one `key` would make the same files, so each takes up what the last one left.

    The folder goes at the end, unless a costly run has been cut short.
    """
    scratch = Scratch(parent.resolve() / f"rtattitude-work-{key or uuid.uuid4().hex[:16]}")
    with _claimed(scratch.folder):
        (scratch.folder / _STOPPED).unlink(missing_ok=True)
        if scratch.has_results:
            log.info("going on from the finished pieces in %s", scratch.folder)
        is_kept = False
        try:
            yield scratch
        except BaseException:
            if is_kept := is_costly and scratch.has_results:
                log.warning("to go on from %s, run the same command again", scratch.folder)
            raise
        finally:
            if not is_kept:
                shutil.rmtree(scratch.folder, ignore_errors=True)


def _claimed(folder: Path) -> BinaryIO:
    """The claim lasts until that file is closed, however the process ends."""
    try:
        folder.mkdir(0o750, exist_ok=True)
        # Its pickles are run as code, so they must be this user's own.
        if sys.platform != "win32" and (folder.is_symlink() or folder.stat().st_uid != os.getuid()):
            raise InputError(f"{folder} is another user's. Name another folder with --scratch.")
        claim = (folder / _LOCK).open("wb")
    except OSError as error:
        raise _unusable(folder.parent, error) from None
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):  # some network file systems have no locks
            try:
                fcntl.flock(claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                claim.close()
                raise InputError(f"the same command is running already, in {folder}") from None
    return claim


def _unusable(parent: Path, error: OSError) -> InputError:
    return InputError(
        f"can't keep scratch files in {parent}: {error.strerror}. "
        "Name another folder with --scratch."
    )
