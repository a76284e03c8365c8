"""Fills short gaps in the gyro's samples from both sides, and marks long ones as silences.

A gap is filled by a parabola through its neighbours, as in Chandra's `gyro_process`. Its error is
measured, not assumed: the same fill is tried nearby, where the samples are known.
"""

from functools import lru_cache

import numpy as np
from scipy.ndimage import uniform_filter1d

from rtattitude.arrays import Array, Floats, Ints, joined
from rtattitude.ground.reconstruct.records import COUNTED, MADE_UP, Flag
from rtattitude.mekf import tuning
from rtattitude.mekf.records import NO_GYRO, SAMPLE

# A fill depends on samples up to this far from its gap.
REACH_NS = 8 * tuning.SILENCE
_TRIALS = np.outer([-1, 1], [1.0, 1.25, 1.5, 2.0, 2.5, 3.0]).ravel()  # in gaps and sides away
_CAUTION = 3.0
_SLOW_NS = 190_000_000


def completed(samples: Array, unbridged_ns: Ints) -> Array:
    """With gaps filled, silences entered and accelerations found.

    The time up to a sample that ends at one of `unbridged_ns` is a silence, however short.
    """
    intervals_ns = np.diff(samples["t_ns"])
    if not len(intervals_ns):
        return samples[:0]
    # Stamps may come in bursts, and then the median is far too short.
    period_ns = max(np.median(intervals_ns), 0.75 * intervals_ns.clip(max=tuning.SILENCE).mean())
    period_ns = min(period_ns, np.quantile(intervals_ns, 0.98))
    is_silence = intervals_ns > max(tuning.SILENCE, 3 * period_ns)
    is_silence |= np.isin(samples["t_ns"][1:], unbridged_ns)

    parts, before_ns = [], None
    for run in np.split(samples, np.flatnonzero(is_silence) + 1):
        silence = np.zeros(1, SAMPLE)
        room_ns = (
            period_ns if before_ns is None else min(period_ns, (run["t_ns"][0] - before_ns) / 2)
        )
        silence["t_ns"] = run["t_ns"][0] - max(int(room_ns), 1)
        silence["flags"], silence["model"] = NO_GYRO | MADE_UP, run["model"][0]
        run, before_ns = _filled(run, period_ns), run["t_ns"][-1]
        if len(run) > 1:
            t_s = (np.r_[silence["t_ns"], run["t_ns"]] - before_ns) * 1e-9
            run["acceleration"] = _slopes(run["rate"], (t_s[1:] + t_s[:-1]) / 2)
        if period_ns > _SLOW_NS and len(run) > 2:
            run["extra_rad2_s"] += _unresolved(run["rate"], period_ns * 1e-9)
        parts += [silence, run]
    return joined(parts)


def _slopes(rates: Floats, t_s: Floats) -> Floats:
    rates, t_s = np.vstack([rates[0], rates, rates[-1]]), np.r_[t_s[0], t_s, t_s[-1]]
    return (rates[2:] - rates[:-2]) / (t_s[2:] - t_s[:-2])[:, None]


def _unresolved(rates: Floats, period_s: float) -> Floats:
    """The noise from swings that a slow gyro can't follow within a sample.

    They show as bends in the rate, and the nearer its period comes to a gondola's own of a second
    or so, the more of them is hidden.
    """
    bends2 = np.pad((np.diff(rates, 2, axis=0) ** 2).max(axis=1), 1, "edge")
    hidden = min(period_s, 1.0) ** 3
    return hidden**2 * uniform_filter1d(bends2, 9).clip(0) * period_s


def _filled(run: Array, period_ns: float) -> Array:
    periods = np.diff(run["t_ns"]) / period_ns
    ends = np.flatnonzero(periods > tuning.GAP_PERIODS) + 1
    if not len(ends):
        return run
    missing, copies = np.round(periods[ends - 1]).astype(np.int64) - 1, np.ones(len(run), np.int64)
    copies[ends] += missing
    whole, places = run.repeat(copies), copies.cumsum() - 1
    whole["flags"][places[ends]] |= Flag.GYRO_FILLED
    # A line at first, so that each gap has neighbours even if they are in another.
    rows = np.arange(len(whole))
    rates = np.column_stack([np.interp(rows, places, axis) for axis in run["rate"].T])
    for count in np.unique(missing).tolist():
        after = ends[missing == count]
        gaps, steps = places[after, None] + np.arange(-count, 0), np.arange(-count, 0) / (count + 1)
        spans_ns = run["t_ns"][after] - run["t_ns"][after - 1]
        whole["t_ns"][gaps] += (spans_ns[:, None] * steps).astype(np.int64)
        whole["flags"][gaps] |= MADE_UP | Flag.GYRO_FILLED
        fills, variance = _best_fill(rates, gaps[:, 0], count)
        # A counter has kept count through its gap, and the sample after has the mean rate.
        is_counted = (run["flags"][after] & COUNTED != 0)[:, None, None]
        whole["rate"][gaps] = np.where(is_counted, run["rate"][after, None], fills)
        whole["extra_rad2_s"][gaps] += (_CAUTION * variance * count * period_ns * 1e-9)[:, None]
    return whole


def _best_fill(rates: Floats, starts: Ints, count: int) -> tuple[Floats, Floats]:
    """From few neighbours or many. With it, the variance of its mean rate on the worst axis."""
    (few, few_variance), (many, many_variance) = (
        _fill(rates, starts, count, side) for side in (max(count // 4, 3), max(count, 6))
    )
    fills = np.where((few_variance < many_variance)[:, None, None], few, many)
    return fills, np.minimum(few_variance, many_variance)


def _fill(rates: Floats, starts: Ints, count: int, side: int) -> tuple[Floats, Floats]:
    sides, fill, unfitted = _operators(count, side)

    def around(first: Ints, offsets: Ints) -> Floats:
        return rates[(first[..., None] + offsets).clip(0, len(rates) - 1)]

    trials = starts[:, None] + (_TRIALS * (count + side)).astype(np.int64)
    own, tried = around(starts, sides), around(trials, sides)
    errors = fill.mean(axis=0) @ tried - around(trials, np.arange(count)).mean(axis=-2)
    is_inside = ((trials >= side) & (trials + count + side <= len(rates)))[..., None]
    inside = is_inside.sum(axis=1)
    variance = np.where(
        inside > 2, (errors**2 * is_inside).sum(axis=1) / inside.clip(min=1), own.var(axis=1)
    )
    # A manoeuvre that began within the gap shows only in how badly the parabola fits.
    usual = np.median(((unfitted @ tried) ** 2).mean(axis=-2), axis=1)
    variance += 4 * np.maximum(((unfitted @ own) ** 2).mean(axis=-2) - 3 * usual, 0.0)
    return fill @ own, variance.max(axis=1)


@lru_cache(maxsize=8)
def _operators(count: int, side: int) -> tuple[Ints, Floats, Floats]:
    """The neighbours' places, and the matrices that give the fill and their own residuals."""
    sides = np.r_[-side:0, count : count + side]
    known, unknown = (np.vander(each / (count + side), 3) for each in (sides, np.arange(count)))
    fit = np.linalg.pinv(known)
    return sides, unknown @ fit, np.eye(len(sides)) - known @ fit
