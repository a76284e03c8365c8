"""Moves the extra process noise that a forward pass needed back to where its cause began."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from rtattitude.arrays import Array, Ints
from rtattitude.mekf import tuning
from rtattitude.mekf.forward import EXTRAS, NO_FIX, STEP

# The fields of a step that the forward pass writes as it adapts.
ADAPTED = ["noise_scale", "wander_scale", *EXTRAS, "is_jump", "jitter_s2", "scatter2"]
NOISE = np.dtype([("t_ns", "i8"), ("is_precise", "i8"), *((each, STEP[each]) for each in ADAPTED)])

# Each scale of the process noise, the fixes that it takes to rise, and what chance alone gives it.
_SCALES = (
    ("noise_scale", tuning.NOISE_DELAY, tuning.LEAST_SMOOTHED_NOISE_SCALE),
    ("wander_scale", tuning.WANDER_DELAY, tuning.LEAST_SMOOTHED_WANDER_SCALE),
)


class NoiseSpan(NamedTuple):
    """Noise that is to be spread over the time after the start, up to the end."""

    start_ns: int
    end_ns: int
    variances: list[float]
    is_jump: bool


def noise_of(steps: Array) -> Array:
    noise = np.empty(len(steps), NOISE)
    noise["is_precise"] = (steps["rank"] != NO_FIX) & (steps["is_coarse"] == 0)
    for name in ("t_ns", *ADAPTED):
        noise[name] = steps[name]
    return noise


def spans_of(noise: Array, recent_ns: Ints) -> Iterator[NoiseSpan]:
    """`recent_ns` are the times of its precise fixes, and of some before."""
    for step in noise[noise["extra_rad2"] > 0]:
        t_ns, is_jump = int(step["t_ns"]), bool(step["is_jump"])
        place = int(np.searchsorted(recent_ns, t_ns)) - (1 if is_jump else tuning.BIAS_STEP_DELAY)
        start_ns = min(int(recent_ns[max(place, 0)]), t_ns - 1)
        yield NoiseSpan(start_ns, t_ns, [float(step[name]) for name in EXTRAS], is_jump)


class NoiseMover:
    """It is given the flight's runs of steps from the last to the first."""

    def __init__(self, spans: Sequence[NoiseSpan]) -> None:
        self._spans = spans
        self._spans_ns = np.array([span[:2] for span in spans], np.int64).reshape(-1, 2)
        self._later = {name: np.ones(delay) for name, delay, _ in _SCALES}

    def move(self, noise: Array, before_ns: int) -> None:
        """`before_ns` is the time of the step before these."""
        t_ns, is_fix = np.r_[before_ns, noise["t_ns"]], noise["is_precise"] != 0
        for name, delay, least in _SCALES:
            scales = np.r_[noise[name][is_fix], self._later[name]]
            highest = maximum_filter1d(scales, delay, origin=-(delay // 2))
            coming = np.maximum(highest[is_fix.cumsum() - is_fix], noise[name])
            self._later[name], noise[name] = scales[:delay], np.where(coming < least, 1.0, coming)

        noise[[*EXTRAS, "is_jump"]] = 0
        starts_ns, ends_ns = self._spans_ns.T
        for k in np.flatnonzero((starts_ns < t_ns[-1]) & (ends_ns >= t_ns[0])).tolist():
            start_ns, end_ns, variances, is_jump = self._spans[k]
            first, stop = np.searchsorted(t_ns[1:], [start_ns, end_ns], "right")
            within_ns = np.diff(t_ns[first : stop + 1].clip(start_ns, end_ns))
            for name, variance in zip(EXTRAS, variances, strict=True):
                noise[name][first:stop] += within_ns / (end_ns - start_ns) * variance
            noise["is_jump"][first:stop] |= is_jump
