"""Builds a camera's star index on first use, and keeps it on disk.

An index is derived data: one that is missing, damaged or of another layout is built again.
"""

import logging
import os
import shutil
import tempfile
from functools import lru_cache
from pathlib import Path

import numpy as np
from platformdirs import user_cache_path

from rtattitude.arrays import Array, frozen
from rtattitude.files.catalogues import catalogue_edition, read_catalogue
from rtattitude.files.progress import progress_bar
from rtattitude.identify.chart import Chart, Scale, build_chart
from rtattitude.identify.match import Index
from rtattitude.identify.patterns import Patterns, build_patterns

_LAYOUT = 3  # raise it with any change to what `build_chart` or `build_patterns` returns

log = logging.getLogger(__name__)


def cache_folder() -> Path:
    return Path(os.environ.get("RTATTITUDE_CACHE") or user_cache_path("rtattitude"))


def load_index(scale: Scale) -> Index:
    name = f"index{_LAYOUT}-{catalogue_edition()}-{scale.diagonal_step}-{scale.pixel_step}"
    return _load(scale, cache_folder() / name)


@lru_cache(maxsize=16)
def _load(scale: Scale, folder: Path) -> Index:
    try:
        return _assemble({name: _map(folder / f"{name}.npy") for name in _ARRAYS})
    except (OSError, ValueError, EOFError):
        arrays = _build(scale)
    try:
        _save(arrays, folder)
    except OSError as error:
        log.warning(
            "can't keep the star index in %s (%s), so it will be built again next time. "
            "Set RTATTITUDE_CACHE to a folder that can be written.",
            folder.parent,
            error.strerror,
        )
    return _assemble(arrays)


_ARRAYS = (*Chart._fields, *Patterns._fields)


def _map(path: Path) -> Array:
    return np.load(path, mmap_mode="r")


def _assemble(arrays: dict[str, Array]) -> Index:
    chart = Chart(*(frozen(arrays[name]) for name in Chart._fields))
    members, offsets, cell_start, keys, codes, longest = (
        frozen(arrays[name]) for name in Patterns._fields
    )
    return Index(chart, Patterns(members, offsets, cell_start, keys, codes, longest.item()))


def _build(scale: Scale) -> dict[str, Array]:
    title = f"Building the star index for fields up to {np.degrees(scale.diagonal_rad):.3g}° across"
    with progress_bar(title, steps=3) as advance:
        catalogue = read_catalogue()
        advance()
        chart = build_chart(catalogue, scale)
        advance()
        patterns = build_patterns(chart, scale)
        advance()
    return {
        name: np.array(part, copy=None, ndmin=1)
        for name, part in zip(_ARRAYS, (*chart, *patterns), strict=True)
    }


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
