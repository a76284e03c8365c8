"""Numbers as lines of text. A day has 500 million, which no general formatter writes in minutes."""

import math
from collections.abc import Sequence

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.compiled import inner_kernel

_WIDEST = 22  # a sign, twenty digits and a point
_ZERO, _POINT, _MINUS, _NEWLINE = b"0.-\n"
_POWERS, _LARGEST = 10 ** np.arange(19, dtype=np.int64), 9e18


def as_lines(
    labels: Array | None,
    wholes: Sequence[Ints],
    floats: Sequence[Floats],
    decimals: Sequence[int],
    separator: str,
) -> memoryview:
    """Each line has its label (bytes, all of one length), then the columns. NaN is left empty."""
    count = len(floats[0])
    lead = np.empty((count, 0), np.uint8) if labels is None else labels[:, None].view(np.uint8)
    out = np.empty(
        count * (lead.shape[1] + 1 + (_WIDEST + 1) * (len(wholes) + len(floats))), np.uint8
    )
    integers, table = np.array(wholes, np.int64).reshape(-1, count), np.array(floats, np.float64)
    return out[: _write(lead, integers, table, np.array(decimals), ord(separator), out)].data


@inner_kernel
def _write(
    lead: Array, wholes: Ints, floats: Floats, decimals: Ints, separator: int, out: Array
) -> int:
    place = 0
    for row in range(len(lead)):
        for k in range(lead.shape[1]):
            out[place + k] = lead[row, k]
        if lead.shape[1]:
            out[place + lead.shape[1]] = separator
            place += lead.shape[1] + 1
        for column in range(len(wholes)):
            place = _put(out, place, wholes[column, row], 0)
            out[place], place = separator, place + 1
        for column in range(len(floats)):
            scaled = floats[column, row] * _POWERS[decimals[column]]
            if abs(scaled) < _LARGEST:
                place = _put(out, place, math.floor(scaled + 0.5), decimals[column])
            out[place], place = separator, place + 1
        out[place - 1] = _NEWLINE
    return place


@inner_kernel
def _put(out: Array, place: int, value: int, decimals: int) -> int:
    if value < 0:
        out[place], place, value = _MINUS, place + 1, -value
    digits = decimals + 1
    while digits < len(_POWERS) and value >= _POWERS[digits]:
        digits += 1
    end = place + digits + (decimals > 0)
    # Unsigned, a division by ten is one multiplication and an index needs no check of its sign.
    rest, at, one, ten = np.uint64(value), np.uint64(end), np.uint64(1), np.uint64(10)
    for digit in range(digits):
        if digit == decimals and decimals:
            at -= one
            out[at] = _POINT
        at -= one
        out[at], rest = np.uint64(_ZERO) + rest % ten, rest // ten
    return end
