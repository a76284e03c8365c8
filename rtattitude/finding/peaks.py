"""Finds the peaks that may be stars, at every size, in one sweep down the image.

Each level of a Gaussian pyramid (Burt and Adelson 1983) is smoothed with [1 2 1]/4 both ways. A
pixel's *response* is its smoothed value less the mean of four others, three pixels off along the
row and the column. That takes out the local background, however it slopes, with no map of it. The
noise is measured on the response itself, tile by tile, so it holds for banding, JPEG blocks and
foliage as it does for white noise, and no camera needs a threshold of its own.
"""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Singles
from rtattitude.compiled import simd_kernel
from rtattitude.finding.pixels import Pixels, float_pixels, read_row

TILE_WIDTH, TILE_HEIGHT = 64, 32
THRESHOLD_SIGMA = 4.5

# The columns of a peak table.
PEAK_X, PEAK_Y, PEAK_SCALE, PEAK_SNR, PEAK_NOISE = range(5)

_REACH = 3
_RING_ROWS = 64  # a power of two, above TILE_HEIGHT + 2 * _REACH
_NOISE_ROW_STEP = 3  # odd, since banding often repeats every 2 or 4 rows
# The response to white pixel noise of 1, at each level.
_RESPONSE_NOISE = (0.4193, 0.1887, 0.0917, 0.0455)
_LEAST_LEVEL_SIDE = 24
_PIXELS_PER_PEAK = 64  # the room in the table; a sky never comes near it


class Peaks(NamedTuple):
    table: Singles  # strongest first; noise is per original pixel
    noise_maps: list[Singles]  # per level and tile, per original pixel


def find_peaks(pixels: Pixels) -> Peaks:
    tables, noise_maps = [], []
    for level, noise_gain in enumerate(_RESPONSE_NOISE):
        table, noise_map, halved = _sweep(pixels, float(2**level), noise_gain)
        tables.append(table)
        noise_maps.append(noise_map)
        if min(halved.shape) < _LEAST_LEVEL_SIDE:
            break
        pixels = float_pixels(halved, pixels.least_noise)
    table = np.concatenate(tables)
    return Peaks(table.take((-table[:, PEAK_SNR]).argsort(), axis=0), noise_maps)


@simd_kernel
def _sweep(pixels: Pixels, scale: float, noise_gain: float) -> tuple[Singles, Singles, Singles]:
    """One level's peaks and noise map, and the next level's image."""
    height, width = pixels.height, pixels.width
    tiles = (max(1, round(height / TILE_HEIGHT)), max(1, round(width / TILE_WIDTH)))
    noise_map = np.empty(tiles, np.float32)
    halved = np.empty(((height + 1) // 2, (width + 1) // 2), np.float32)
    table = np.empty((height * width // _PIXELS_PER_PEAK + 16, 5), np.float32)
    raw = np.empty((4, width + 2), np.float32)
    smooth = np.empty((_RING_ROWS, width + 2 * _REACH), np.float32)
    samples = np.empty((TILE_HEIGHT, width), np.float32)
    limit = np.empty(width, np.float32)
    flags = np.zeros(-(-width // 8) * 8, np.uint8)
    flag_words = flags.view(np.uint64)

    count, smoothed = 0, 0
    for strip in range(tiles[0]):
        top, bottom = height * strip // tiles[0], height * (strip + 1) // tiles[0]
        while smoothed < min(bottom + _REACH, height):
            _smooth_row(pixels, smoothed, raw, smooth[smoothed % _RING_ROWS])
            if smoothed % 2 == 0:
                _every_other(smooth[smoothed % _RING_ROWS], halved[smoothed // 2])
            smoothed += 1

        rows = 0
        for y in range(top, bottom, _NOISE_ROW_STEP):
            _absolute_responses(smooth, y, height, samples[rows])
            rows += 1
        for tile in range(tiles[1]):
            left, right = width * tile // tiles[1], width * (tile + 1) // tiles[1]
            noise = max(_robust_sigma(samples, rows, left, right) / noise_gain, pixels.least_noise)
            noise_map[strip, tile] = noise
            limit[left:right] = THRESHOLD_SIGMA * noise_gain * noise

        for y in range(max(top, 1), min(bottom, height - 1)):
            _flag_responses(smooth, y, height, limit, flags)
            for word in range(len(flag_words)):
                if flag_words[word] == 0:
                    continue
                for x in range(8 * word, 8 * word + 8):
                    if flags[x] and count < len(table) and _is_summit(smooth, x, y):
                        sigma = limit[x] / THRESHOLD_SIGMA
                        table[count, PEAK_X], table[count, PEAK_Y] = x * scale, y * scale
                        table[count, PEAK_SCALE] = scale
                        table[count, PEAK_SNR] = _compact_response(smooth, x, y, height) / sigma
                        table[count, PEAK_NOISE] = sigma / noise_gain
                        count += table[count, PEAK_SNR] > 0.0
    return table[:count], noise_map, halved


@simd_kernel
def _smooth_row(pixels: Pixels, y: int, raw: Singles, out: Singles) -> None:
    """Rows must come in order: the first three of `raw` keep the last ones read."""
    width = pixels.width
    if y == 0:
        read_row(pixels, 0, 0, raw[0, :width])
        read_row(pixels, 0, 0, raw[2, :width])
    above, middle, below = raw[(y + 2) % 3], raw[y % 3], raw[(y + 1) % 3]
    read_row(pixels, min(y + 1, pixels.height - 1), 0, below[:width])
    column = raw[3]
    for x in range(width):
        column[x + 1] = above[x] + middle[x] + middle[x] + below[x]
    column[0], column[width + 1] = column[1], column[width]
    for x in range(width):
        total = column[x] + column[x + 1] + column[x + 1] + column[x + 2]
        out[x + _REACH] = total * np.float32(1 / 16)
    for x in range(_REACH):
        out[x], out[width + _REACH + x] = out[_REACH], out[width + _REACH - 1]


@simd_kernel
def _every_other(row: Singles, out: Singles) -> None:
    for x in range(len(out)):
        out[x] = row[2 * x + _REACH]


@simd_kernel
def _rows_about(smooth: Singles, y: int, height: int) -> tuple[Singles, Singles, Singles]:
    above, below = max(y - _REACH, 0), min(y + _REACH, height - 1)
    return smooth[above % _RING_ROWS], smooth[y % _RING_ROWS], smooth[below % _RING_ROWS]


@simd_kernel
def _response(above: Singles, row: Singles, below: Singles, x: int) -> np.float32:
    around = row[x] + row[x + 2 * _REACH] + above[x + _REACH] + below[x + _REACH]
    return row[x + _REACH] - np.float32(0.25) * around


@simd_kernel
def _absolute_responses(smooth: Singles, y: int, height: int, out: Singles) -> None:
    above, row, below = _rows_about(smooth, y, height)
    for x in range(len(out)):
        out[x] = abs(_response(above, row, below, x))


@simd_kernel
def _flag_responses(smooth: Singles, y: int, height: int, limit: Singles, flags: Array) -> None:
    above, row, below = _rows_about(smooth, y, height)
    for x in range(len(limit)):
        flags[x] = _response(above, row, below, x) > limit[x]


@simd_kernel
def _robust_sigma(samples: Singles, rows: int, left: int, right: int) -> float:
    """From the mean of absolute values, cut again and again at 3.2 sigma to leave out stars."""
    cut, mean = np.float32(1e30), np.float32(0.0)
    for _ in range(6):
        total, kept = np.float32(0.0), np.float32(1e-9)
        for j in range(rows):
            for i in range(right - left):
                value = samples[j, np.uint64(left + i)]
                total += value if value <= cut else np.float32(0.0)
                kept += np.float32(1.0) if value <= cut else np.float32(0.0)
        before, mean = mean, total / kept
        if abs(mean - before) <= 0.1 * mean:
            break
        cut = np.float32(4.0) * mean
    return np.float64(mean) / 0.794


@simd_kernel
def _is_summit(smooth: Singles, x: int, y: int) -> bool:
    """Not below any neighbour; ties go to the first, so a saturated plateau still has one."""
    x += _REACH
    up, here, down = (y - 1) % _RING_ROWS, y % _RING_ROWS, (y + 1) % _RING_ROWS
    before = max(smooth[up, x - 1], smooth[up, x], smooth[up, x + 1], smooth[here, x - 1])
    after = max(smooth[here, x + 1], smooth[down, x - 1], smooth[down, x], smooth[down, x + 1])
    return before < smooth[here, x] >= after


@simd_kernel
def _compact_response(smooth: Singles, x: int, y: int, height: int) -> float:
    """The response, or zero on an edge or a bright row or column, which falls away only one way."""
    above, row, below = _rows_about(smooth, y, height)
    along = row[x + _REACH] - (row[x] + row[x + 2 * _REACH]) / 2
    down = row[x + _REACH] - (above[x + _REACH] + below[x + _REACH]) / 2
    return (along + down) / 2 if min(along, down) > 0.2 * max(along, down) else 0.0
