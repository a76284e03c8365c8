"""The sweep's loops over whole rows: all of the time that grows with the pixel count.

They work in 16 bits, where every step is one vector instruction on 8 to 32 pixels. `make bench`
checks that they do compile so.
"""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Singles
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.pixels import Pixels

REACH = 3  # from a pixel to the four that give its background
RING_ROWS = 64  # of smoothed rows: a power of two, above the tallest strip plus twice the reach
_LINE = 32  # pixels in a cache line


class Fit(NamedTuple):
    """A count becomes (count - offset) × scale. For whole counts, both are whole."""

    offset: float
    scale: float


UNCHANGED = Fit(0.0, 1.0)


class Room(NamedTuple):
    raw: Array  # the last three rows read
    column: Array  # those smoothed downward, padded by one
    smooth: Array  # the ring, padded by the reach
    pairs: Array  # the ring's pixels, two at a time


@kernel
def new_room(width: int) -> Room:
    smooth = aligned_rows(RING_ROWS + 1, width + REACH, REACH)
    past_padding = smooth.reshape(smooth.size)[REACH : REACH + RING_ROWS * smooth.shape[1]]
    pairs = past_padding.view(np.uint32).reshape((RING_ROWS, smooth.shape[1] // 2))
    return Room(aligned_rows(3, width, 0), aligned_rows(1, width + 1, 1)[0], smooth, pairs)


@kernel
def aligned_rows(count: int, width: int, lead: int) -> Array:
    """Rows whose pixel `lead` starts a cache line. A vector across two lines is slower."""
    stride = -(-(lead + width) // _LINE) * _LINE
    flat = np.empty(count * stride + _LINE, np.uint16)
    start = -(np.int64(flat.ctypes.data) // 2 + lead) % _LINE
    return flat[start : start + count * stride].reshape((count, stride))


@inner_kernel
def smooth_rows(pixels: Pixels, fit: Fit, start: int, end: int, room: Room, halved: Array) -> None:
    """Into the ring, and every other pixel into `halved`. Rows must come in order."""
    for y in range(start, end):
        _take_row(pixels, fit, y, room)
        _smooth_row(pixels.width, y, room, room.smooth[y % RING_ROWS])
        if y % 2 == 0:
            first_of_each(room.pairs[y % RING_ROWS], halved[y // 2])


@kernel
def halved(pixels: Pixels, fit: Fit) -> Array:
    """The next level alone."""
    room = new_room(pixels.width)
    out = np.empty(((pixels.height + 1) // 2, (pixels.width + 1) // 2), np.uint16)
    _halve(pixels, fit, room, out)
    return out


@inner_kernel
def _halve(pixels: Pixels, fit: Fit, room: Room, out: Array) -> None:
    for y in range(pixels.height):
        _take_row(pixels, fit, y, room)
        if y % 2 == 0:
            _smooth_row(pixels.width, y, room, room.smooth[0])
            first_of_each(room.pairs[0], out[y // 2])


@inner_kernel
def _take_row(pixels: Pixels, fit: Fit, y: int, room: Room) -> None:
    """Have the rows about `y` in `room.raw`, given those about the row before."""
    if y == 0:
        _read_fitted(pixels, fit, 0, room.raw[0, : pixels.width])
        _read_fitted(pixels, fit, 0, room.raw[2, : pixels.width])
    _read_fitted(pixels, fit, min(y + 1, pixels.height - 1), room.raw[(y + 1) % 3, : pixels.width])


@inner_kernel
def _smooth_row(width: int, y: int, room: Room, out: Array) -> None:
    raw, column = room.raw, room.column
    one_two_one(raw[(y + 2) % 3], raw[y % 3], raw[(y + 1) % 3], column[1 : width + 1])
    column[0], column[width + 1] = column[1], column[width]
    one_two_one(column, column[1:], column[2:], out[REACH : REACH + width])
    for x in range(REACH):
        out[x], out[width + REACH + x] = out[REACH], out[width + REACH - 1]


@inner_kernel
def _read_fitted(pixels: Pixels, fit: Fit, y: int, out: Array) -> None:
    if pixels.f32.size:
        fit_floats(pixels.f32[y], np.float32(fit.offset), np.float32(fit.scale), out)
    elif pixels.u16.size:
        fit_counts(pixels.u16[y], np.uint16(fit.offset), np.uint16(fit.scale), out)
    else:
        fit_counts(pixels.u8[y], np.uint16(fit.offset), np.uint16(fit.scale), out)


@inner_kernel
def fit_counts(row: Array, offset: np.uint16, scale: np.uint16, out: Array) -> None:
    most = np.uint16(65_535 // scale)
    for x in range(len(out)):
        out[x] = min(np.uint16(max(np.uint16(row[x]), offset) - offset), most) * scale


@inner_kernel
def fit_floats(row: Singles, offset: np.float32, scale: np.float32, out: Array) -> None:
    for x in range(len(out)):
        value = (row[x] - offset) * scale
        out[x] = np.int32(min(max(value, np.float32(0.0)), np.float32(65_535.0)))


@kernel
def _mean(a: np.uint16, b: np.uint16) -> np.uint16:
    return np.uint16((np.uint64(a) + np.uint64(b) + np.uint64(1)) >> np.uint64(1))


@inner_kernel
def one_two_one(before: Array, middle: Array, after: Array, out: Array) -> None:
    for x in range(len(out)):
        out[x] = _mean(_mean(before[x], after[x]), middle[x])


@inner_kernel
def first_of_each(pairs: Array, out: Array) -> None:
    for x in range(len(out)):
        out[x] = pairs[x]  # its low half: all that numba runs on is little-endian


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
def flag_responses(smooth: Array, y: int, height: int, limit: Array, flags: Array) -> None:
    above, row, below = rows_about(smooth, y, height)
    for x in range(len(limit)):
        around = _background(above, row, below, x)
        flags[x] = np.uint16(max(row[x + REACH], around) - around) > limit[x]


@inner_kernel
def keep_summits(smooth: Array, y: int, left: int, flags: Array) -> None:
    """Those below no neighbour. Ties go to the first, so a saturated plateau still has one."""
    start = left + REACH - 1
    up = smooth[(y - 1) % RING_ROWS, start:]
    row = smooth[y % RING_ROWS, start:]
    down = smooth[(y + 1) % RING_ROWS, start:]
    for x in range(len(flags)):
        before = max(max(up[x], up[x + 1]), max(up[x + 2], row[x]))
        after = max(max(row[x + 2], down[x]), max(down[x + 1], down[x + 2]))
        flags[x] &= (before < row[x + 1]) & (row[x + 1] >= after)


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
