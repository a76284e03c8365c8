"""The sweep's loops over whole rows: all of the time that grows with the pixel count.

They work in 16 bits, where every step is one vector instruction on 8 to 32 pixels. `make bench`
checks that they do compile so.
"""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Singles
from rtattitude.compiled import inner_kernel, kernel, prefetch

REACH = 3  # from a pixel to the four that give its background
RING_ROWS = 64  # of smoothed rows: a power of two, above the tallest strip plus twice the reach
BLOCK = 64  # pixels of a row that are passed over together, if none is bright
_LINE = 32  # pixels in a cache line
# Rows are smoothed downward so many at a time. A vector can't be read across two fresh writes.
_AT_ONCE = 4


class Counts(NamedTuple):
    """An image in one of the two arrays. A count stands for (count - offset) × scale."""

    u8: Array
    u16: Array
    offset: int
    scale: int


@kernel
def size_of(counts: Counts) -> tuple[int, int]:
    return counts.u16.shape if counts.u16.size else counts.u8.shape


@kernel
def new_columns(width: int) -> Array:
    """Room for some rows that are smoothed downward, each padded by one."""
    return aligned_rows(_AT_ONCE, width + 2, 1)


@kernel
def new_ring(width: int) -> Array:
    """Room for the smoothed rows, each padded by the reach and to a whole block."""
    return aligned_rows(RING_ROWS, whole_blocks(width) + REACH, REACH)


@kernel
def whole_blocks(width: int) -> int:
    return -(-width // BLOCK) * BLOCK


@kernel
def aligned_rows(count: int, width: int, lead: int) -> Array:
    """Rows whose pixel `lead` starts a cache line. A vector across two lines is slower."""
    stride = -(-(lead + width) // _LINE) * _LINE
    flat = np.empty(count * stride + _LINE, np.uint16)
    start = -(np.int64(flat.ctypes.data) // 2 + lead) % _LINE
    return flat[start : start + count * stride].reshape((count, stride))


@inner_kernel
def smooth_rows(
    counts: Counts,
    start: int,
    end: int,
    columns: Array,
    ring: Array,
    halved: Array,
    kept: tuple[int, int],
) -> None:
    """Into the ring. Every other pixel also goes into `halved`, if its row there is `kept`."""
    width = size_of(counts)[1]
    for first in range(start, end, _AT_ONCE):
        count = min(_AT_ONCE, end - first)
        _smooth_down(counts, first, count, columns)
        for k in range(count):
            y, column = first + k, columns[k]
            out = ring[y % RING_ROWS]
            one_two_one(column, column[1:], column[2:], out[REACH : REACH + width])
            for x in range(REACH):
                out[x], out[width + REACH + x] = out[REACH], out[width + REACH - 1]
            if y % 2 == 0 and kept[0] <= y // 2 < kept[1]:
                every_other(out[REACH:], halved[y // 2])


@kernel
def halve(
    u8: Array, u16: Array, offset: int, scale: int, out: Array, bands: int, band: int
) -> None:
    """One band of the next level, and nothing else."""
    counts = Counts(u8, u16, offset, scale)
    start, end = len(out) * band // bands, len(out) * (band + 1) // bands
    width = size_of(counts)[1]
    _halve(counts, start, end, new_columns(width), aligned_rows(1, width + 1, 0)[0], out)


@inner_kernel
def _halve(counts: Counts, start: int, end: int, columns: Array, smooth: Array, out: Array) -> None:
    width = size_of(counts)[1]
    for y in range(start, end):
        _smooth_down(counts, 2 * y, 1, columns)
        _ask_for_row(counts, 2 * y + 2)
        one_two_one(columns[0], columns[0, 1:], columns[0, 2:], smooth[:width])
        _ask_for_row(counts, 2 * y + 3)
        every_other(smooth, out[y])


@inner_kernel
def _smooth_down(counts: Counts, first: int, count: int, columns: Array) -> None:
    (height, width), u8, u16 = size_of(counts), counts.u8, counts.u16
    offset, scale = np.uint16(counts.offset), np.uint16(counts.scale)
    for k in range(count):
        y, column = first + k, columns[k]
        above, below, out = max(y - 1, 0), min(y + 1, height - 1), column[1 : width + 1]
        if u8.size:
            scaled_one_two_one(u8[above], u8[y], u8[below], offset, scale, out)
        elif offset or scale > 1:
            scaled_one_two_one(u16[above], u16[y], u16[below], offset, scale, out)
        else:
            one_two_one(u16[above], u16[y], u16[below], out)
        column[0], column[width + 1] = column[1], column[width]


@inner_kernel
def _ask_for_row(counts: Counts, y: int) -> None:
    """It then comes from memory while those before it are worked on."""
    row_bytes = size_of(counts)[1] * (1 if counts.u8.size else 2)
    for place in range(y * row_bytes, (y + 1) * row_bytes, 2 * _LINE):
        if counts.u8.size:
            prefetch(counts.u8, place)
        else:
            prefetch(counts.u16, place)


@kernel
def _mean(a: np.uint16, b: np.uint16) -> np.uint16:
    return np.uint16((np.uint64(a) + np.uint64(b) + np.uint64(1)) >> np.uint64(1))


@kernel
def _scaled(count: np.uint16, offset: np.uint16, most: np.uint16, scale: np.uint16) -> np.uint16:
    return np.uint16(min(np.uint16(max(np.uint16(count), offset) - offset), most) * scale)


@inner_kernel
def one_two_one(before: Array, middle: Array, after: Array, out: Array) -> None:
    for x in range(len(out)):
        out[x] = _mean(_mean(before[x], after[x]), middle[x])


@inner_kernel
def scaled_one_two_one(
    before: Array, middle: Array, after: Array, offset: np.uint16, scale: np.uint16, out: Array
) -> None:
    most = np.uint16(65_535 // scale)
    for x in range(len(out)):
        ends = _mean(
            _scaled(before[x], offset, most, scale), _scaled(after[x], offset, most, scale)
        )
        out[x] = _mean(ends, _scaled(middle[x], offset, most, scale))


@inner_kernel
def every_other(row: Array, out: Array) -> None:
    """The low half of each little-endian pair, which vectorises as a stride of two does not."""
    pairs = row[: 2 * len(out)].view(np.uint32)
    for x in range(len(out)):
        out[x] = pairs[x]


@inner_kernel
def as_counts(image: Singles, offset: np.float32, scale: np.float32, out: Array) -> None:
    """Of a flat image."""
    for x in range(len(out)):
        value = (image[x] - offset) * scale
        out[x] = np.int32(min(max(value, np.float32(0.0)), np.float32(65_535.0)))


@inner_kernel
def rows_about(smooth: Array, y: int, height: int) -> tuple[Array, Array, Array]:
    above, below = max(y - REACH, 0), min(y + REACH, height - 1)
    return smooth[above % RING_ROWS], smooth[y % RING_ROWS], smooth[below % RING_ROWS]


@inner_kernel
def _background(above: Array, row: Array, below: Array, x: int) -> np.uint16:
    return _mean(_mean(row[x], row[x + 2 * REACH]), _mean(above[x + REACH], below[x + REACH]))


@inner_kernel
def response_sizes(smooth: Array, y: int, height: int, out: Array) -> None:
    above, row, below = rows_about(smooth, y, height)
    for x in range(len(out)):
        here, around = row[x + REACH], _background(above, row, below, x)
        out[x] = max(here, around) - min(here, around)


@inner_kernel
def _is_bright(above: Array, row: Array, below: Array, limit: Array, x: int) -> bool:
    around = _background(above, row, below, x)
    return np.uint16(max(row[x + REACH], around) - around) > limit[x]


@inner_kernel
def any_bright(above: Array, row: Array, below: Array, limit: Array) -> bool:
    """Whether a response is over its limit, in the block at which these begin."""
    is_found = False
    for x in range(BLOCK):
        is_found |= _is_bright(above, row, below, limit, x)
    return is_found


@inner_kernel
def flag_summits(smooth: Array, y: int, height: int, left: int, limit: Array, flags: Array) -> None:
    """Those of a block that are bright, and below no neighbour.

    Ties go to the first, so a saturated plateau still has one.
    """
    above, row, below = rows_about(smooth, y, height)
    above, row, below, limit = above[left:], row[left:], below[left:], limit[left:]
    up = smooth[(y - 1) % RING_ROWS, left + REACH - 1 :]
    down, own = smooth[(y + 1) % RING_ROWS, left + REACH - 1 :], row[REACH - 1 :]
    for x in range(BLOCK):
        before = max(max(up[x], up[x + 1]), max(up[x + 2], own[x]))
        after = max(max(own[x + 2], down[x]), max(down[x + 1], down[x + 2]))
        is_summit = (before < own[x + 1]) & (own[x + 1] >= after)
        flags[x] = is_summit & _is_bright(above, row, below, limit, x)


@inner_kernel
def robust_sigmas(sizes: Array, cut: Array, sums: Singles, sigmas: Singles) -> None:
    """Per tile, from the mean of absolute values, cut again and again to leave out the stars.

    `sigmas` comes in as a guess, from the strip above. `cut` and `sums` are room for a value, and
    for a total and a count, in each column.
    """
    width, tiles = len(cut), len(sigmas)
    for attempt in range(6):
        for tile in range(tiles):
            cut[width * tile // tiles : width * (tile + 1) // tiles] = min(
                3.2 * sigmas[tile] + 0.5, 65_535
            )
        sums[0, :], sums[1, :] = 0.0, 0.0
        for row in range(len(sizes)):
            add_within(sizes[row], cut, sums[0], sums[1])
        is_settled = True
        for tile in range(tiles):
            left, right = width * tile // tiles, width * (tile + 1) // tiles
            kept = _total(sums[1, left:right])
            # Of a normal distribution cut at 3.2 sigma, the mean size is 0.794 sigma.
            sigma: float = np.float64(_total(sums[0, left:right])) / (kept + 1e-9) / 0.794
            if attempt == 0 and kept < 0.8 * len(sizes) * (right - left):
                sigma = np.inf  # the guess was too low: start again from above
            is_settled &= 0.7 * sigmas[tile] <= sigma <= 1.3 * sigmas[tile]
            sigmas[tile] = sigma
        if is_settled:
            break


@inner_kernel
def add_within(sizes: Array, cut: Array, totals: Singles, counts: Singles) -> None:
    for x in range(len(cut)):
        inside = np.float32(sizes[x] <= cut[x])
        totals[x] += inside * np.float32(sizes[x])
        counts[x] += inside


@inner_kernel
def _total(values: Singles) -> np.float32:
    total = np.float32(0.0)
    for x in range(len(values)):
        total += values[x]
    return total
