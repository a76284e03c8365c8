"""What a sparse sample of an image shows: its range, its noise, and whether it is a mosaic."""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Singles
from rtattitude.compiled import kernel
from rtattitude.detection.pixels import Pixels, read_patch, read_row
from rtattitude.geometry.median import median

_GRID = 10


class FrameStatistics(NamedTuple):
    darkest: float
    brightest: float  # but for the two brightest samples, which may be stars
    noise: float
    is_mosaic: bool


@kernel
def frame_statistics(pixels: Pixels) -> FrameStatistics:
    block, steps = np.empty((2, 2), np.float32), np.empty(_GRID * _GRID)
    darkest, first, second, third = np.inf, -np.inf, -np.inf, -np.inf
    agreement = 0.0
    for sample in range(len(steps)):
        x = int(pixels.width * (sample % _GRID + 0.5) / _GRID) // 2 * 2
        y = int(pixels.height * (sample // _GRID + 0.5) / _GRID) // 2 * 2
        read_patch(pixels, x, y, 2, block)
        a, b, c, d = block[0, 0], block[0, 1], block[1, 0], block[1, 1]
        steps[sample], darkest = abs(a - b), min(darkest, a, b, c, d)
        level = np.float64(max(a, b, c, d))
        first, second, third = (
            max(first, level),
            max(second, min(first, level)),
            max(third, min(second, level)),
        )
        agreement += np.sign(a - b - c + d)
    # Behind colour filters, one diagonal of each block is green. By chance alone, the sum of the
    # signs has a sigma of `_GRID`.
    noise = max(median(steps) / 0.954, pixels.least_noise)
    is_mosaic = abs(agreement) > 5 * _GRID and min(pixels.width, pixels.height) >= 4 * _GRID
    return FrameStatistics(darkest, third, noise, is_mosaic)


@kernel
def binomial_blur(pixels: Pixels, pad: int) -> Singles:
    """[1 2 1]/4 both ways, with the edges repeated for `pad` pixels.

    Of a Bayer mosaic in any order, this gives (red + 2 green + blue) / 4 at every pixel.
    """
    height, width = pixels.height, pixels.width
    smooth = np.empty((height + 2 * pad, width + 2 * pad), np.float32)
    raw = np.empty((4, width + 2), np.float32)
    above, middle, below, column = raw[0, :width], raw[1, :width], raw[2, :width], raw[3]
    for j in range(len(smooth)):
        y = min(max(j - pad, 0), height - 1)
        # Reflected, which keeps a mosaic's order.
        read_row(pixels, min(abs(y - 1), height - 1), above)
        read_row(pixels, y, middle)
        read_row(pixels, abs(height - 1 - abs(height - 2 - y)) % height, below)
        for x in range(width):
            column[x + 1] = above[x] + middle[x] + middle[x] + below[x]
        column[0], column[width + 1] = column[min(2, width)], column[max(width - 1, 1)]
        out = smooth[j, pad:]
        for x in range(width):
            out[x] = (column[x] + column[x + 1] + column[x + 1] + column[x + 2]) * np.float32(
                1 / 16
            )
        smooth[j, :pad], out[width:] = out[0], out[width - 1]
    return smooth
