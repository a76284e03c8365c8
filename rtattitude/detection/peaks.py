"""Finds the peaks that may be stars, at every size, in one sweep down the image.

Each level of a Gaussian pyramid (Burt and Adelson 1983) is smoothed with [1 2 1]/4 both ways. A
pixel's *response* is its smoothed value less the mean of four others, three pixels off along the
row and the column. That takes out the local background, however it slopes, with no map of it. The
noise is measured on the response itself, tile by tile, so it holds for banding, JPEG blocks and
foliage as it does for white noise, and no camera needs a threshold of its own.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Ints, Singles, frozen
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection import sweep_rows as rows
from rtattitude.detection.frame_statistics import FrameStatistics
from rtattitude.detection.pixels import NO_U8, Pixels
from rtattitude.detection.sweep_rows import BLOCK, REACH, RING_ROWS, Counts
from rtattitude.threads import side_by_side

THRESHOLD_SIGMA = 4.5

# The columns of a peak table.
PEAK_X, PEAK_Y, PEAK_SCALE, PEAK_SNR, PEAK_NOISE = range(5)

_TILE_WIDTH, _TILE_HEIGHT = 64, 32
_NOISE_ROW_STEP = 5  # odd, since banding often repeats every 2 or 4 rows
# The response to white pixel noise of 1, at each level.
_RESPONSE_NOISE = (0.4193, 0.1887, 0.0917, 0.0455)
ALL_LEVELS = range(len(_RESPONSE_NOISE))
_LEAST_LEVEL_SIDE = 24
_LEAST_BANDED_PIXELS, _BANDS = 3_000_000, 8
_PIXELS_PER_PEAK = 64  # the room in the table; a sky never comes near it
# The sweep works in 16 bits. Noise of this many steps is far above their rounding, and leaves room
# for peaks a thousand times as high; brighter stars are found as plateaus.
_NOISE_STEPS = 64.0


class Peaks(NamedTuple):
    table: Singles  # strongest first; noise is per original pixel
    noise_maps: list[Singles]  # per level and tile, per original pixel


def find_peaks(
    pixels: Pixels, seen: FrameStatistics, levels: range = ALL_LEVELS, threads: int = 1
) -> Peaks:
    """At those `levels` of the pyramid, as far as the image is large enough to have them.

    A large image is swept in bands, and `threads` only says how many of those go at once.
    """
    if min(pixels.height, pixels.width) < 8 * _LEAST_LEVEL_SIDE:
        levels = ALL_LEVELS
    (counts, per_count), height, width = _in_16_bits(pixels, seen), pixels.height, pixels.width
    bands = 1 if height * width < _LEAST_BANDED_PIXELS else _BANDS
    room = height * width // 4**levels.start // bands // _PIXELS_PER_PEAK + 16
    tables, found = np.empty((bands, room, 5), np.float32), np.zeros(bands, np.int64)
    noise_maps: list[Singles] = []
    for level in range(levels.stop):
        shape = max(1, round(height / _TILE_HEIGHT)), max(1, round(width / _TILE_WIDTH))
        height, width = (height + 1) // 2, (width + 1) // 2
        is_last = level == levels[-1] or min(height, width) < _LEAST_LEVEL_SIDE
        halved = np.empty((0 if is_last else height, width), np.uint16)
        if level in levels:
            noise_maps += [np.empty(shape, np.float32)] * (level + 1 - len(noise_maps))
            noise = 2.0**level, _RESPONSE_NOISE[level] * per_count, pixels.least_noise
            work = partial(_sweep, *counts, *noise, noise_maps[-1], halved, tables, found)
        else:
            work = partial(rows.halve, *counts, halved, bands)
        side_by_side(work, bands, threads)
        if is_last:
            break
        halved.flags.writeable = False
        counts = NO_U8, halved, 0, 1
    parts = [tables[band, :count] for band, count in enumerate(found.tolist())]
    table = parts[0] if bands == 1 else np.concatenate(parts)
    return Peaks(table.take((-table[:, PEAK_SNR]).argsort(), axis=0), noise_maps)


def _in_16_bits(
    pixels: Pixels, seen: FrameStatistics
) -> tuple[tuple[Array, Array, int, int], float]:
    """The fields of a `Counts`, and how many of its steps there are to one of the image's."""
    scale = min(_NOISE_STEPS / seen.noise, 30_000 / max(seen.brightest - seen.darkest, 1e-9))
    if pixels.f32.size:
        counts, offset = np.empty(pixels.f32.shape, np.uint16), seen.darkest - 15_000 / scale
        rows.as_counts(pixels.f32.ravel(), np.float32(offset), np.float32(scale), counts.ravel())
        return (NO_U8, frozen(counts), 0, 1), scale
    whole = 2 ** max(math.floor(math.log2(scale)), 0)
    offset = max(int(seen.darkest) - 15_000 // whole, 0) if whole > 1 else 0
    return (pixels.u8, pixels.u16, offset, whole), whole


@kernel
def _sweep(
    u8: Array,
    u16: Array,
    offset: int,
    whole: int,
    scale: float,
    noise_gain: float,
    least_noise: float,
    noise_map: Singles,
    halved: Array,
    tables: Singles,
    found: Ints,
    band: int,
) -> None:
    """One band of one level. It fills in its part of the noise map and of the next level, and adds
    its peaks to its table. The arguments are plain, since named tuples are slow to pass in."""
    counts, table, count = Counts(u8, u16, offset, whole), tables[band], found[band]
    (height, width), (strips, tiles) = rows.size_of(counts), noise_map.shape
    columns, smooth = rows.new_columns(width), rows.new_ring(width)
    sizes = rows.aligned_rows(RING_ROWS // _NOISE_ROW_STEP, width, 0)
    limits = rows.aligned_rows(1, rows.whole_blocks(width), 0)[0]
    limits[width:] = 65_535  # beyond the edge, nothing is bright
    limit, sums = limits[:width], np.empty((2, width), np.float32)
    words, sigmas = np.empty(BLOCK // 8, np.uint64), np.zeros(tiles, np.float32)
    flags = words.view(np.uint8)

    first, stop = strips * band // len(found), strips * (band + 1) // len(found)
    kept = (height * first // strips + 1) // 2, min((height * stop // strips + 1) // 2, len(halved))
    smoothed = max(height * first // strips - REACH, 0)
    for strip in range(first, stop):
        top, bottom = height * strip // strips, height * (strip + 1) // strips
        upto = min(bottom + REACH, height)
        rows.smooth_rows(counts, smoothed, upto, columns, smooth, halved, kept)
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

        new = _note_peaks(smooth, top, bottom, height, width, limits, flags, words, table[count:])
        for peak in range(count, count + new):
            table[peak, PEAK_NOISE] = noise_map[
                strip, int(table[peak, PEAK_X] + 0.5) * tiles // width
            ]
            table[peak, PEAK_X] *= scale
            table[peak, PEAK_Y] *= scale
            table[peak, PEAK_SCALE] = scale
        count += new
    found[band] = count


@inner_kernel
def _note_peaks(
    smooth: Array,
    top: int,
    bottom: int,
    height: int,
    width: int,
    limit: Array,
    flags: Array,
    words: Array,
    table: Singles,
) -> int:
    """`words` is `flags` eight at a time, for a quick pass over the many that are zero."""
    count = 0
    for y in range(max(top, 1), min(bottom, height - 1)):
        above, row, below = rows.rows_about(smooth, y, height)
        for left in range(0, width, BLOCK):
            if not rows.any_bright(above[left:], row[left:], below[left:], limit[left:]):
                continue
            rows.flag_summits(smooth, y, height, left, limit, flags)
            for word in range(len(words)):
                for x in range(left + 8 * word, left + 8 * word + 8 if words[word] else 0):
                    if flags[x - left] and count < len(table):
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
