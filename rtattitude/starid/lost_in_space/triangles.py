"""Looks an image's triangles up in the pattern index, and keeps those that a fourth star backs."""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.compiled import inner_kernel, kernel, prefetch
from rtattitude.geometry.vector import row
from rtattitude.starid.lost_in_space.patterns import (
    IMAGINARY_CELLS,
    KEY_STEPS,
    LEAST_SIDE_RATIO,
    NEIGHBOURS,
    REAL_CELLS,
    SIZE_CELLS,
    SIZE_SPAN,
    Patterns,
    tangent_offset,
)

# The columns of a table of leads: three detections, their chart stars, and the image's parity.
LEAD_STARS, LEAD_PARITY = 3, 6

_WITNESSES = 16  # the nearest detections among which a fourth star is sought
_MOST_LEADS = 64


class Tolerance(NamedTuple):
    place_rad: float  # of a star's place relative to the anchor,
    shape: float  # plus this share of its distance from it
    log_size: float
    needs_witness: bool


@kernel
def find_leads(
    patterns: Patterns, rays: Floats, anchor: int, among: int, corners: int, tolerance: Tolerance
) -> Array:
    """Leads from the triangles that `anchor` makes with its nearest `corners` of the first `among`.

    `rays` are the detections' directions through a pinhole of the nominal focal length.
    """
    nearby, offsets = _nearest(rays, anchor, among, corners)
    witness, witness_offsets = _nearest(rays, anchor, max(among + 6, 12), _WITNESSES)
    others = np.empty((2, _WITNESSES), np.float32)
    leads, count = np.empty((_MOST_LEADS, 7), np.int64), 0
    for outer in range(1, len(nearby)):
        for inner in range(outer):
            for k in range(_WITNESSES):
                free = (
                    k < len(witness) and witness[k] != nearby[outer] and witness[k] != nearby[inner]
                )
                others[0, k] = witness_offsets[k].real if free else 1e3
                others[1, k] = witness_offsets[k].imag if free else 1e3
            # Two sides of almost one length may be filed either way round.
            for far, near in ((outer, inner), (inner, outer)):
                first = count
                count = _look_up(
                    patterns, offsets[far], offsets[near], others, tolerance, leads, count
                )
                for lead in range(first, count):
                    leads[lead, 0] = anchor
                    leads[lead, 1] = nearby[far]
                    leads[lead, 2] = nearby[near]
    return leads[:count]


@kernel
def _nearest(rays: Floats, anchor: int, among: int, most: int) -> tuple[Array, Array]:
    """Detections and their offsets in the anchor's tangent plane, nearest first."""
    numbers, offsets, count = np.empty(most + 1, np.int64), np.empty(most + 1, np.complex128), 0
    for other in range(min(among, len(rays))):
        offset = tangent_offset(row(rays, anchor), row(rays, other))
        if other != anchor and _length2(offset) > 0.0:
            slot = count
            while slot > 0 and _length2(offsets[slot - 1]) > _length2(offset):
                numbers[slot], offsets[slot] = numbers[slot - 1], offsets[slot - 1]
                slot -= 1
            numbers[slot], offsets[slot], count = other, offset, min(count + 1, most)
    return numbers[:count], offsets[:count]


@inner_kernel
def _look_up(
    patterns: Patterns,
    far: complex,
    near: complex,
    others: Array,
    tolerance: Tolerance,
    leads: Array,
    count: int,
) -> int:
    """Append the stars and parity of each filed triangle that fits; return the new count."""
    length = math.sqrt(_length2(far))
    shape, give = near * far.conjugate() / length**2, tolerance.place_rad / length + tolerance.shape
    thinnest2 = min(_length2(shape), _length2(shape - 1.0))
    if _length2(shape) > (1 + give) ** 2 or thinnest2 < LEAST_SIDE_RATIO**2 or give > 0.05:
        return count
    # In key steps, which are of one size along both parts of the shape.
    per_unit, per_log = IMAGINARY_CELLS * KEY_STEPS, SIZE_CELLS * KEY_STEPS / SIZE_SPAN
    real, imaginary = (shape.real + 1) * per_unit, abs(shape.imag) * per_unit
    size = (math.log(length / patterns.longest_rad) + SIZE_SPAN) * per_log
    reach, size_reach = give * per_unit, (tolerance.log_size + give) * per_log
    smallest, beyond_largest = _cells(size, size_reach, SIZE_CELLS)
    keys = patterns.keys
    cell_start = patterns.cell_start
    codes = patterns.codes
    offsets = patterns.offsets

    columns, lines = _cells(real, reach, REAL_CELLS), _cells(imaginary, reach, IMAGINARY_CELLS)
    for column in range(*columns):  # the cells lie far apart, so all are fetched at once
        for line in range(*lines):
            entry = cell_start[(column * IMAGINARY_CELLS + line) * SIZE_CELLS + smallest]
            prefetch(keys, entry * keys.strides[0])
            prefetch(codes, entry * codes.itemsize)
    for column in range(*columns):
        for line in range(*lines):
            cell = (column * IMAGINARY_CELLS + line) * SIZE_CELLS
            for entry in range(cell_start[cell + smallest], cell_start[cell + beyond_largest]):
                off2 = (keys[entry, 0] - real) ** 2 + (keys[entry, 1] - imaginary) ** 2
                if off2 > reach**2 or abs(keys[entry, 2] - size) > size_reach:
                    continue
                anchor, k_far, k_near = codes[entry] >> 8, codes[entry] >> 4 & 15, codes[entry] & 15
                filed = offsets[anchor, k_near] * offsets[anchor, k_far].conjugate()
                for parity in (1, -1):
                    # Three stars in a line look the same in a mirror.
                    fits = parity * filed.imag * shape.imag >= 0 or abs(shape.imag) < give
                    if (
                        fits
                        and count < len(leads)
                        and _has_witness(offsets, anchor, k_far, far, parity, others, tolerance)
                    ):
                        leads[count, LEAD_STARS] = patterns.members[anchor, 0]
                        leads[count, LEAD_STARS + 1] = patterns.members[anchor, k_far + 1]
                        leads[count, LEAD_STARS + 2] = patterns.members[anchor, k_near + 1]
                        leads[count, LEAD_PARITY] = parity
                        count += 1
    return count


@kernel
def _cells(key: float, reach: float, cells: int) -> tuple[int, int]:
    first, last = math.floor((key - reach) / KEY_STEPS), math.floor((key + reach) / KEY_STEPS)
    return min(max(first, 0), cells), min(max(last + 1, 0), cells)


@inner_kernel
def _has_witness(
    offsets: Array,
    anchor: int,
    k_far: int,
    far: complex,
    parity: int,
    others: Array,
    tolerance: Tolerance,
) -> bool:
    """Whether another of the anchor's neighbours lands on a detection."""
    filed = complex(offsets[anchor, k_far].real, parity * offsets[anchor, k_far].imag)
    to_image = far * filed.conjugate() * (1.0 / _length2(filed))
    # A place's error grows with its distance, in lengths of the side that sets the scale.
    give = tolerance.place_rad / math.sqrt(_length2(far)) + tolerance.shape
    hits = 0
    for k in range(NEIGHBOURS):
        place = to_image * complex(offsets[anchor, k].real, parity * offsets[anchor, k].imag)
        reach2 = np.float32(tolerance.place_rad**2 + give**2 * _length2(place))
        x, y = np.float32(place.real), np.float32(place.imag)
        for other in range(_WITNESSES):
            residual_x, residual_y = others[0, other] - x, others[1, other] - y
            hits += residual_x * residual_x + residual_y * residual_y < reach2
    return hits > 0 or not tolerance.needs_witness


@kernel
def _length2(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag
