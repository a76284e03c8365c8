"""The sky over a stretch of a flight, as a table that a kernel can look up."""

from typing import NamedTuple

from rtattitude.arrays import Floats
from rtattitude.compiled import kernel
from rtattitude.sky.astrometry import Sky, later, unflattened

KNOT_NS = 10 * 10**9


class Skies(NamedTuple):
    """A flattened sky at each knot. Its pole is what turns its horizon into the next one's."""

    first_ns: int
    flat: Floats


@kernel
def sky_at(skies: Skies, t_ns: int) -> Sky:
    knot = min(max((t_ns - skies.first_ns) // KNOT_NS, 0), len(skies.flat) - 1)
    return later(unflattened(skies.flat[knot]), (t_ns - skies.first_ns - knot * KNOT_NS) * 1e-9)
