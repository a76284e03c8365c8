"""Edits each star's track, as Chandra's `aca_filter_centr` does (Aspect Toolbook, 2000).

A point that stands off a Savitzky–Golay fit to its neighbours in time is rejected, and the fit is
made again without it. Here the tracks are of residuals, so the gondola's motion is already out.
"""

import math

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.geometry.vector import Vector
from rtattitude.ground.reconstruct.passes.frames import Named
from rtattitude.sensors.camera.measurement import PLENTY, weighed_variance
from rtattitude.sensors.camera.noise import (
    CATALOGUE_VARIANCE,
    RESIDUAL_X,
    RESIDUAL_Y,
    STAR,
    STATED_VARIANCE,
    TOTAL_VARIANCE,
)
from rtattitude.starid.pose import PAIR_VARIANCE

_POINTS, _ORDER = 15, 2
_SIGMAS, _ROUNDS = 4.5, 5
_LEAST_SIGMA_MAG = 0.03
_FAR_BEYOND = 4.0  # by chance, one star in fifty

_BASIS = np.vander(np.linspace(-1, 1, _POINTS), _ORDER + 1)
# Row i gives the fit at the ith of the points. The middle one is the usual filter.
_FIT = _BASIS @ np.linalg.pinv(_BASIS)


def edit_tracks(named: Named, white: float) -> float:
    """Clears `is_kept` where a star leaves its track, and weighs down one that is always off.

    Returns the variance that the stars' errors share from frame to frame, as a multiple of what
    was expected of the lens and the catalogue. That is 1 if there are too few to say.
    """
    table = named.residuals
    order = table[:, STAR].astype(np.int32).argsort(kind="stable")
    _edit_stars(order, table, named.fainter_mag, white, _FIT, named.is_kept)
    counts = named.frames["count"]
    is_used = named.is_kept & (counts >= PLENTY).repeat(counts)
    _weigh_offsets(order, table, named.pairs, is_used, white)
    shared, noise, expected = _shared_errors(order, table, is_used, white)
    if not noise < expected:
        return 1.0
    return (max(shared, 0.0) + noise / 2) / expected


def strays(values: Floats, least_sigma: float) -> Array:
    """Which points leave a track. None can, if it is too short to say."""
    is_stray = np.zeros(len(values), bool)
    _edit(np.array(values, np.float64), least_sigma, _FIT, is_stray)
    return is_stray


@kernel
def _edit_stars(
    order: Ints, table: Floats, fainter_mag: Floats, white: float, fit: Floats, is_kept: Array
) -> None:
    first = 0
    for stop in range(1, len(order) + 1):
        if stop < len(order) and table[order[stop], STAR] == table[order[first], STAR]:
            continue
        track, first = order[first:stop], stop
        series, is_stray, variance = np.empty((3, len(track))), np.zeros(len(track), np.bool_), 0.0
        for k, row in enumerate(track):
            series[0, k], series[1, k] = table[row, RESIDUAL_X], table[row, RESIDUAL_Y]
            series[2, k] = 0.0 if math.isnan(fainter_mag[row]) else fainter_mag[row]
            variance += white * table[row, STATED_VARIANCE] / len(track)
        for kind in range(3):
            _edit(series[kind], _LEAST_SIGMA_MAG if kind == 2 else variance**0.5, fit, is_stray)
        for k, row in enumerate(track):
            is_kept[row] &= not is_stray[k]


@inner_kernel
def _weigh_offsets(order: Ints, table: Floats, pairs: Floats, is_used: Array, white: float) -> None:
    """A star's mean miss, where it is far beyond what was expected, joins its catalogue error."""
    first, count, x, y, own, total = 0, 0, 0.0, 0.0, 0.0, 0.0
    for k in range(len(order)):
        now = table[order[k]]
        if is_used[order[k]]:
            count, x, y = count + 1, x + now[RESIDUAL_X], y + now[RESIDUAL_Y]
            own, total = own + white * now[STATED_VARIANCE], total + now[TOTAL_VARIANCE]
        if k + 1 < len(order) and table[order[k + 1], STAR] == now[STAR]:
            continue
        if count >= _POINTS:
            found, expected = (x * x + y * y) / 2 / count**2, (total - own + own / count) / count
            for row in order[first : k + 1 if found > _FAR_BEYOND * expected else first]:
                table[row, CATALOGUE_VARIANCE] += found - expected
                table[row, TOTAL_VARIANCE] += found - expected
                pairs[row, PAIR_VARIANCE] += found - expected
        first, count, x, y, own, total = k + 1, 0, 0.0, 0.0, 0.0, 0.0


@inner_kernel
def _shared_errors(order: Ints, table: Floats, is_used: Array, white: float) -> Vector:
    """Over each star's successive misses: their product, its noise, and what was expected.

    Each is weighted as it would enter the variance of the frame's attitude.
    """
    shared = noise2 = expected = 0.0
    for k in range(1, len(order)):
        now, before = table[order[k]], table[order[k - 1]]
        if now[STAR] == before[STAR] and is_used[order[k]] and is_used[order[k - 1]]:
            weight = 1.0 / weighed_variance(now) ** 2
            own = white * now[STATED_VARIANCE]
            shared += (
                weight
                * (now[RESIDUAL_X] * before[RESIDUAL_X] + now[RESIDUAL_Y] * before[RESIDUAL_Y])
                / 2
            )
            noise2 += (weight * now[TOTAL_VARIANCE]) ** 2 / 2
            expected += weight * (now[TOTAL_VARIANCE] - own)
    return shared, math.sqrt(noise2), expected


@kernel
def _edit(values: Floats, least_sigma: float, fit: Floats, is_stray: Array) -> None:
    """Each stray is put where its neighbours would have it."""
    residuals = np.empty(len(values))
    for _ in range(_ROUNDS if len(values) >= _POINTS else 0):
        # From the mean size, which a stray swells far less than it does the rms.
        limit = _SIGMAS * max(1.25 * _measure(values, fit, residuals), least_sigma)
        found = False
        for k in range(len(values)):
            if abs(residuals[k]) > limit and _is_the_worst_nearby(residuals, k):
                own = fit[k - _start(k, len(values)), k - _start(k, len(values))]
                values[k] -= residuals[k] / math.sqrt(1.0 - own)
                is_stray[k] = found = True
        if not found:
            return


@inner_kernel
def _measure(values: Floats, fit: Floats, residuals: Floats) -> float:
    """Each point's miss, scaled up for its own share in the fit; and their mean size."""
    total = 0.0
    for k in range(len(values)):
        start, residual = _start(k, len(values)), values[k]
        near, weights = values[start : start + _POINTS], fit[k - start]
        for j in range(_POINTS):
            residual -= weights[j] * near[j]
        residuals[k] = residual / math.sqrt(1.0 - weights[k - start])
        total += abs(residuals[k])
    return total / len(values)


@inner_kernel
def _is_the_worst_nearby(residuals: Floats, k: int) -> bool:
    """A stray pulls the fit off its neighbours too."""
    for j in range(max(k - _POINTS // 2, 0), min(k + _POINTS // 2 + 1, len(residuals))):
        if abs(residuals[j]) > abs(residuals[k]):
            return False
    return True


@inner_kernel
def _start(k: int, count: int) -> int:
    return min(max(k - _POINTS // 2, 0), count - _POINTS)
