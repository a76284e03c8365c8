"""A gyro's noise from its Allan variance, with the terms of IEEE Std 952's annex C."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, median_filter
from scipy.optimize import nnls

from rtattitude.arrays import Array, Floats, Ints

FLICKER_FLOOR = math.sqrt(2 * math.log(2) / math.pi)  # the deviation, over the bias instability
_LEAST_CLUSTERS = 5
_ANGLE_WALK, _CLEAR_SIGMAS = 1, 2.0  # its place among the terms: it is never dropped
# Below this a gyro's own low-pass filter hides some of its noise.
_SHORTEST_FITTED_S = 0.1
_BLOCK_S, _DRIFT_BLOCKS, _STILL_SIGMAS = 0.25, 241, 6.0
_LEAST_BLOCKS = 32


class NoiseTerms(NamedTuple):
    """Each has a value and its sigma."""

    quantum_rad: tuple[float, float]
    angle_walk_rad_rts: tuple[float, float]
    instability_rad_s: tuple[float, float]
    bias_walk_rad_s_rts: tuple[float, float]
    misfit: float  # the most by which the curve stands above the fit, in its sigmas

    def deviation(self, tau_s: Floats) -> Floats:
        return np.sqrt(_shapes(tau_s) @ np.array(self[:4])[:, 0] ** 2)


def allan_deviation(rates: Floats, step_s: float) -> tuple[Floats, Floats]:
    """The times, an octave apart, and the overlapping deviation at each for each column."""
    angles = np.vstack([0 * rates[:1], (rates - rates.mean(axis=0)).cumsum(axis=0) * step_s])
    sizes = 2 ** np.arange(int(math.log2(len(rates) / _LEAST_CLUSTERS)) + 1)
    squares = [
        ((angles[2 * m :] - 2 * angles[m:-m] + angles[: -2 * m]) ** 2).mean(axis=0)
        for m in sizes.tolist()
    ]
    tau_s = sizes.astype(np.float64) * step_s
    return tau_s, np.sqrt(np.array(squares) / 2) / tau_s[:, None]


def fit_noise(tau_s: Floats, deviation: Floats, span_s: float) -> NoiseTerms:
    """Terms that the curve doesn't clearly show are dropped, the least clear first."""
    is_used = tau_s >= min(_SHORTEST_FITTED_S, tau_s[-1] / 16) * 0.99
    shapes, variance = _shapes(tau_s[is_used]), deviation[is_used] ** 2
    # A variance from n clusters is uncertain by about √(2 / n), in part with its neighbours.
    shares, is_kept = 1.3 * np.sqrt(2 * tau_s[is_used] / span_s), np.ones(shapes.shape[1], bool)
    while True:
        squares, sigmas = _fitted(shapes, variance, shares, is_kept)
        clarity = np.where(
            is_kept & (np.arange(len(squares)) != _ANGLE_WALK), squares / sigmas, np.inf
        )
        if clarity.min() > _CLEAR_SIGMAS:
            break
        is_kept[clarity.argmin()] = False
    values, highs = np.sqrt([squares, squares + sigmas])
    quantum, angle_walk, instability, bias_walk = zip(values, highs - values, strict=True)
    misfit = ((variance / (shapes @ squares) - 1) / np.hypot(shares, 0.1)).max()
    return NoiseTerms(quantum, angle_walk, instability, bias_walk, float(misfit))


def _fitted(
    shapes: Floats, variance: Floats, shares: Floats, is_kept: Array
) -> tuple[Floats, Floats]:
    """Each term's square, and its sigma if it were fitted along with those that are kept."""
    squares, expected = np.zeros(len(is_kept)), variance
    for _ in range(5):
        design = shapes / (shares * expected)[:, None]
        scales = np.linalg.norm(design, axis=0)
        squares[is_kept] = nnls((design / scales)[:, is_kept], variance / (shares * expected))[0]
        squares /= scales
        expected = shapes @ squares
    sigmas = np.empty(len(squares))
    for k, own in enumerate((design / scales).T):
        others = (design / scales)[:, is_kept & (np.arange(len(squares)) != k)]
        sigmas[k] = 1 / max(
            np.linalg.norm(own - others @ np.linalg.lstsq(others, own)[0]).item(), 1e-9
        )
    return squares, sigmas / scales


def longest_rest(t_ns: Ints, rates: Floats) -> slice:
    """The longest run of samples in which there is nothing but noise and a slow drift."""
    start, stop = 0, len(rates)
    for _ in range(3):  # each time, what counts as calm is measured on less of the motion
        calmer = _calm_run(t_ns[start:stop], rates[start:stop])
        start, stop = start + calmer.start, start + calmer.stop
    return slice(start, stop)


def _calm_run(t_ns: Ints, rates: Floats) -> slice:
    if len(rates) < _LEAST_BLOCKS * 4:
        return slice(0, 0)
    size = max(
        min(round(_BLOCK_S * 1e9 / np.median(np.diff(t_ns))), len(rates) // _LEAST_BLOCKS), 4
    )
    count = len(rates) // size
    blocks = rates[: count * size].reshape(count, size, -1)
    means, spreads = blocks.mean(axis=1), blocks.std(axis=1)
    # From the calmest quarter, where |x| is under 0.32 sigma. A coarse gyro may not move at all.
    sigma = np.percentile(abs(np.diff(means, 2, axis=0)), 25, axis=0) / 0.32 / 6**0.5
    calm = np.maximum(np.percentile(spreads, 25, axis=0), np.median(spreads, axis=0) / 3)
    sigma = np.maximum(sigma, calm / size**0.5)
    level = median_filter(means, (min(_DRIFT_BLOCKS, count), 1), mode="mirror")
    moves = (abs(means - level) > _STILL_SIGMAS * sigma) | (spreads > (2.5 + 10 / size) * calm)
    steps_ns = np.diff(t_ns, append=t_ns[-1])[: count * size].reshape(count, size)
    is_broken = steps_ns.max(axis=1) > max(10**9, 3 * np.median(steps_ns))
    is_still = ~binary_dilation(moves.any(axis=1) | is_broken, iterations=2)
    starts, stops = np.flatnonzero(np.diff(np.r_[False, is_still, False])).reshape(-1, 2).T
    if not len(starts):
        return slice(0, 0)
    best = (stops - starts).argmax()
    return slice(starts[best] * size, len(rates) if stops[best] == count else stops[best] * size)


def _shapes(tau_s: Floats) -> Floats:
    """The variance that a unit of each term gives."""
    return np.column_stack(
        [3 / tau_s**2, 1 / tau_s, np.full(len(tau_s), FLICKER_FLOOR**2), tau_s / 3]
    )
