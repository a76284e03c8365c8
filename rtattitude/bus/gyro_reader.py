"""Reads the usual gyro packet straight from its msgpack bytes into arrays.

Between packets the processor's caches go cold, and then msgpack, pydantic and numpy together take
longer than the broker does. This reads only what it is sure of. Everything else, malformed or
merely unusual, is left to `GyroPacket`, which remains the definition.
"""

import math

import numpy as np

from rtattitude.arrays import Floats, Ints
from rtattitude.bus.packets import LEAST_SAMPLE_NS, MOST_RATE_RAD_S, VERSION
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.estimation.clock import Readings
from rtattitude.sky.observer import EARLIEST_NS, LATEST_NS

_MOST_SAMPLES = 256
_FAILED = 2**62  # a place past the end of any payload, from which every read fails too

_FIXMAP, _FIXARRAY, _FIXSTR = 0x80, 0x90, 0xA0
_FLOAT32, _FLOAT64, _UINT8, _UINT64, _INT64, _ARRAY16 = 0xCA, 0xCB, 0xCC, 0xCF, 0xD3, 0xDC

# A key's last bytes as a number. With its length, that tells the known keys from all others.
_V, _SEQ, _T_NS = (int.from_bytes(key) for key in (b"v", b"seq", b"t_ns"))
_RATE_HEAD, _RATE_TAIL = int.from_bytes(b"rate_"), int.from_bytes(b"rad_s")


class GyroReader:
    def __init__(self, channels: int) -> None:
        self._t_ns = np.empty(_MOST_SAMPLES, np.int64)
        self._rates = np.empty((_MOST_SAMPLES, channels))

    def read(self, payload: bytes) -> Readings | None:
        """The arrays are overwritten by the next call."""
        count, seq = _read(payload, self._t_ns, self._rates)
        if count == 0:
            return None
        return Readings(None if seq < 0 else seq, self._t_ns[:count], self._rates[:count])


@inner_kernel
def _read(data: bytes, t_ns: Ints, rates: Floats) -> tuple[int, int]:
    """The number of samples, or zero; and seq, or -1."""
    keys, at = _big_endian(data, 0, 1)
    version, seq, times, samples = -1, -1, 0, 0
    if not _FIXMAP < keys < _FIXARRAY:
        return 0, seq
    for _ in range(keys - _FIXMAP):
        mark, at = _big_endian(data, at, 1)
        length = mark - _FIXSTR
        if not 0 < length <= 10:
            return 0, seq
        head, at = _big_endian(data, at, min(length, 5))
        tail, at = _big_endian(data, at, max(length - 5, 0))
        if length == 1 and head == _V:
            version, at = _whole(data, at)
        elif length == 3 and head == _SEQ:
            seq, at = _whole(data, at)
        elif length == 4 and head == _T_NS:
            times, at = _read_times(data, at, t_ns)
        elif length == 10 and head == _RATE_HEAD and tail == _RATE_TAIL:
            samples, at = _read_rates(data, at, rates)
        else:
            return 0, seq
    return (times if at == len(data) and version == VERSION and times == samples else 0), seq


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
    return (length, at) if mark == _ARRAY16 and length <= _MOST_SAMPLES else (0, _FAILED)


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
