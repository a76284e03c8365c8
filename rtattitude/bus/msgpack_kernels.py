"""msgpack's values, one at a time. Each reader takes a place in the bytes, and gives the next."""

import numpy as np

from rtattitude.compiled import kernel

MOST_ITEMS = 256
FAILED = 2**62  # a place past the end of any payload, from which every read fails too

_FIXMAP, _FIXARRAY, _FIXSTR, _FALSE, _TRUE, _NEGATIVE = 0x80, 0x90, 0xA0, 0xC2, 0xC3, 0xE0
_FLOAT32, _FLOAT64, _UINT8, _INT8, _INT64, _ARRAY16 = 0xCA, 0xCB, 0xCC, 0xD0, 0xD3, 0xDC


def key_code(key: bytes) -> tuple[int, int, int]:
    """A key of up to fourteen bytes as numbers: its length, its first seven and the rest."""
    return len(key), int.from_bytes(key[:7]), int.from_bytes(key[7:])


@kernel
def map_length(data: bytes) -> tuple[int, int]:
    mark, at = _big_endian(data, 0, 1)
    return (mark - _FIXMAP, at) if _FIXMAP < mark < _FIXARRAY else (0, FAILED)


@kernel
def read_key(data: bytes, at: int) -> tuple[tuple[int, int, int], int]:
    mark, at = _big_endian(data, at, 1)
    length = mark - _FIXSTR
    if not 0 < length <= 14:
        return (0, 0, 0), FAILED
    head, at = _big_endian(data, at, min(length, 7))
    tail, at = _big_endian(data, at, max(length - 7, 0))
    return (length, head, tail), at


@kernel
def array_length(data: bytes, at: int) -> tuple[int, int]:
    mark, at = _big_endian(data, at, 1)
    if _FIXARRAY <= mark < _FIXSTR:
        return mark - _FIXARRAY, at
    length, at = _big_endian(data, at, 2)
    return (length, at) if mark == _ARRAY16 and length <= MOST_ITEMS else (0, FAILED)


@kernel
def read_number(data: bytes, at: int) -> tuple[float, int]:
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
    whole, after = read_integer(data, at)
    return float(whole), after


@kernel
def read_flag(data: bytes, at: int) -> tuple[int, int]:
    mark, at = _big_endian(data, at, 1)
    return (mark - _FALSE, at) if mark in (_FALSE, _TRUE) else (0, FAILED)


@kernel
def read_whole(data: bytes, at: int) -> tuple[int, int]:
    """From 0 to 2⁶³."""
    value, at = read_integer(data, at)
    return value, at if value >= 0 else FAILED


@kernel
def read_integer(data: bytes, at: int) -> tuple[int, int]:
    mark, at = _big_endian(data, at, 1)
    if mark < _FIXMAP or mark >= _NEGATIVE:
        return mark if mark < _FIXMAP else mark - 256, at
    if not _UINT8 <= mark <= _INT64:
        return 0, FAILED
    size = 1 << (mark & 3)
    value, at = _big_endian(data, at, size)
    if mark < _INT8:
        return value, at if value >= 0 else FAILED
    return value << (64 - 8 * size) >> (64 - 8 * size), at


@kernel
def _big_endian(data: bytes, at: int, size: int) -> tuple[int, int]:
    """The value and the next place. It checks the bounds."""
    if at + size > len(data):
        return 0, FAILED
    value = 0
    for place in range(at, at + size):
        value = value << 8 | data[place]
    return value, at + size
