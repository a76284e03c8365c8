"""Widens the covariance when the fixes show that the gyro is not what its config says."""

import math

from rtattitude.arrays import Floats
from rtattitude.compiled import inner_kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import quaternion_at
from rtattitude.mekf.layout import BIAS, LEAN, MEAN_NIS, NOISE_SCALE, SUSPECTED, TURN, Q

# Innovations that run this far above their sigmas show that the gyro is noisier than stated.
_TOLERATED_SURPRISE, _MOST_SURPRISE = 1.4, 12.0
_MOST_NOISE_SCALE = 1e6

# The running mean of corrections has this weight. At so many of its sigmas it begins to show in the
# published covariance, which costs no accuracy; and at so many the filter acts on it.
_LEAN_WEIGHT, _SUSPECT_SIGMAS, _SURE_SIGMAS = 0.15, 1.8, 3.5
_LEAN_SIGMA = math.sqrt(_LEAN_WEIGHT / (2 - _LEAN_WEIGHT))
_MOST_ERROR_SIGMAS = 10.0


@inner_kernel
def adapt_noise(track: Floats, nis: float) -> None:
    """Raise the process noise while innovations run high, and let it back down when they don't."""
    track[MEAN_NIS] += 0.1 * (min(nis, _MOST_SURPRISE) - track[MEAN_NIS])
    scale = track[NOISE_SCALE] * (track[MEAN_NIS] / _TOLERATED_SURPRISE) ** 0.3
    track[NOISE_SCALE] = min(max(scale, 1.0), _MOST_NOISE_SCALE)


@inner_kernel
def watch_bias(
    track_before: Floats,
    covariance_before: Floats,
    track: Floats,
    covariance: Floats,
    interval_s: float,
) -> None:
    """A step in the bias makes corrections lean one way, long before any is gated."""
    correction = quaternion.rotvec_between(quaternion_at(track_before, Q), quaternion_at(track, Q))
    for axis in range(3):
        variance = covariance_before[TURN + axis, TURN + axis]
        gained = variance - covariance[TURN + axis, TURN + axis]  # also the correction's variance
        if gained <= 1e-6 * variance:
            continue
        track[LEAN + axis] += _LEAN_WEIGHT * (correction[axis] / gained**0.5 - track[LEAN + axis])
        lean = abs(track[LEAN + axis])
        # The error that would make such corrections.
        error2 = min(lean**2 * variance / gained, _MOST_ERROR_SIGMAS**2) * variance
        estimate = (lean / _LEAN_SIGMA - _SUSPECT_SIGMAS) / (_SURE_SIGMAS - _SUSPECT_SIGMAS)
        track[SUSPECTED + axis] = error2 * estimate**2 if 0 < estimate < 1 else 0.0
        if estimate >= 1:
            covariance[TURN + axis, TURN + axis] += error2
            covariance[BIAS + axis, BIAS + axis] += error2 * (_LEAN_WEIGHT / interval_s) ** 2
            track[LEAN + axis] /= 2
