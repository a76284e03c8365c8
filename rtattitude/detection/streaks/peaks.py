"""Finds streaks with a filter matched to them: the sum of the pixels along the predicted line.

A 40 px streak stands about ten times higher above the noise this way than in any one pixel.
"""

import math

import numpy as np

from rtattitude.arrays import Singles
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.frame_statistics import binomial_blur
from rtattitude.detection.peaks import (
    PEAK_NOISE,
    PEAK_SCALE,
    PEAK_SNR,
    PEAK_X,
    PEAK_Y,
    THRESHOLD_SIGMA,
)
from rtattitude.detection.pixels import Pixels, read_row
from rtattitude.detection.streaks.smear import Smear, streak_at

LONGEST_STREAK_PX = 200.0
_TILE = 128  # the streak is taken as the same within one
_FLANK_PX = 6  # the sky is sampled on parallel lines, this far off and twice as far
_RIM = 2 * _FLANK_PX + 1
_SPIKE_SIGMA = 4.0


@kernel
def despiked(pixels: Pixels) -> tuple[Singles, Singles]:
    """The image without its hot pixels, which a line filter would draw out, and its noise map."""
    height, width = pixels.height, pixels.width
    image = np.empty((height, width), np.float32)
    for y in range(height):
        read_row(pixels, y, image[y])
    noise_map = np.empty((max(1, height // _TILE), max(1, width // _TILE)), np.float32)
    steps, rows, columns = np.zeros((2 * _TILE, width), np.float32), *noise_map.shape
    limit, cleaned = np.empty(width, np.float32), np.empty(width, np.float32)
    for strip in range(rows):
        top, bottom = height * strip // rows, height * (strip + 1) // rows
        sampled = 0
        for y in range(top, bottom - 2, 5):
            # Across a diagonal, so that banding along rows or columns counts as noise.
            for x in range(width - 2):
                steps[sampled, x] = abs(image[y, x] - image[y + 2, x + 2])
            sampled += 1
        for tile in range(columns):
            left, right = width * tile // columns, width * (tile + 1) // columns
            noise = max(
                _robust_sigma(steps, sampled, left, min(right, width - 2)) / 2**0.5,
                pixels.least_noise,
            )
            noise_map[strip, tile] = noise
            limit[left:right] = _SPIKE_SIGMA * noise
        for y in range(max(top, 1), min(bottom, height - 1)):
            _despike_row(image[y - 1], image[y], image[y + 1], limit, cleaned)
    return image, noise_map


@inner_kernel
def _despike_row(
    above: Singles, row: Singles, below: Singles, limit: Singles, out: Singles
) -> None:
    """A pixel of a streak always has a neighbour about as bright, and above the sky by half."""
    for x in range(len(row) - 2):
        sides = max(max(row[x], row[x + 2]), max(above[x + 1], below[x + 1]))
        highest = max(sides, max(max(above[x], above[x + 2]), max(below[x], below[x + 2])))
        lowest = min(min(row[x], row[x + 2]), min(above[x + 1], below[x + 1]))
        is_spike = row[x + 1] - highest > max(limit[x], highest - lowest)
        around = (row[x] + row[x + 2] + above[x + 1] + below[x + 1]) * np.float32(0.25)
        out[x] = around if is_spike else row[x + 1]
    for x in range(len(row) - 2):
        row[x + 1] = out[x]


@kernel
def streak_peaks(pixels: Pixels, noise_map: Singles, smear: Smear, longest_px: float) -> Singles:
    """A peak table, in no order. A bright streak has many peaks along its length."""
    height, width = pixels.height, pixels.width
    pad = int(longest_px / 2) + _RIM + 2
    smooth = binomial_blur(pixels, pad)
    table, count = np.empty((height * width // 64 + 16, 5), np.float32), 0
    side = 2 * _TILE + 2 * _RIM
    sums, response = np.empty((side, side), np.float32), np.empty((side, side), np.float32)
    sizes = np.empty((side, side), np.float32)
    rows, columns = noise_map.shape
    for strip in range(rows):
        top, bottom = height * strip // rows, height * (strip + 1) // rows
        for tile in range(columns):
            left, right = width * tile // columns, width * (tile + 1) // columns
            high, wide = bottom - top, right - left
            along_x, along_y = streak_at(smear, (left + right) / 2, (top + bottom) / 2)
            corner = (pad + left - _RIM, pad + top - _RIM)
            _line_means(smooth, corner, along_x, along_y, sums[: high + 2 * _RIM], wide + 2 * _RIM)
            _less_flanks(sums, along_x, along_y, response[: high + 2], sizes, wide + 2)
            sigma = max(
                _robust_sigma(sizes, (high + 2) // 3, 0, wide), 0.02 * noise_map[strip, tile]
            )
            for j in range(high):
                for i in range(wide):
                    value = response[j + 1, i + 1]
                    if (
                        value > THRESHOLD_SIGMA * sigma
                        and count < len(table)
                        and _tops(response, i, j)
                    ):
                        table[count, PEAK_X], table[count, PEAK_Y] = left + i, top + j
                        table[count, PEAK_SCALE], table[count, PEAK_SNR] = 1.0, value / sigma
                        table[count, PEAK_NOISE] = noise_map[strip, tile]
                        count += 1
    return table[:count]


@inner_kernel
def _robust_sigma(sizes: Singles, rows: int, left: int, right: int) -> float:
    """From the mean of absolute values, cut again and again at 3.2 sigma to leave out the stars."""
    sigma = np.inf
    for _ in range(4):
        cut, total, count = np.float32(3.2 * sigma), np.float32(0.0), np.float32(1e-9)
        for row in range(rows):
            values = sizes[row, left:right]
            for x in range(len(values)):
                inside = np.float32(values[x] <= cut)
                total, count = total + inside * values[x], count + inside
        sigma = np.float64(total / count) / 0.794
    return sigma


@inner_kernel
def _line_means(
    smooth: Singles,
    corner: tuple[int, int],
    along_x: float,
    along_y: float,
    out: Singles,
    wide: int,
) -> None:
    """After the smoothing, every other pixel of the line says all that there is."""
    taps = max(2, round(math.hypot(along_x, along_y) / 2))
    out[:, :wide] = 0.0
    for tap in range(taps):
        share = (tap + 0.5) / taps - 0.5
        left, top = corner[0] + round(share * along_x), corner[1] + round(share * along_y)
        for j in range(len(out)):
            for i in range(wide):
                out[j, i] += smooth[np.uint64(top + j), np.uint64(left + i)] * np.float32(1 / taps)


@inner_kernel
def _less_flanks(
    means: Singles, along_x: float, along_y: float, out: Singles, sizes: Singles, wide: int
) -> None:
    """`out` keeps one pixel of the rim, and `sizes` gets every third row's absolute values."""
    length = math.hypot(along_x, along_y)
    dx, dy = (
        (0, _FLANK_PX)
        if length == 0.0
        else (round(-_FLANK_PX * along_y / length), round(_FLANK_PX * along_x / length))
    )
    x, y = _RIM - 1, _RIM - 1
    for j in range(len(out)):
        here, row = means[y + j, x:], out[j]
        left, right = means[y + j - dy, x - dx :], means[y + j + dy, x + dx :]
        far_left = means[y + j - 2 * dy, x - 2 * dx :]
        far_right = means[y + j + 2 * dy, x + 2 * dx :]
        for i in range(wide):
            row[i] = here[i] - np.float32(0.25) * (left[i] + right[i] + far_left[i] + far_right[i])
        if j % 3 == 0:
            for i in range(wide):
                sizes[j // 3, i] = abs(row[i])


@inner_kernel
def _tops(response: Singles, i: int, j: int) -> bool:
    for row in range(j, j + 3):
        for column in range(i, i + 3):
            if response[row, column] > response[j + 1, i + 1]:
                return False
    return True
