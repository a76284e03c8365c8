"""Array types, and the few things that are done with arrays everywhere."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Array = NDArray[Any]
Record = Any  # one row of an array with named fields

EMPTY: Floats = np.empty(0)


def frozen(array: Array) -> Array:
    """A contiguous, read-only view.

    numba compiles a kernel again for each layout and write flag that it meets. Arrays that may
    come from a packet or a mapped file go through here, so that one compilation serves them all.
    """
    view = np.ascontiguousarray(array).view(np.ndarray)
    view.flags.writeable = False
    return view


def mad_sigma(residuals: Array, axis: int | None = None) -> Any:
    """That of a normal distribution about zero, from the median miss, which outliers don't move."""
    return 1.4826 * np.median(np.abs(residuals), axis=axis)


def joined(parts: Sequence[Array]) -> Array:
    """numpy would copy records a field at a time, which takes several times as long."""
    return np.concatenate([_opaque(part) for part in parts]).view(parts[0].dtype)


def taken(rows: Array, which: Array) -> Array:
    return _opaque(rows)[which].view(rows.dtype)


def copied(rows: Array) -> Array:
    return np.ndarray(rows.shape, rows.dtype, bytearray(rows.tobytes()))


def in_time_order(rows: Array) -> Array:
    """Rows of the same time keep their order."""
    t_ns = rows["t_ns"]
    return rows if (t_ns[1:] >= t_ns[:-1]).all() else taken(rows, t_ns.argsort(kind="stable"))


def _opaque(rows: Array) -> Array:
    return rows.view(f"V{rows.itemsize}")
