"""A coarse map of the pixels that are spoken for: by a star already measured, or by a defect.

It has a bit for each cell, since a new one for each large frame must be cleared.
"""

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.compiled import inner_kernel, kernel

_CELL_PX = 2


def empty_mask(height: int, width: int) -> Array:
    return np.zeros((height // _CELL_PX + 1, width // _CELL_PX // 8 + 1), np.uint8)


@inner_kernel
def is_excluded(excluded: Array, x_px: float, y_px: float) -> bool:
    j, i = _cell(y_px, excluded.shape[0]), _cell(x_px, 8 * excluded.shape[1])
    return excluded[j, i >> 3] & 1 << (i & 7) != 0


@inner_kernel
def exclude(excluded: Array, x_px: float, y_px: float, radius_px: float) -> None:
    rows, columns = excluded.shape[0], 8 * excluded.shape[1]
    reach = radius_px - _CELL_PX / 2
    for j in range(_cell(y_px - reach, rows), _cell(y_px + reach, rows) + 1):
        for i in range(_cell(x_px - reach, columns), _cell(x_px + reach, columns) + 1):
            excluded[j, i >> 3] |= 1 << (i & 7)


@inner_kernel
def exclude_all(excluded: Array, places_px: Floats, radius_px: float) -> None:
    for place in range(len(places_px)):
        exclude(excluded, places_px[place, 0], places_px[place, 1], radius_px)


@kernel
def _cell(position_px: float, cells: int) -> int:
    return min(max(int((position_px + 0.5) / _CELL_PX), 0), cells - 1)
