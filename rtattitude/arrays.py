"""Array types, and two small things that are done with arrays everywhere."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Array = NDArray[Any]
Record = Any  # one row of an array with named fields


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
