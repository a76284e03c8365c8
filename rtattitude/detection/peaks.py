"""Finds the peaks that may be stars, at every size, in one sweep down the image.

Each level of a Gaussian pyramid (Burt and Adelson 1983) is smoothed with [1 2 1]/4 both ways. A
pixel's *response* is its smoothed value less the mean of four others, three pixels off along the
row and the column. That takes out the local background, however it slopes, with no map of it. The
noise is measured on the response itself, tile by tile, so it holds for banding, JPEG blocks and
foliage as it does for white noise, and no camera needs a threshold of its own.
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Singles
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection import sweep_rows as rows
from rtattitude.detection.frame_statistics import FrameStatistics
from rtattitude.detection.pixels import Pixels, counted_pixels
from rtattitude.detection.sweep_rows import REACH, RING_ROWS, Fit

THRESHOLD_SIGMA = 4.5

# The columns of a peak table.
PEAK_X, PEAK_Y, PEAK_SCALE, PEAK_SNR, PEAK_NOISE = range(5)

_TILE_WIDTH, _TILE_HEIGHT = 64, 32
_NOISE_ROW_STEP = 5  # odd, since banding often repeats every 2 or 4 rows
# The response to white pixel noise of 1, at each level.
_RESPONSE_NOISE = (0.4193, 0.1887, 0.0917, 0.0455)
_LEAST_LEVEL_SIDE = 24
_PIXELS_PER_PEAK = 64  # the room in the table; a sky never comes near it
# The sweep works in 16 bits. Noise of this many steps is far above their rounding, and leaves room
# for peaks a thousand times as high; brighter stars are found as plateaus.
_NOISE_STEPS = 64.0


class Peaks(NamedTuple):
    table: Singles  # strongest first; noise is per original pixel
    noise_maps: list[Singles]  # per level and tile, per original pixel


def find_peaks(pixels: Pixels, seen: FrameStatistics, coarse: bool = False) -> Peaks:
    """A `coarse` search skips the finest level: half the time, and the faintest sharp stars."""
    fit = _fit_to_16_bits(pixels, seen)
    table = np.empty((pixels.height * pixels.width // _PIXELS_PER_PEAK + 16, 5), np.float32)
    per_count, least_noise, count = fit.scale, pixels.least_noise, 0
    noise_maps: list[Singles] = []
    for level, noise_gain in enumerate(_RESPONSE_NOISE):
        if coarse and level == 0 and min(pixels.height, pixels.width) >= 8 * _LEAST_LEVEL_SIDE:
            pixels, fit = counted_pixels(rows.halved(pixels, fit)), rows.UNCHANGED
            continue
        found, noise_map, halved = _sweep(
            pixels, fit, 2.0**level, noise_gain * per_count, least_noise, table[count:]
        )
        count += found
        noise_maps += [noise_map] * (level + 1 - len(noise_maps))
        if min(halved.shape) < _LEAST_LEVEL_SIDE:
            break
        pixels, fit = counted_pixels(halved), rows.UNCHANGED
    return Peaks(table.take((-table[:count, PEAK_SNR]).argsort(), axis=0), noise_maps)


def _fit_to_16_bits(pixels: Pixels, seen: FrameStatistics) -> Fit:
    scale = min(_NOISE_STEPS / seen.noise, 30_000 / max(seen.brightest - seen.darkest, 1e-9))
    if pixels.f32.size:
        return Fit(seen.darkest - 15_000 / scale, scale)
    scale = 2.0 ** max(math.floor(math.log2(scale)), 0)
    return Fit(max(seen.darkest - 15_000 // scale, 0.0) if scale > 1 else 0.0, scale)


@kernel
def _sweep(
    pixels: Pixels, fit: Fit, scale: float, noise_gain: float, least_noise: float, table: Singles
) -> tuple[int, Singles, Array]:
    """Fill `table` with one level's peaks. Returns their count, a noise map and the next level."""
    height, width = pixels.height, pixels.width
    strips, tiles = max(1, round(height / _TILE_HEIGHT)), max(1, round(width / _TILE_WIDTH))
    noise_map = np.empty((strips, tiles), np.float32)
    halved = np.empty(((height + 1) // 2, (width + 1) // 2), np.uint16)
    room = rows.new_room(width)
    smooth = room.smooth
    sizes = rows.aligned_rows(RING_ROWS // _NOISE_ROW_STEP, width, 0)
    limit, sums = rows.aligned_rows(1, width, 0)[0, :width], np.empty((2, width), np.float32)
    words = rows.aligned_rows(1, width // 2 + 1, 0)[0].view(np.uint64)
    words[:] = 0
    flags = words.view(np.uint8)

    sigmas = np.zeros(tiles, np.float32)

    count, smoothed = 0, 0
    for strip in range(strips):
        top, bottom = height * strip // strips, height * (strip + 1) // strips
        upto = min(bottom + REACH, height)
        rows.smooth_rows(pixels, fit, smoothed, upto, room, halved)
        smoothed = upto

        sampled = 0
        for y in range(top + (bottom - top) % _NOISE_ROW_STEP // 2, bottom, _NOISE_ROW_STEP):
            rows.response_sizes(smooth, y, height, sizes[sampled, :width])
            sampled += 1
        rows.robust_sigmas(sizes[:sampled], limit, sums, sigmas)
        for tile in range(tiles):
            noise = max(sigmas[tile] / noise_gain, least_noise)
            noise_map[strip, tile] = noise
            threshold = min(THRESHOLD_SIGMA * noise_gain * noise + 0.5, 65_535.0)
            limit[width * tile // tiles : width * (tile + 1) // tiles] = max(int(threshold), 1)

        found = _note_peaks(smooth, top, bottom, height, limit, flags, words, table[count:])
        for peak in range(count, count + found):
            table[peak, PEAK_NOISE] = noise_map[
                strip, int(table[peak, PEAK_X] + 0.5) * tiles // width
            ]
            table[peak, PEAK_X] *= scale
            table[peak, PEAK_Y] *= scale
            table[peak, PEAK_SCALE] = scale
        count += found
    return count, noise_map, halved


@inner_kernel
def _note_peaks(
    smooth: Array,
    top: int,
    bottom: int,
    height: int,
    limit: Array,
    flags: Array,
    words: Array,
    table: Singles,
) -> int:
    """`words` is `flags` eight at a time, for a quick pass over the many that are zero."""
    count = 0
    for y in range(max(top, 1), min(bottom, height - 1)):
        rows.flag_responses(smooth, y, height, limit, flags)
        for block in range(len(words) // 8):
            raised = np.uint64(0)
            for word in range(8):
                raised |= words[np.uint64(8 * block + word)]
            if not raised:
                continue
            rows.keep_summits(
                smooth, y, 64 * block, flags[64 * block : min(64 * block + 64, len(limit))]
            )
            for word in range(8 * block, 8 * block + 8):
                for x in range(8 * word, 8 * word + 8 if words[word] else 0):
                    if flags[x] and count < len(table):
                        response = _compact_response(smooth, x, y, height)
                        table[count, PEAK_X], table[count, PEAK_Y] = x, y
                        table[count, PEAK_SNR] = THRESHOLD_SIGMA * response / limit[x]
                        count += response > 0.0
    return count


@inner_kernel
def _compact_response(smooth: Array, x: int, y: int, height: int) -> float:
    """The response, or zero on an edge or a bright row or column, which falls away only one way."""
    above, row, below = rows.rows_about(smooth, y, height)
    along = row[x + REACH] - (row[x] + row[x + 2 * REACH]) / 2
    down = row[x + REACH] - (above[x + REACH] + below[x + REACH]) / 2
    return (along + down) / 2 if min(along, down) > 0.2 * max(along, down) else 0.0


@inner_kernel
def noise_at(noise_map: Singles, pixels: Pixels, x_px: float, y_px: float) -> float:
    strips, tiles = noise_map.shape
    strip = min(max(int(y_px * strips / pixels.height), 0), strips - 1)
    return np.float64(noise_map[strip, min(max(int(x_px * tiles / pixels.width), 0), tiles - 1)])
