"""Edits each star's track, as Chandra's `aca_filter_centr` does (Aspect Toolbook, 2000).

A point that stands off a Savitzky–Golay fit to its neighbours in time is rejected, and the fit is
made again without it. Here the tracks are of residuals, so the gondola's motion is already out.
"""

import math

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.geometry.matrix import put
from rtattitude.geometry.quaternion import multiply, quaternion_at, rotate
from rtattitude.geometry.vector import Vector, plus, vector_at
from rtattitude.ground.reconstruct.passes.frames import Frames
from rtattitude.sensors.camera.measurement import weighing_px2
from rtattitude.sensors.camera.noise import residual_product
from rtattitude.starid.association import PLENTY

# Over a star's sightings. The offset is a vector in ICRS axes, and "weighed" counts its magnitudes.
STAR_SUMS = np.dtype(
    [(name, "f8") for name in ("seen", "rejected", "weighed", "fainter", "fainter2")]
    + [("offset", "f8", 3), ("offset2", "f8"), ("variance", "f8")]
)

_POINTS, _ORDER = 15, 2
_SIGMAS, _ROUNDS = 4.5, 5
_LEAST_SIGMA_MAG = 0.03
_FAR_BEYOND = 4.0  # by chance, one star in fifty

_BASIS = np.vander(np.linspace(-1, 1, _POINTS), _ORDER + 1)
# Row i gives the fit at the ith of the points. The middle one is the usual filter.
_FIT = _BASIS @ np.linalg.pinv(_BASIS)


def edit_tracks(frames: Frames) -> float:
    """Makes an outlier of a star that leaves its track, and weighs down one that is always off.

    Returns the variance that the stars' errors share from frame to frame, as a multiple of what
    was expected of the lens and the catalogue. That is 1 if there are too few to say.
    """
    named, white, counts = frames.named, frames.model.white, np.diff(frames.starts)
    order, has_plenty = named["star"].astype(np.int32).argsort(kind="stable"), counts >= PLENTY
    edges = np.flatnonzero(np.diff(named["star"][order], prepend=-1, append=-1))
    tracks = order, edges, has_plenty.repeat(counts)
    shared, noise, expected = _edit_stars(named, frames.fainter_mag, white, _FIT, *tracks)
    return (max(shared, 0.0) + noise / 2) / expected if noise < expected else 1.0


@kernel
def add_to_sums(all_sums: Array, frames: Frames, is_used: Array) -> None:
    """There are `STAR_SUMS` for each star of the chart."""
    model, per_px = frames.model, 1 / frames.model.lens.focal_px
    for k, estimate in enumerate(frames.estimates):
        q = multiply(quaternion_at(estimate["q"], 0), model.q_body_from_camera)
        for row in range(frames.starts[k], frames.starts[k + is_used[k]]):
            star, fainter_mag = frames.named[row], frames.fainter_mag[row]
            x = model.lens.parity * star["residual_x_px"] * per_px
            y = star["residual_y_px"] * per_px
            sums = all_sums[star["star"]]
            sums["seen"] += 1
            sums["rejected"] += not star["is_inlier"]
            put(sums["offset"], plus(vector_at(sums["offset"], 0), rotate(q, (x, y, 0.0)), 1.0))
            sums["offset2"] += x * x + y * y
            sums["variance"] += star["total_px2"] * per_px**2
            if not math.isnan(fainter_mag):
                sums["weighed"] += 1
                sums["fainter"] += fainter_mag
                sums["fainter2"] += fainter_mag**2


def strays(values: Floats, least_sigma: float) -> Array:
    """Which points leave a track. None can, if it is too short to say."""
    is_stray = np.zeros(len(values), bool)
    _edit(np.array(values, np.float64), least_sigma, _FIT, is_stray)
    return is_stray


@kernel
def _edit_stars(
    named: Array,
    fainter: Floats,
    white: float,
    fit: Floats,
    order: Ints,
    edges: Ints,
    is_sure: Array,
) -> Vector:
    """Over each star's successive residuals: their product, its noise, and what was expected.

    Each is weighted as it would enter the variance of the frame's attitude. Only frames with plenty
    of stars have a residual that `is_sure` to be the star's own.
    """
    shared = noise2 = expected = 0.0
    for first, stop in zip(edges[:-1], edges[1:]):  # noqa: B905, RUF007 - numba has neither
        track = order[first:stop]
        series, is_stray, variance = np.empty((3, len(track))), np.zeros(len(track), np.bool_), 0.0
        for k, row in enumerate(track):
            series[0, k], series[1, k] = named[row]["residual_x_px"], named[row]["residual_y_px"]
            series[2, k] = 0.0 if math.isnan(fainter[row]) else fainter[row]
            variance += white * named[row]["stated_px2"] / len(track)
        for kind in range(3):
            _edit(series[kind], _LEAST_SIGMA_MAG if kind == 2 else variance**0.5, fit, is_stray)
        for k, row in enumerate(track):
            named[row]["is_inlier"] &= not is_stray[k]
            is_sure[row] &= named[row]["is_inlier"] > 0
        _weigh_offset(named, track, is_sure, white)
        for k in range(1, len(track)):
            if is_sure[track[k]] and is_sure[track[k - 1]]:
                star = named[track[k]]
                weight = 1.0 / weighing_px2(star) ** 2
                shared += weight * residual_product(star, named[track[k - 1]])
                noise2 += (weight * star["total_px2"]) ** 2 / 2
                expected += weight * (star["total_px2"] - white * star["stated_px2"])
    return shared, math.sqrt(noise2), expected


@inner_kernel
def _weigh_offset(named: Array, track: Ints, is_sure: Array, white: float) -> None:
    """A mean residual that is far beyond what was expected joins the star's catalogue error."""
    count, x, y, own, total = 0, 0.0, 0.0, 0.0, 0.0
    for row in track:
        if is_sure[row]:
            star = named[row]
            count, x, y = count + 1, x + star["residual_x_px"], y + star["residual_y_px"]
            own, total = own + white * star["stated_px2"], total + star["total_px2"]
    found, expected = (x * x + y * y) / 2 / count**2, (total - own + own / count) / count
    if count >= _POINTS and found > _FAR_BEYOND * expected:
        for row in track:
            named[row]["catalogue_px2"] += found - expected
            named[row]["total_px2"] += found - expected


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
