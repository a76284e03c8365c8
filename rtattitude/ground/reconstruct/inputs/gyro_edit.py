"""Two-sided sigma editing of a gyro's channels (Chandra's `gyro_process`; Aspect Toolbook, 2000).

Each sample is held against the median of its neighbours on both sides. A median follows a step or a
ramp exactly, and the limit widens where the rate is lively, so a manoeuvre is never clipped.
"""

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from rtattitude.arrays import Array, Floats, Ints

_LONGEST_GLITCH, _NEIGHBOURS = 3, 20
# For white noise, the upper quartile of the steps is 1.63 sigma, so this is 6.5 sigma.
_QUARTILES = 4.0
_LEAST_SIGMAS, _LEAST_QUANTA = 6.0, 2.5


def edit(t_ns: Ints, rates: Floats, noise_rad_s: float) -> Array:
    """Mends `rates`, which have a column for each channel. Returns which samples it changed."""
    is_edited = np.zeros(len(rates), bool)
    for channel in rates.T:
        read = np.flatnonzero(~np.isnan(channel))
        if len(read) > 2 * _NEIGHBOURS and (is_wild := _wild(channel[read], noise_rad_s)).any():
            t_s, wild, good = (t_ns - t_ns[0]) * 1e-9, read[is_wild], read[~is_wild]
            channel[wild] = np.interp(t_s[wild], t_s[good], channel[good])
            is_edited[wild] = True
    return is_edited


def _wild(values: Floats, noise_rad_s: float) -> Array:
    steps = np.abs(np.diff(values, append=values[-1]))
    quantum = steps.min(where=steps > 0, initial=np.inf)
    least = max(_LEAST_SIGMAS * noise_rad_s, _LEAST_QUANTA * quantum)
    if steps.max() <= least:
        return np.zeros(len(values), bool)
    residuals = np.abs(values - median_filter(values, 2 * _LONGEST_GLITCH + 1, mode="nearest"))
    is_wild = residuals > np.maximum(least, 2 * uniform_filter1d(steps, 2 * _NEIGHBOURS + 1))

    suspects = np.flatnonzero(is_wild)
    starts = (suspects - _NEIGHBOURS).clip(0, len(values) - 2 * _NEIGHBOURS)
    around = steps[starts[:, None] + np.arange(2 * _NEIGHBOURS)]
    is_wild[suspects] = residuals[suspects] > _QUARTILES * np.quantile(around, 0.75, axis=1)
    # More than a glitch's worth together is a structure that rings.
    crowd = np.convolve(is_wild, np.ones(4 * _LONGEST_GLITCH + 1, np.int64), "same")
    return is_wild & (crowd <= _LONGEST_GLITCH)
