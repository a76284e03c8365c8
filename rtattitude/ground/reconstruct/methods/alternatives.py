"""The other ways to a history. Each is a check on the smoother that shares few of its assumptions.

The two windowed methods take from the smoother only the stars' names, the lenses and the gyro's
calibration. Where a window has too few fixes the smoother's attitude stays, and is flagged.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array, in_time_order, joined
from rtattitude.ground.reconstruct.flight import Flight, Window
from rtattitude.ground.reconstruct.history import History
from rtattitude.ground.reconstruct.methods.dead_reckoning import GyroPath, reckon
from rtattitude.ground.reconstruct.methods.gyro_fit import attitudes_of, fit_windows
from rtattitude.ground.reconstruct.methods.photograph import CENTROID, centroids_of, photograph
from rtattitude.ground.reconstruct.passes.second_pass import SecondPass
from rtattitude.ground.reconstruct.pieces.scratch import Scratch
from rtattitude.ground.reconstruct.pieces.spool import Spool
from rtattitude.ground.reconstruct.pieces.threads import in_parallel
from rtattitude.ground.reconstruct.records import Flag
from rtattitude.mekf import tuning
from rtattitude.mekf.backward import JUMP, NODE, UNKNOWN
from rtattitude.mekf.forward import NO_FIX
from rtattitude.mekf.layout import BIAS, SCALE
from rtattitude.mekf.records import NEVER_NS, NO_GYRO

_LEAST_FIXES, _LONGEST_WINDOW_S = 8, 400.0  # the second is Herschel's own
_SAMPLED_STEPS = 5_000

# Takes a run of nodes with their steps, those that are wanted, and the gyro. Says where it could.
_Method = Callable[[Array, Array, range, GyroPath], Array]


def best_window_s(smoothed: History) -> float:
    """That in which the gyro's walk costs as much as averaging the fixes gains."""
    flight, periods_s, variances = smoothed.flight, [], []
    for first in np.linspace(0, len(smoothed.steps), 8, endpoint=False).astype(int).tolist():
        rows = range(first, min(first + _SAMPLED_STEPS, len(smoothed.steps)))
        nodes = smoothed.nodes.read(rows)
        fixes = attitudes_of(smoothed.steps.read(rows), nodes)
        periods_s += (np.diff(np.unique(nodes["t_ns"][fixes.nodes])) * 1e-9).tolist()
        variances += np.linalg.eigvalsh(fixes.covariance)[:, 1].tolist()
    if not periods_s:
        return _LONGEST_WINDOW_S
    period_s, walk = float(np.median(periods_s)), flight.lead_gyro.angle_walk_rad_rts
    best_s = math.sqrt(12 * np.median(variances) * period_s) / walk
    return min(max(best_s, _LEAST_FIXES * period_s), _LONGEST_WINDOW_S)


def gyro_fit(
    smoothed: History, window_s: float, scratch: Scratch, advance: Callable[[], None]
) -> History:
    def fit(nodes: Array, steps: Array, wanted: range, gyro: GyroPath) -> Array:
        return fit_windows(nodes, wanted, gyro, attitudes_of(steps, nodes), window_s)

    return _windowed(smoothed, fit, window_s / 2, scratch, advance)


def photographic(
    smoothed: History,
    second: SecondPass,
    interval_s: float,
    scratch: Scratch,
    advance: Callable[[], None],
) -> History:
    def expose(window: Window) -> Array:
        judged = (second.judge(rank, window) for rank in range(len(smoothed.flight.cameras)))
        parts = [
            centroids_of(frames, steps, is_used) for steps, is_used, frames in judged if frames
        ]
        return in_time_order(joined([np.empty(0, CENTROID), *parts]))

    def develop(nodes: Array, _: Array, wanted: range, gyro: GyroPath) -> Array:
        seen = centroids.between(int(nodes["t_ns"][0]), int(nodes["t_ns"][-1]) + 1)
        return photograph(nodes, wanted, gyro, seen, interval_s)

    centroids = Spool(scratch, CENTROID)
    for part in in_parallel(expose, smoothed.flight.windows()):
        centroids.append(part)
    history = _windowed(smoothed, develop, interval_s, scratch, advance)
    centroids.discard()
    return history


def onboard(
    flight: Flight, samples: Spool, scratch: Scratch, advance: Callable[[], None]
) -> History:
    """Each published attitude is carried on by the gyro until the next, as a user of it would."""
    history, last_ns = History(flight, samples, scratch), NEVER_NS
    for window in flight.windows():
        advance()
        rows = flight.records(flight.intake.onboard, window.start_ns, window.end_ns)
        if not len(rows):
            continue
        nodes, axes = np.zeros(len(rows), NODE), Rotation.from_quat(rows["q"]).as_matrix()
        nodes["t_ns"], nodes["q"], nodes["flags"] = rows["t_ns"], rows["q"], rows["flags"]
        nodes["core"][:, BIAS:SCALE] = rows["bias"]
        nodes["covariance"] = axes @ rows["covariance"] @ axes.mT
        for name in ("fix_before_ns", "fix_after_ns", "precise_before_ns", "precise_after_ns"):
            nodes[name] = rows["t_ns"]
        nodes["rank"] = len(flight.aiding)
        nodes["bias_variance"] = np.nan
        nodes["p_values"] = np.nan
        nodes["held_rad2_s"] = max(
            (each.angle_walk_rad_rts**2 for each in flight.gyros), default=1.0
        )
        # Where the service fell silent there is no attitude.
        before_ns, last_ns = np.r_[last_ns, rows["t_ns"][:-1]], rows["t_ns"][-1]
        is_after_pause = rows["t_ns"] - before_ns > tuning.SILENCE
        ends = nodes[is_after_pause]
        ends["t_ns"], ends["flags"], ends["rank"] = before_ns[is_after_pause] + 1, UNKNOWN, NO_FIX
        history.nodes.append(in_time_order(joined([nodes, ends])))
    return history


def _windowed(
    smoothed: History,
    method: _Method,
    reach_s: float,
    scratch: Scratch,
    advance: Callable[[], None],
) -> History:
    def redo(window: Window) -> Array:
        own, reach_ns = smoothed.nodes.rows_between(*window[1:]), round(reach_s * 1e9) + 1
        rows = smoothed.nodes.rows_between(window.start_ns - reach_ns, window.end_ns + reach_ns)
        nodes, steps = smoothed.nodes.read(rows), smoothed.steps.read(rows)
        first, stop = own.start - rows.start, own.stop - rows.start
        result = nodes[first:stop].copy()
        result["flags"] |= Flag.FALLBACK
        samples = smoothed.samples_under(nodes) if len(own) else nodes
        for start, end in _runs(nodes, samples) if len(own) else ():
            wanted, run = range(max(first, start) - start, min(stop, end) - start), nodes[start:end]
            if wanted:
                done = np.array(wanted)[method(run, steps[start:end], wanted, reckon(run, samples))]
                run["bridge"][:-1] = 0.0  # the last has that of the jump that ends the run
                result[done + start - first] = run[done]
        return result

    history = History(smoothed.flight, smoothed.samples, scratch)
    history.steps, history.ends = smoothed.steps, smoothed.ends
    for nodes in in_parallel(redo, smoothed.flight.windows()):
        history.nodes.append(nodes)
        advance()
    return history


def _runs(nodes: Array, samples: Array) -> Iterator[tuple[int, int]]:
    """Those of two or more nodes that the gyro can be trusted to link."""
    onward = samples["flags"][np.searchsorted(samples["t_ns"], nodes["t_ns"], "right")]
    is_end = (onward & NO_GYRO | nodes["flags"] & (JUMP | UNKNOWN)) != 0
    edges = [0, *(np.flatnonzero(is_end[:-1]) + 1).tolist(), len(nodes)]
    return ((start, end) for start, end in pairwise(edges) if end - start > 1)
