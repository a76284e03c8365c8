"""A gyro's axes in a sensor's frame, and that sensor's time offset, with no first guess.

Between two fixes the sensor sees a turn, and each channel sums a fixed mix of it, plus its bias. So
for any one offset the axes are a linear regression. The right offset is the one at which the two
records are most alike, as measured by their canonical correlations (Hotelling 1936).
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from rtattitude.arrays import Array, Floats, mad_sigma

_TRIED_OFFSETS = 401
_OUTLIER_SIGMAS = 5.0


class Pairs(NamedTuple):
    """Of one sensor's fixes."""

    start_s: Floats
    end_s: Floats
    rotvecs_rad: Floats  # about its own axes


class Angles(NamedTuple):
    """What each of a gyro's channels has summed by each time."""

    t_s: Floats
    angles_rad: Floats

    def over(self, pairs: Pairs, late_s: float) -> Floats:
        """For a sensor whose stamps are this late."""
        edges_s = np.array([pairs.start_s, pairs.end_s]) - late_s
        return np.column_stack(
            [np.diff(np.interp(edges_s, self.t_s, each), axis=0)[0] for each in self.angles_rad.T]
        )


class Axes(NamedTuple):
    rows: Floats  # each channel's, in the sensor's frame; its length is the channel's scale
    late_s: float
    likeness: Floats  # the squared correlations, for the best direction to the worst
    worst_direction: Floats  # in the sensor's frame
    is_kept: Array
    residuals_rad: Floats  # of each pair, about the sensor's axes


def find_axes(pairs: Pairs, gyro: Angles, most_offset_s: float) -> Axes:
    spans_s = pairs.end_s - pairs.start_s
    is_kept: Array = spans_s > 0

    def unbiased(late_s: float) -> list[Floats]:
        both = pairs.rotvecs_rad, gyro.over(pairs, late_s)
        return [_less_bias(each, spans_s, is_kept) for each in both]

    def unlikeness(late_s: float) -> float:
        kept = (each[is_kept] for each in unbiased(late_s))
        return float(np.log(1 - _correlations(*kept)[0] + 1e-15).sum())

    for _ in range(3):
        late_s, reach_s = 0.0, most_offset_s
        while reach_s > 0.02:
            tried_s = late_s + np.linspace(-reach_s, reach_s, _TRIED_OFFSETS)
            late_s, reach_s = min(tried_s.tolist(), key=unlikeness), 4 * reach_s / _TRIED_OFFSETS
        late_s = minimize_scalar(unlikeness, bounds=(late_s - reach_s, late_s + reach_s)).x
        rotvecs, sums = unbiased(late_s)
        residuals = rotvecs - sums @ np.linalg.lstsq(sums[is_kept], rotvecs[is_kept])[0]
        was_kept = is_kept
        limits = _OUTLIER_SIGMAS * mad_sigma(residuals, axis=0)
        is_kept = (abs(residuals) - limits).max(axis=1) <= 0
        if (is_kept == was_kept).all():
            break
    likeness, directions = _correlations(rotvecs[is_kept], sums[is_kept])
    rows = np.linalg.lstsq(rotvecs[is_kept], sums[is_kept])[0].T.astype(np.float64)
    worst = directions[:, -1] / np.linalg.norm(directions[:, -1])
    return Axes(rows, float(late_s), likeness, worst, is_kept, residuals)


def _less_bias(values: Floats, spans_s: Floats, is_kept: Array) -> Floats:
    """A steady rate can't be told from one."""
    kept_s = spans_s[is_kept]
    return values - np.outer(spans_s, kept_s @ values[is_kept] / (kept_s @ kept_s))


def _correlations(rotvecs: Floats, sums: Floats) -> tuple[Floats, Floats]:
    """The squared canonical correlations, and the combinations of the turns that have them."""
    own, upper = np.linalg.qr(rotvecs)
    axes, sizes, _ = np.linalg.svd(sums, full_matrices=False)
    combinations, correlations, _ = np.linalg.svd(own.T @ (axes * (sizes > 1e-9 * sizes[0])))
    return correlations.clip(max=1.0) ** 2, np.linalg.pinv(upper) @ combinations
