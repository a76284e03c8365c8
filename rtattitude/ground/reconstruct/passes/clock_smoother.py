"""The sensors' clocks with hindsight: the live filter's estimates, smoothed from window to window.

The first sensor's clock, and how each other's differs from it, are each an offset and a drift. Each
pair is smoothed alone, by the method of Rauch, Tung and Striebel.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.ground.reconstruct.clocks import Clocks
from rtattitude.mekf.clock_prior import Clock, after, mixed_clock
from rtattitude.mekf.layout import INTRINSICS, TIME_OFFSET
from rtattitude.mekf.state import State
from rtattitude.sensors.aiding import AidingSensor

_KNOT_NS = 10 * 10**9


class FilteredClocks(NamedTuple):
    t_ns: int
    age_s: float
    means: Floats  # by rank
    covariances: Floats

    @classmethod
    def of(cls, state: State) -> "FilteredClocks":
        size = len(state.mean)
        picks = 1.0 * (state.layout.states[:-1, TIME_OFFSET:INTRINSICS, None] == np.arange(size))
        picks[1:] -= picks[0]
        covariances = picks @ state.covariance[:, :size] @ picks.mT
        return cls(state.t_ns, state.aux["age_s"], picks @ state.mean, covariances)


def smoothed_clocks(
    filtered: Sequence[FilteredClocks], sensors: Sequence[AidingSensor], span_ns: tuple[int, int]
) -> Clocks:
    """`filtered` is in time order, and the flight lies within the span."""
    walks = np.array([[each.time_offset.walk_rts, each.drift.walk_rts] for each in sensors]) ** 2
    walks *= np.array([[each.time_offset.prior_sigma > 0] for each in sensors])
    walks[1:] += walks[0]
    priors = (
        sensors[0].time_offset.prior_sigma * sensors[0].may_share_clock,
        sensors[0].drift.prior_sigma,
    )
    knots, smoothed, until_ns = [], filtered[-1], span_ns[1]
    for k in reversed(range(len(filtered))):
        smoothed = _step_back(filtered[k], smoothed, walks)
        wide = Clock.of(smoothed.means[0], smoothed.covariances[0])
        first = mixed_clock(wide, *priors, smoothed.age_s)
        # Beyond the first and the last, each clock runs on at its drift.
        times_ns = [until_ns] * (k == len(filtered) - 1 and until_ns > smoothed.t_ns) + [
            smoothed.t_ns
        ]
        if k == 0:
            times_ns += range(smoothed.t_ns - _KNOT_NS, span_ns[0] - _KNOT_NS, -_KNOT_NS)
        for t_ns in times_ns:
            elapsed_s = (t_ns - smoothed.t_ns) * 1e-9
            then, others_s = after(first, elapsed_s), smoothed.means[1:] @ [1.0, elapsed_s]
            knots.append(
                (t_ns, then.offset_s + np.r_[0.0, others_s], max(then.offset_s2, 0.0) ** 0.5)
            )
    return Clocks(*map(np.array, zip(*knots[::-1], strict=True)))


def _step_back(filtered: FilteredClocks, later: FilteredClocks, walks: Floats) -> FilteredClocks:
    step_s = (later.t_ns - filtered.t_ns) * 1e-9
    if step_s <= 0:
        return later
    transition = np.array([[1.0, step_s], [0.0, 1.0]])
    of_offset, of_drift = (
        np.diag([step_s, 0.0]),
        np.array([[step_s**3 / 3, step_s**2 / 2], [step_s**2 / 2, step_s]]),
    )
    noise = np.tensordot(walks, np.array([of_offset, of_drift]), 1)
    predicted = transition @ filtered.covariances @ transition.T + noise
    gain = filtered.covariances @ transition.T @ np.linalg.pinv(predicted, 1e-13, hermitian=True)
    means = (
        filtered.means + (gain @ (later.means - filtered.means @ transition.T)[..., None])[..., 0]
    )
    covariances = filtered.covariances + gain @ (later.covariances - predicted) @ gain.mT
    return filtered._replace(means=means, covariances=covariances)
