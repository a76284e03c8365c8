"""Builds a camera's star index on first use, and keeps it on disk.

An index is derived data: one that is missing, damaged or of another layout is built again.
"""

from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rtattitude.arrays import Array, frozen
from rtattitude.formats.progress import progress_bar
from rtattitude.formats.stored.array_cache import cache_folder, kept_arrays, mapped_arrays
from rtattitude.formats.stored.catalogues import catalogue_edition, read_catalogue
from rtattitude.starid.chart import Chart, Scale, build_chart
from rtattitude.starid.lost_in_space.patterns import Patterns, build_patterns
from rtattitude.starid.match import Index

if TYPE_CHECKING:
    from rtattitude.formats.stored.deep_catalogue import DeepCatalogue

_LAYOUT = 3  # raise it with any change to what `build_chart` or `build_patterns` returns
_ARRAYS = (*Chart._fields, *Patterns._fields)


def load_index(scale: Scale, deep: "DeepCatalogue | None" = None) -> Index:
    return _load(scale, deep, _folder_of(scale, deep))


def is_kept(scale: Scale) -> bool:
    return mapped_arrays(_folder_of(scale, None), _ARRAYS) is not None


def _folder_of(scale: Scale, deep: "DeepCatalogue | None") -> Path:
    edition = f"{catalogue_edition()}-{deep.edition}" if deep else catalogue_edition()
    name = f"index{_LAYOUT}-{edition}-{scale.diagonal_step}-{scale.pixel_step}"
    return cache_folder() / name


@lru_cache(maxsize=16)
def _load(scale: Scale, deep: "DeepCatalogue | None", folder: Path) -> Index:
    return _assemble(kept_arrays(folder, _ARRAYS, partial(_build, scale, deep)))


def _assemble(arrays: dict[str, Array]) -> Index:
    chart = Chart(*(frozen(arrays[name]) for name in Chart._fields))
    members, offsets, cell_start, keys, codes, longest = (
        frozen(arrays[name]) for name in Patterns._fields
    )
    return Index(chart, Patterns(members, offsets, cell_start, keys, codes, longest.item()))


def _build(scale: Scale, deep: "DeepCatalogue | None") -> dict[str, Array]:
    widest_deg = min(np.degrees(scale.diagonal_rad), 180)
    title = f"Building the star index for fields up to {widest_deg:.3g}° across"
    with progress_bar(title, steps=3) as advance:
        catalogue = deep.read() if deep else read_catalogue()
        advance()
        chart = build_chart(catalogue, scale)
        advance()
        patterns = build_patterns(chart, scale, bool(deep))
        advance()
    return {
        name: np.array(part, copy=None, ndmin=1)
        for name, part in zip(_ARRAYS, (*chart, *patterns), strict=True)
    }
