"""The index for blind solving: triangles of chart stars, filed by shape and size.

Each star *anchors* the triangles that it makes with two of its nearest brighter neighbours. The
rule needs no field boundary and no magnitude limit, so the solver can apply it to an image
unchanged: the work grows with the number of stars, not with its cube, and bright stars give large
triangles while faint ones give small triangles that survive a half-hidden sky.

In the tangent plane at the anchor, with the neighbours as complex numbers, a triangle's shape is
near / far and its size is log |far|. A mirror only conjugates the shape, so shapes are filed with
a positive imaginary part and one look-up serves both parities.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.compiled import kernel
from rtattitude.geometry.vector import Vector, cross, dot, row, unit
from rtattitude.starid.chart import Chart, Scale

NEIGHBOURS = 12
# Cells of the file: the shape's real part in ±1, its imaginary part in 0..1, and the size.
REAL_CELLS, IMAGINARY_CELLS, SIZE_CELLS = 128, 64, 64
# Keys hold the three to this part of a cell.
KEY_STEPS = 256
# The longest side from an anchor runs from the diagonal down to this part of it.
SIZE_SPAN = math.log(32.0)
LEAST_SIDE_RATIO = 0.08

_ANCHORS_PER_FIELD = 28
_MOST_ANCHORS = 120_000  # 7 million triangles, 90 MB
# A deep catalogue has so few stars in a field that all are needed. Each then has fewer triangles.
_MOST_DEEP_ANCHORS, _MOST_TRIANGLES = 2_500_000, 30_000_000


class Patterns(NamedTuple):
    members: Array  # per anchor: its chart number, then its neighbours', nearest first
    offsets: Array  # per anchor: the neighbours in its tangent plane, complex
    cell_start: Array  # into the next two
    keys: Array  # per triangle: real, imaginary and size, in KEY_STEPS of a cell
    codes: Array  # per triangle: anchor << 8 | far neighbour << 4 | near neighbour
    longest_rad: float


def build_patterns(chart: Chart, scale: Scale, is_deep: bool = False) -> Patterns:
    wanted = math.ceil(_ANCHORS_PER_FIELD * scale.fields_in_sky)
    wanted = min(wanted, _MOST_DEEP_ANCHORS if is_deep else _MOST_ANCHORS)
    members = _anchors_and_neighbours(chart.stars[:, :3], wanted)
    offsets = _tangent_offsets(chart.stars, members)
    longest_rad = math.tan(min(scale.diagonal_rad, 1.0))

    keys, codes = list[Array](), list[Array]()
    for far in range(1, NEIGHBOURS):
        if sum(map(len, codes)) + far * len(members) > _MOST_TRIANGLES:
            break
        for near in range(far):
            shape = offsets[:, near] / offsets[:, far]
            size = np.log(np.abs(offsets[:, far]) / longest_rad) / SIZE_SPAN + 1
            plump = np.minimum(np.abs(shape), np.abs(shape - 1)) > LEAST_SIDE_RATIO
            anchors = np.flatnonzero((size >= 0) & (size < 1) & plump)
            shares = np.column_stack([(shape.real + 1) / 2, np.abs(shape.imag), size])[anchors]
            steps = np.array([REAL_CELLS, IMAGINARY_CELLS, SIZE_CELLS]) * KEY_STEPS
            keys.append(np.clip(shares * steps, 0, steps - 1).astype(np.uint16))
            codes.append((anchors << 8 | far << 4 | near).astype(np.int32))

    all_keys = np.concatenate(keys)
    real, imaginary, size_cell = (all_keys // KEY_STEPS).astype(np.int32).T
    cell = (real * IMAGINARY_CELLS + imaginary) * SIZE_CELLS + size_cell
    order = np.argsort(cell, kind="stable")
    counts = np.bincount(cell, minlength=REAL_CELLS * IMAGINARY_CELLS * SIZE_CELLS)
    start = np.append(0, np.cumsum(counts)).astype(np.int32)
    return Patterns(
        members, offsets, start, all_keys[order], np.concatenate(codes)[order], longest_rad
    )


def _anchors_and_neighbours(places: Floats, wanted: int) -> Array:
    """The anchors are the stars that are brightest *locally*, so that every field has its share."""
    places = places[: 4 * wanted]
    firsts = (2**power for power in range(4, math.ceil(math.log2(len(places)))))
    members = np.concatenate([_nearest_brighter(places[: 2 * first], first) for first in firsts])
    elbow_room = np.linalg.norm(places[members[:, 0]] - places[members[:, -1]], axis=1)
    return members[np.sort(np.argsort(-elbow_room)[:wanted])]


def _nearest_brighter(places: Floats, first: int) -> Array:
    """Rows of `members` for the stars from `first` on, which are the fainter half of `places`."""
    tree = scipy.spatial.cKDTree(places, balanced_tree=False)
    found = []
    for start in range(first, len(places), 20_000):  # in batches, to bound the memory
        stars: Ints = np.arange(start, min(start + 20_000, len(places)))
        near = tree.query(places[stars], k=3 * NEIGHBOURS + 2)[1]
        brighter = near < stars[:, None]
        picks = np.argsort(~brighter, axis=1, kind="stable")[:, :NEIGHBOURS]
        rows = np.column_stack([stars, np.take_along_axis(near, picks, axis=1)])
        found.append(rows[brighter.sum(axis=1) >= NEIGHBOURS].astype(np.int32))
    return np.concatenate(found)


@kernel
def _tangent_offsets(stars: Floats, members: Array) -> Array:
    offsets = np.empty((len(members), NEIGHBOURS), np.complex64)
    for anchor in range(len(members)):
        centre = row(stars, members[anchor, 0])
        for k in range(NEIGHBOURS):
            offsets[anchor, k] = tangent_offset(centre, row(stars, members[anchor, k + 1]))
    return offsets


@kernel
def tangent_offset(centre: Vector, other: Vector) -> complex:
    """`other` in a right-handed tangent plane at `centre`. Far stars all land far out."""
    first = unit(cross((0.0, 1.0, 0.0) if abs(centre[1]) < 0.9 else (1.0, 0.0, 0.0), centre))
    along, across = dot(other, first), dot(other, cross(centre, first))
    return complex(along, across) / max(dot(other, centre), 0.01)
