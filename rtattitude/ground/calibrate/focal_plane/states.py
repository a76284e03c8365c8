"""The 37 states of SIRTF's Instrument Pointing Frame filter (Bayard and Kang 2003), in its order.

All are departures from the config, so that zero is as it says.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.geometry.vector import ARCSEC

_HOUR_S = 3_600.0


class Group(NamedTuple):
    states: tuple[str, ...]
    unit: float  # in which users read and give them, in radians and seconds
    cure: str  # what would determine them


def _axes(name: str, unit: str) -> tuple[str, ...]:
    return tuple(f"{name}_{axis}_{unit}" for axis in "xyz")


_SPREAD = "centroids over more of the array"
_MIRRORED = "centroids at three or more angles of the mirror, over more of the array"
_SANDWICHES = "more sandwiches on two reference sensors"
_LONGER = "sandwiches over a longer time"
GROUPS = {
    "plate": Group(("a00", "b00", "c00"), 1.0, _SPREAD),
    "mirror_plate": Group(("a10", "b10", "c10", "d10"), 1.0, _MIRRORED),
    "mirror_plate2": Group(("a20", "b20", "c20", "d20"), 1.0, _MIRRORED),
    "distortion": Group(("a01", "b01", "c01", "d01", "e01", "f01"), 1.0, _SPREAD),
    "mirror": Group(("alpha", "beta"), 1.0, "centroids at more angles of the mirror"),
    "frame": Group(_axes("frame", "arcsec"), ARCSEC, f"{_SANDWICHES}, and {_SPREAD}"),
    "alignment": Group(_axes("alignment", "arcsec"), ARCSEC, _SANDWICHES),
    "drift": Group(_axes("drift", "arcsec_h"), ARCSEC / _HOUR_S, _LONGER),
    "drift2": Group(_axes("drift2", "arcsec_h2"), ARCSEC / _HOUR_S**2, _LONGER),
    "bias": Group(_axes("bias", "deg_h"), math.radians(1) / _HOUR_S, _SANDWICHES),
    "bias_drift": Group(_axes("bias_drift", "deg_h2"), math.radians(1) / _HOUR_S**2, _LONGER),
}
NAMES = [name for group in GROUPS.values() for name in group.states]
UNITS = np.array([group.unit for group in GROUPS.values() for _ in group.states])
SIZE = len(NAMES)

PLATE, ALPHA, BETA = slice(17), 17, 18
FRAME, ALIGNMENT, DRIFT, DRIFT2, GYRO = (
    slice(*ends) for ends in ((19, 22), (22, 25), (25, 28), (28, 31), (31, 37))
)
# These belong to the instrument, and so carry over from one run to the next.
LASTING = slice(FRAME.stop)


def selected(names: Iterable[str]) -> Array:
    """Raises KeyError for what is neither a state nor a group."""
    wanted = {
        state for name in names for state in ((name,) if name in NAMES else GROUPS[name].states)
    }
    return np.array([name in wanted for name in NAMES])


def default_sigmas(reach_rad: float, mirror_rad: float, bias_rad_s: float) -> Floats:
    """For an array and a mirror that reach so far. A mirror that never moves is masked."""
    per_mirror = 1 / mirror_rad if mirror_rad else 0.0
    sigmas = {
        "plate": 0.1,
        "mirror_plate": 0.02 * per_mirror,
        "mirror_plate2": 0.02 * per_mirror**2,
        "distortion": 0.02 / reach_rad,
        "mirror": 0.05 * (mirror_rad > 0),
        "frame": np.radians([1.0, 0.1, 0.1]),
        "alignment": np.radians(0.1),
        "drift": 10 * GROUPS["drift"].unit,
        "drift2": 10 * GROUPS["drift2"].unit,
        "bias": bias_rad_s,
        "bias_drift": bias_rad_s / _HOUR_S,
    }
    return np.concatenate(
        [np.broadcast_to(sigmas[name], len(group.states)) for name, group in GROUPS.items()]
    )
