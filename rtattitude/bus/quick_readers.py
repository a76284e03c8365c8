"""Reads the usual gyro and stars packets straight from their msgpack bytes into arrays.

Between packets the processor's caches go cold, and then msgpack, pydantic and numpy together take
longer than the broker does. This reads only what it is sure of. Everything else, malformed or
merely unusual, is left to `GyroPacket` and `StarsPacket`, which remain the definitions.
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats, Ints
from rtattitude.bus.packets import (
    LEAST_SAMPLE_NS,
    MOST_FLUX,
    MOST_RATE_RAD_S,
    MOST_SIGMA_PX,
    VERSION,
)
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.estimation.clock import Readings
from rtattitude.finding.stars import ASSUMED_SIGMA_PX, FLUX, SIGMA, X, Y
from rtattitude.sky.observer import EARLIEST_NS, LATEST_NS

_MOST_ITEMS = 256
_FAILED = 2**62  # a place past the end of any payload, from which every read fails too

_FIXMAP, _FIXARRAY, _FIXSTR = 0x80, 0x90, 0xA0
_FLOAT32, _FLOAT64, _UINT8, _UINT64, _INT64, _ARRAY16 = 0xCA, 0xCB, 0xCC, 0xCF, 0xD3, 0xDC


def _code(key: bytes) -> tuple[int, int, int]:
    """A key of up to ten bytes as numbers: its length, its first five and the rest."""
    return len(key), int.from_bytes(key[:5]), int.from_bytes(key[5:])


_V, _SEQ, _T_NS, _RATES, _EXPOSURE = map(_code, b"v seq t_ns rate_rad_s exposure_s".split())
_X, _Y, _FLUX, _SIGMA = map(_code, b"x_px y_px flux sigma_px".split())


class GyroReader:
    def __init__(self, channels: int) -> None:
        self._t_ns = np.empty(_MOST_ITEMS, np.int64)
        self._rates = np.empty((_MOST_ITEMS, channels))

    def read(self, payload: bytes) -> Readings | None:
        """The arrays are overwritten by the next call."""
        count, seq = _read_gyro(payload, self._t_ns, self._rates)
        if count == 0:
            return None
        return Readings(None if seq < 0 else seq, self._t_ns[:count], self._rates[:count])


class OwnStars(NamedTuple):
    """The list of a camera that finds its own."""

    seq: int | None
    t_ns: int
    exposure_s: float
    table: Floats  # with the columns of a centroid table, in the packet's order


def read_own_stars(payload: bytes) -> OwnStars | None:
    table = np.empty((_MOST_ITEMS, 4))
    count, seq, t_ns, exposure_s = _read_stars(payload, table)
    return OwnStars(None if seq < 0 else seq, t_ns, exposure_s, table[:count]) if count else None


@inner_kernel
def _read_gyro(data: bytes, t_ns: Ints, rates: Floats) -> tuple[int, int]:
    """The number of samples, or zero; and seq, or -1."""
    keys, at = _map_length(data)
    version, seq, times, samples = -1, -1, 0, 0
    for _ in range(keys):
        key, at = _key(data, at)
        if key == _V:
            version, at = _whole(data, at)
        elif key == _SEQ:
            seq, at = _whole(data, at)
        elif key == _T_NS:
            times, at = _read_times(data, at, t_ns)
        elif key == _RATES:
            samples, at = _read_rates(data, at, rates)
        else:
            return 0, seq
    return (times if at == len(data) and version == VERSION and times == samples else 0), seq


@kernel
def _read_stars(data: bytes, table: Floats) -> tuple[int, int, int, float]:
    """The number of stars, or zero; seq, or -1; the time; and the exposure."""
    keys, at = _map_length(data)
    version, seq, t_ns, exposure_s, xs, ys, fluxes, sigmas = -1, -1, -1, -1.0, 0, 0, 0, -1
    table[:, SIGMA] = ASSUMED_SIGMA_PX
    for _ in range(keys):
        key, at = _key(data, at)
        if key == _V:
            version, at = _whole(data, at)
        elif key == _SEQ:
            seq, at = _whole(data, at)
        elif key == _T_NS:
            t_ns, at = _whole(data, at)
        elif key == _EXPOSURE:
            exposure_s, at = _number(data, at)
        elif key == _X:
            xs, at = _read_column(data, at, table[:, X], -MOST_FLUX, MOST_FLUX)
        elif key == _Y:
            ys, at = _read_column(data, at, table[:, Y], -MOST_FLUX, MOST_FLUX)
        elif key == _FLUX:
            fluxes, at = _read_column(data, at, table[:, FLUX], -MOST_FLUX, MOST_FLUX)
        elif key == _SIGMA:
            sigmas, at = _read_column(data, at, table[:, SIGMA], 0.0, MOST_SIGMA_PX)
        else:
            at = _FAILED
    is_whole = at == len(data) and version == VERSION and xs == ys == fluxes and sigmas in (-1, xs)
    is_sound = is_whole and 0 <= t_ns < LATEST_NS and 0 <= exposure_s < math.inf
    return (xs if is_sound else 0), seq, t_ns, exposure_s


@kernel
def _read_column(
    data: bytes, at: int, column: Floats, least: float, most: float
) -> tuple[int, int]:
    count, at = _array_length(data, at)
    for star in range(count):
        column[star], at = _number(data, at)
        if not least <= column[star] <= most:
            return 0, _FAILED
    return count, at


@kernel
def _map_length(data: bytes) -> tuple[int, int]:
    mark, at = _big_endian(data, 0, 1)
    return (mark - _FIXMAP, at) if _FIXMAP < mark < _FIXARRAY else (0, _FAILED)


@kernel
def _key(data: bytes, at: int) -> tuple[tuple[int, int, int], int]:
    mark, at = _big_endian(data, at, 1)
    length = mark - _FIXSTR
    if not 0 < length <= 10:
        return (0, 0, 0), _FAILED
    head, at = _big_endian(data, at, min(length, 5))
    tail, at = _big_endian(data, at, max(length - 5, 0))
    return (length, head, tail), at


@inner_kernel
def _read_times(data: bytes, at: int, t_ns: Ints) -> tuple[int, int]:
    count, at = _array_length(data, at)
    earlier = EARLIEST_NS
    for sample in range(count):
        t_ns[sample], at = _whole(data, at)
        if not earlier + LEAST_SAMPLE_NS <= t_ns[sample] < LATEST_NS:
            return 0, _FAILED
        earlier = t_ns[sample]
    return count, at


@inner_kernel
def _read_rates(data: bytes, at: int, rates: Floats) -> tuple[int, int]:
    count, at = _array_length(data, at)
    for sample in range(count):
        channels, at = _array_length(data, at)
        if channels != rates.shape[1]:
            return 0, _FAILED
        for channel in range(channels):
            rates[sample, channel], at = _number(data, at)
            if not math.fabs(rates[sample, channel]) <= MOST_RATE_RAD_S:
                return 0, _FAILED
    return count, at


@kernel
def _array_length(data: bytes, at: int) -> tuple[int, int]:
    mark, at = _big_endian(data, at, 1)
    if _FIXARRAY <= mark < _FIXSTR:
        return mark - _FIXARRAY, at
    length, at = _big_endian(data, at, 2)
    return (length, at) if mark == _ARRAY16 and length <= _MOST_ITEMS else (0, _FAILED)


@kernel
def _number(data: bytes, at: int) -> tuple[float, int]:
    mark, after = _big_endian(data, at, 1)
    if mark == _FLOAT64:
        bits, after = _big_endian(data, after, 8)
        return np.int64(bits).view(np.float64), after
    if mark == _FLOAT32:
        bits, after = _big_endian(data, after, 4)
        return np.float64(np.uint32(bits).view(np.float32)), after
    whole, after = _whole(data, at)
    return float(whole), after


@kernel
def _whole(data: bytes, at: int) -> tuple[int, int]:
    """From 0 to 2⁶³."""
    mark, at = _big_endian(data, at, 1)
    if mark < _FIXMAP:
        return mark, at
    if not (_UINT8 <= mark <= _UINT64 or mark == _INT64):
        return 0, _FAILED
    value, at = _big_endian(data, at, 1 << (mark & 3))
    return value, at if value >= 0 else _FAILED


@kernel
def _big_endian(data: bytes, at: int, size: int) -> tuple[int, int]:
    """The value and the next place. As the only read of the payload, it checks the bounds."""
    if at + size > len(data):
        return 0, _FAILED
    value = 0
    for place in range(at, at + size):
        value = value << 8 | data[place]
    return value, at + size
