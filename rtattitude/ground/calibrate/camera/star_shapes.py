"""The PSF across the field, from the stars' weighted second moments (Bernstein and Jarvis 2002)."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial import cKDTree

from rtattitude.arrays import Array, Floats
from rtattitude.detection.pixels import Pixels
from rtattitude.detection.stars import SIGMA, X, Y

STAMP_SIDE, STAMP_WIDTHS = 25, 4.0  # a stamp spans this many of the stars' widths
SHAPE = np.dtype(
    [
        ("place_px", "f8", 2),
        ("moments_px2", "f8", (2, 2)),
        ("stamp", "f4", (STAMP_SIDE, STAMP_SIDE)),
    ]
)
CELLS = 3  # each way
_MOST_STARS, _LEAST_STARS, _WORST_SIGMA = 100, 5, 0.06  # the last, as a share of their width
_FWHM_PER_SIGMA = 2 * math.sqrt(2 * math.log(2))


class Cell(NamedTuple):
    column: int
    row: int
    stars: int
    major_px: float  # full widths at half height, as the pixels see them
    minor_px: float
    sigma_px: float  # of each of those
    angle_deg: float  # of the major axis, from +x toward +y
    stamp: Floats


def shapes_of(pixels: Pixels, stars: Floats, width_px: float) -> Array:
    """Of those in a centroid table that are bright, alone and not saturated."""
    window_px = max(1.5 * width_px / _FWHM_PER_SIGMA, 1.0)
    reach, places_px = math.ceil(4 * window_px), stars[:, X : Y + 1]
    is_used = (stars[:, SIGMA] < _WORST_SIGMA * width_px) & (places_px > reach).all(axis=1)
    is_used &= (places_px < (pixels.width - reach - 1, pixels.height - reach - 1)).all(axis=1)
    is_used[cKDTree(places_px).query_pairs(1.5 * reach, output_type="ndarray").ravel()] = False
    shapes, offsets = [], np.arange(-reach, reach + 1)
    for x, y in places_px[is_used][:_MOST_STARS].tolist():
        patch = pixels.array[np.ix_(round(y) + offsets, round(x) + offsets)].astype(np.float64)
        if patch.max() >= pixels.ceiling:
            continue
        light = patch - np.median([patch[0], patch[-1], patch[:, 0], patch[:, -1]])
        apart = np.stack(np.meshgrid(offsets + round(x) - x, offsets + round(y) - y))
        weighed = light * np.exp(-(apart**2).sum(axis=0) / (2 * window_px**2))
        if (total := weighed.sum()) <= 0:
            continue
        seen, axes = np.linalg.eigh(np.einsum("aij,bij,ij->ab", apart, apart, weighed) / total)
        if 0 < seen[0] <= seen[1] < 0.9 * window_px**2:
            # For a Gaussian star this undoes the window exactly.
            moments = axes / (1 / seen - window_px**-2) @ axes.T
            steps = np.linspace(-0.5, 0.5, STAMP_SIDE) * STAMP_WIDTHS * width_px + reach
            rows, columns = np.meshgrid(steps + y - round(y), steps + x - round(x), indexing="ij")
            shapes.append(
                ((x, y), moments, map_coordinates(light / total, [rows, columns], order=1))
            )
    return np.array(shapes, SHAPE)


def across_the_field(shapes: Array, width_px: int, height_px: int) -> Iterator[Cell]:
    """Those cells that have enough stars."""
    cells = (shapes["place_px"] * CELLS // (width_px, height_px)).astype(np.int64)
    for row, column in np.ndindex(CELLS, CELLS):
        if len(own := shapes[(cells == (column, row)).all(axis=1)]) < _LEAST_STARS:
            continue
        variances, axes = np.linalg.eigh(np.median(own["moments_px2"], axis=0))
        minor_px, major_px = (_FWHM_PER_SIGMA * np.sqrt(variances.clip(0))).tolist()
        widths = _FWHM_PER_SIGMA * np.sqrt(own["moments_px2"].diagonal(axis1=1, axis2=2))
        # The standard error of a median, from the median absolute deviation.
        sigma_px = 1.86 * np.median(abs(widths - np.median(widths, axis=0))) / len(own) ** 0.5
        angle_deg = math.degrees(math.atan2(axes[1, 1], axes[0, 1])) % 180
        stamp = np.median(own["stamp"], axis=0)
        yield Cell(column, row, len(own), major_px, minor_px, float(sigma_px), angle_deg, stamp)
