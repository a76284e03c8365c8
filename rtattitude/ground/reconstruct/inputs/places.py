"""The vehicle's place at any time, with cubic splines across the gaps in GPS (Mo 2001, 4.4)."""

from typing import NamedTuple

import erfa
import numpy as np
from scipy.interpolate import CubicSpline

from rtattitude.arrays import Array, Floats, Ints

PLACE = np.dtype([("t_ns", "i8"), ("site", "f8", 6)])  # latitude, longitude, height, velocity

_GAP_NS = 30 * 10**9
# A spline through adjacent fixes would carry their noise across the whole gap. So its knots on each
# side are these shares of the gap away.
_KNOTS = np.array([0.0, 0.1, 0.25])


class Places(NamedTuple):
    sites: Floats  # in the order of `Site`
    is_filled: Array


def places_at(fixes: Array, t_ns: Ints) -> Places:
    """Before the first fix and after the last, it stays where it was."""
    fixes_ns = fixes["t_ns"]
    after = np.searchsorted(fixes_ns, t_ns)
    inside_ns = t_ns.clip(fixes_ns[0], fixes_ns[-1])
    near = fixes[max(after.min() - 1, 0) : after.max() + 1]
    t_s, near_s = (inside_ns - fixes_ns[0]) * 1e-9, (near["t_ns"] - fixes_ns[0]) * 1e-9
    smooth = np.column_stack([np.interp(t_s, near_s, each) for each in _unwrapped(near).T])

    is_filled = np.abs(t_ns - inside_ns) > _GAP_NS
    for end in np.unique(after[(after > 0) & (after < len(fixes))]).tolist():
        first_ns, last_ns = fixes_ns[end - 1 : end + 1].tolist()
        if last_ns - first_ns > _GAP_NS:
            reach_ns = (_KNOTS * (last_ns - first_ns)).astype(np.int64)
            earlier = np.searchsorted(fixes_ns, first_ns - reach_ns)
            later = np.searchsorted(fixes_ns, last_ns + reach_ns, "right") - 1
            knots = fixes[np.union1d(earlier, later)]
            spline = CubicSpline(
                (knots["t_ns"] - fixes_ns[0]) * 1e-9, _unwrapped(knots), bc_type="natural"
            )
            is_here = (t_ns > first_ns) & (t_ns < last_ns)
            smooth[is_here], is_filled[is_here] = spline(t_s[is_here]), True
    lon, lat = erfa.c2s(smooth[:, :3])
    return Places(np.column_stack([np.degrees(lat), np.degrees(lon), smooth[:, 3:]]), is_filled)


def _unwrapped(fixes: Array) -> Floats:
    """With the vertical as a vector, which is smooth over the poles and the date line."""
    lat, lon = np.radians(fixes["site"][:, :2]).T
    return np.column_stack([erfa.s2c(lon, lat), fixes["site"][:, 2:]])
