"""The median of a short list. numba's own takes longer to compile than the whole filter."""

from rtattitude.arrays import Floats
from rtattitude.compiled import kernel


@kernel
def median(values: Floats) -> float:
    """The lower of the middle values, by counting; zero for an empty list."""
    for i in range(len(values)):
        below = equal = 0
        for j in range(len(values)):
            below += values[j] < values[i]
            equal += values[j] == values[i]
        if below <= (len(values) - 1) // 2 < below + equal:
            return values[i]
    return 0.0
