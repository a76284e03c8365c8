"""Keeps derived arrays on disk. Those that are missing or damaged are made again."""

import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np
from platformdirs import user_cache_path

from rtattitude.arrays import Array

log = logging.getLogger(__name__)


def cache_folder() -> Path:
    return Path(os.environ.get("RTATTITUDE_CACHE") or user_cache_path("rtattitude"))


def kept_arrays(
    folder: Path, names: Collection[str], build: Callable[[], dict[str, Array]]
) -> dict[str, Array]:
    if arrays := mapped_arrays(folder, names):
        return arrays
    arrays = build()
    try:
        _save(arrays, folder)
    except OSError as error:
        log.warning(
            "can't keep the star index in %s (%s), so it will be built again next time. "
            "Set RTATTITUDE_CACHE to a folder that can be written.",
            folder.parent,
            error.strerror,
        )
    return mapped_arrays(folder, names) or arrays


def mapped_arrays(folder: Path, names: Collection[str]) -> dict[str, Array] | None:
    """They take memory only as they are read, and processes share it."""
    try:
        return {name: np.load(folder / f"{name}.npy", mmap_mode="r") for name in names}
    except (OSError, ValueError, EOFError):
        return None


def _save(arrays: dict[str, Array], folder: Path) -> None:
    """Each file appears whole or not at all, even through a power cut or beside another builder."""
    folder.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(dir=folder))
    try:
        for name, array in arrays.items():
            with (draft / name).open("wb") as file:
                np.save(file, array)
                file.flush()
                os.fsync(file.fileno())
            (draft / name).replace(folder / f"{name}.npy")
    finally:
        shutil.rmtree(draft, ignore_errors=True)
