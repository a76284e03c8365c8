"""Reads the usual gyro and stars packets straight from their msgpack bytes into arrays.

Between packets the processor's caches go cold, and then msgpack, pydantic and numpy together take
longer than the broker does. This reads only what it is sure of. Everything else, malformed or
merely unusual, is left to `GyroPacket` and `StarsPacket`, which remain the definitions.
"""

import math

import numpy as np

from rtattitude.arrays import Floats, Ints
from rtattitude.bus.packets import (
    MOST_FLUX,
    MOST_RATE_RAD_S,
    MOST_SIGMA_PX,
    VERSION,
    StarsPacket,
)
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.stars import ASSUMED_SIGMA_PX, FLUX, SIGMA, X, Y
from rtattitude.sensors.gyro.clock import Readings
from rtattitude.sky.observer import EARLIEST_NS, LATEST_NS

MOST_ITEMS = 256
_FAILED = 2**62  # a place past the end of any payload, from which every read fails too

_FIXMAP, _FIXARRAY, _FIXSTR, _FALSE, _TRUE, _NEGATIVE = 0x80, 0x90, 0xA0, 0xC2, 0xC3, 0xE0
_FLOAT32, _FLOAT64, _UINT8, _INT8, _INT64, _ARRAY16 = 0xCA, 0xCB, 0xCC, 0xD0, 0xD3, 0xDC


def _code(key: bytes) -> tuple[int, int, int]:
    """A key of up to fourteen bytes as numbers: its length, its first seven and the rest."""
    return len(key), int.from_bytes(key[:7]), int.from_bytes(key[7:])


_V, _SEQ, _T_NS, _RATES, _COUNTS = map(_code, b"v seq t_ns rate_rad_s counts".split())
_EXPOSURE, _X, _Y, _FLUX, _SIGMA = map(_code, b"exposure_s x_px y_px flux sigma_px".split())
_CHI2, _MAGNITUDE, _SEARCHED = map(_code, b"chi2 magnitude searched_px2".split())
_TEMPERATURE = _code(b"temperature_c")
_GUIDED, _STACKED, _FRAME_SEQ, _COPIED = map(_code, b"guided stacked frame_seq copied".split())

# Of a star list, in the order of `StarsPacket`'s fields of these names. What is absent is -1.
Head = tuple[int, int, float, float, int, int, int, int]
HEAD = ("seq", "t_ns", "exposure_s", "searched_px2", "guided", "stacked", "frame_seq", "copied")
_NO_STARS = dict.fromkeys(("x_px", "y_px", "flux"), ())


class GyroReader:
    def __init__(self, channels: int) -> None:
        self._t_ns = np.empty(MOST_ITEMS, np.int64)
        self._rates = np.empty((MOST_ITEMS, channels))
        self._counts = self._rates.view(np.int64)

    def read(self, payload: bytes) -> Readings | None:
        """The arrays are overwritten by the next call."""
        count, seq, is_counted, read_c = read_gyro(payload, self._t_ns, self._rates, self._counts)
        if count == 0:
            return None
        values = self._counts if is_counted else self._rates
        temperature_c = read_c if math.isfinite(read_c) else None
        return Readings(
            None if seq < 0 else seq, self._t_ns[:count], values[:count], False, temperature_c
        )


def read_star_list(payload: bytes) -> tuple[StarsPacket, Floats] | None:
    """A packet with empty lists, and the columns of a centroid table in the packet's order."""
    table = np.empty((MOST_ITEMS, 4))
    count, head, temperature_c = read_stars(payload, table)
    if count < 0:
        return None
    fields = {key: value for key, value in zip(HEAD, head, strict=True) if value >= 0}
    if not math.isnan(temperature_c):
        fields["temperature_c"] = temperature_c
    flags = {key: bool(fields[key]) for key in ("guided", "copied") if key in fields}
    return StarsPacket.model_validate(fields | flags | _NO_STARS), table[:count]


@inner_kernel
def read_gyro(data: bytes, t_ns: Ints, rates: Floats, counts: Ints) -> tuple[int, int, bool, float]:
    """How many samples, or zero; seq, or -1; whether they are counts; the temperature, or NaN."""
    keys, at = _map_length(data)
    version, seq, times, samples, is_counted, temperature_c = -1, -1, 0, 0, False, math.nan
    for _ in range(keys):
        key, at = _key(data, at)
        if key == _V:
            version, at = _whole(data, at)
        elif key == _SEQ:
            seq, at = _whole(data, at)
        elif key == _T_NS:
            times, at = _read_times(data, at, t_ns)
        elif key in (_RATES, _COUNTS) and samples == 0:
            is_counted = key == _COUNTS
            samples, at = _read_samples(data, at, rates, counts, is_counted)
        elif key == _TEMPERATURE:
            temperature_c, at = _number(data, at)
        else:
            at = _FAILED
    is_whole = at == len(data) and version == VERSION and times == samples
    return (times if is_whole else 0), seq, is_counted, temperature_c


@kernel
def read_stars(data: bytes, table: Floats) -> tuple[int, Head, float]:
    """The number of stars, or -1. The last is the temperature, or NaN."""
    keys, at = _map_length(data)
    version = seq = t_ns = guided = stacked = frame_seq = copied = xs = ys = fluxes = sigmas = -1
    exposure_s, searched_px2, unused = -1.0, -1.0, np.empty((MOST_ITEMS, 2))
    table[:, SIGMA], temperature_c = ASSUMED_SIGMA_PX, math.nan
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
        elif key in (_CHI2, _MAGNITUDE):
            _, at = _read_column(data, at, unused[:, 0], -MOST_FLUX, MOST_FLUX)
        elif key == _SEARCHED:
            searched_px2, at = _number(data, at)
            at = at if 1 <= searched_px2 < math.inf else _FAILED
        elif key == _TEMPERATURE:
            temperature_c, at = _number(data, at)
            at = at if math.isfinite(temperature_c) else _FAILED
        elif key == _STACKED:
            stacked, at = _whole(data, at)
        elif key == _FRAME_SEQ:
            frame_seq, at = _whole(data, at)
        elif key == _GUIDED:
            guided, at = _flag(data, at)
        elif key == _COPIED:
            copied, at = _flag(data, at)
        else:
            at = _FAILED
    is_whole = at == len(data) and version == VERSION and xs == ys == fluxes and sigmas in (-1, xs)
    is_sound = is_whole and 0 <= t_ns < LATEST_NS and 0 <= exposure_s < math.inf
    head = seq, t_ns, exposure_s, searched_px2, guided, stacked, frame_seq, copied
    return (xs if is_sound else -1), head, temperature_c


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
    if not 0 < length <= 14:
        return (0, 0, 0), _FAILED
    head, at = _big_endian(data, at, min(length, 7))
    tail, at = _big_endian(data, at, max(length - 7, 0))
    return (length, head, tail), at


@inner_kernel
def _read_times(data: bytes, at: int, t_ns: Ints) -> tuple[int, int]:
    count, at = _array_length(data, at)
    earlier = EARLIEST_NS
    for sample in range(count):
        t_ns[sample], at = _whole(data, at)
        if not earlier <= t_ns[sample] < LATEST_NS:
            return 0, _FAILED
        earlier = t_ns[sample]
    return count, at


@inner_kernel
def _read_samples(
    data: bytes, at: int, rates: Floats, counts: Ints, is_counted: bool
) -> tuple[int, int]:
    count, at = _array_length(data, at)
    for sample in range(count):
        channels, at = _array_length(data, at)
        if channels != rates.shape[1]:
            return 0, _FAILED
        for channel in range(channels):
            if is_counted:
                counts[sample, channel], at = _integer(data, at)
                continue
            rates[sample, channel], at = _number(data, at)
            if not math.fabs(rates[sample, channel]) <= MOST_RATE_RAD_S:
                return 0, _FAILED
    return count, at if count else _FAILED


@kernel
def _array_length(data: bytes, at: int) -> tuple[int, int]:
    mark, at = _big_endian(data, at, 1)
    if _FIXARRAY <= mark < _FIXSTR:
        return mark - _FIXARRAY, at
    length, at = _big_endian(data, at, 2)
    return (length, at) if mark == _ARRAY16 and length <= MOST_ITEMS else (0, _FAILED)


@kernel
def _number(data: bytes, at: int) -> tuple[float, int]:
    mark, after = _big_endian(data, at, 1)
    if mark == _FLOAT64 and after + 8 <= len(data):
        bits = 0
        for byte in range(8):  # a fixed count, which compiles to a single load
            bits = bits << 8 | data[np.uint64(after + byte)]
        after += 8
        return np.int64(bits).view(np.float64), after
    if mark == _FLOAT32:
        bits, after = _big_endian(data, after, 4)
        return np.float64(np.uint32(bits).view(np.float32)), after
    whole, after = _integer(data, at)
    return float(whole), after


@kernel
def _flag(data: bytes, at: int) -> tuple[int, int]:
    mark, at = _big_endian(data, at, 1)
    return (mark - _FALSE, at) if mark in (_FALSE, _TRUE) else (0, _FAILED)


@kernel
def _whole(data: bytes, at: int) -> tuple[int, int]:
    """From 0 to 2⁶³."""
    value, at = _integer(data, at)
    return value, at if value >= 0 else _FAILED


@kernel
def _integer(data: bytes, at: int) -> tuple[int, int]:
    mark, at = _big_endian(data, at, 1)
    if mark < _FIXMAP or mark >= _NEGATIVE:
        return mark if mark < _FIXMAP else mark - 256, at
    if not _UINT8 <= mark <= _INT64:
        return 0, _FAILED
    size = 1 << (mark & 3)
    value, at = _big_endian(data, at, size)
    if mark < _INT8:
        return value, at if value >= 0 else _FAILED
    return value << (64 - 8 * size) >> (64 - 8 * size), at


@kernel
def _big_endian(data: bytes, at: int, size: int) -> tuple[int, int]:
    """The value and the next place. It checks the bounds."""
    if at + size > len(data):
        return 0, _FAILED
    value = 0
    for place in range(at, at + size):
        value = value << 8 | data[place]
    return value, at + size
