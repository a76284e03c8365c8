"""Widens the covariance when the gyro is not what its config says (theory.md, "Adaptation")."""

import math

from rtattitude.arrays import Array, Floats, Record
from rtattitude.compiled import exact_kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import Quaternion, quaternion_at
from rtattitude.geometry.vector import Vector
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import BIAS


@exact_kernel
def adapt(
    auxiliary: Array, covariance: Floats, q_before: Quaternion, before: Floats, interval_s: float
) -> tuple[float, float]:
    """All three, after an update. `before` is the covariance before it.

    Returns the variances that it has added to the attitude and to the bias, over all axes.
    """
    aux = auxiliary[0]
    correction = quaternion.rotvec_between(q_before, quaternion_at(aux["q"], 0))

    def in_sigmas(axis: int) -> float:
        gained = before[axis, axis] - covariance[axis, axis]  # also the correction's variance
        return correction[axis] / gained**0.5 if gained > 1e-6 * before[axis, axis] else math.nan

    # Those of an optimal filter are white, with unit variance. An axis with none has a NaN.
    sigmas, squares, axes = (in_sigmas(0), in_sigmas(1), in_sigmas(2)), 0.0, 0
    for axis in range(3):
        if not math.isnan(sigmas[axis]):
            squares, axes = squares + (sigmas[axis] + aux["last_sigmas"][axis]) ** 2 / 2, axes + 1
            aux["last_sigmas"][axis] = sigmas[axis]
    if axes:
        adapt_noise(auxiliary, squares / axes)
    _adapt_wander(aux, sigmas, interval_s)
    return _detect_bias_step(aux, covariance, sigmas, before, interval_s)


@exact_kernel
def adapt_noise(auxiliary: Array, chi2: float) -> None:
    """Raise the process noise while a χ² of unit mean runs high, and lower it while that is low.

    That is of the sum of two corrections. Too little process noise makes them large and alike.
    """
    aux = auxiliary[0]
    aux["mean_chi2"] += tuning.CHI2_WEIGHT * (min(chi2, tuning.MOST_CHI2) - aux["mean_chi2"])
    excess = aux["mean_chi2"] / min(max(aux["mean_chi2"], 1.0), tuning.TOLERATED_CHI2)
    before = aux["noise_scale"]
    aux["noise_scale"] = min(
        max(before * excess**tuning.NOISE_RESPONSE, 1.0), tuning.MOST_NOISE_SCALE
    )
    # The mean is of the past, which this would have changed. Without that the loop overshoots.
    aux["mean_chi2"] *= math.sqrt(before / aux["noise_scale"])


@exact_kernel
def _adapt_wander(aux: Record, sigmas: Vector, interval_s: float) -> None:
    """Raise the bias's walk while the corrections are correlated over seconds (Mehra 1970)."""
    weight, mean = min(interval_s / tuning.WANDER_MEMORY, 0.5), aux["mean_correction"]
    score = -tuning.TOLERATED_WANDER * weight
    for axis in range(3):
        if not math.isnan(sigmas[axis]):
            tamed = min(max(sigmas[axis], -3.0), 3.0)  # one wild fix is not a wander
            score += tamed * mean[axis] * weight**0.5
            mean[axis] = (1 - weight) * mean[axis] + (weight * (2 - weight)) ** 0.5 * tamed
    scale = aux["wander_scale"] * math.exp(tuning.WANDER_RESPONSE * score)
    aux["wander_scale"] = min(max(scale, 1.0), tuning.MOST_WANDER_SCALE)


@exact_kernel
def _detect_bias_step(
    aux: Record, covariance: Floats, corrections: Vector, before: Floats, interval_s: float
) -> tuple[float, float]:
    """A step in the bias gives the innovations a mean, long before any is gated."""
    weight, mean, added_rad2 = tuning.INNOVATION_MEAN_WEIGHT, aux["innovation_mean"], 0.0
    per_s2 = (weight / max(interval_s, tuning.LEAST_FIX_INTERVAL)) ** 2
    for axis in range(3):
        if math.isnan(corrections[axis]):
            continue
        variance = before[axis, axis]
        gained = variance - covariance[axis, axis]
        mean[axis] += weight * (corrections[axis] - mean[axis])
        # The error that would make such corrections.
        error_rad2 = (
            min(mean[axis] ** 2 * variance / gained, tuning.MOST_HIDDEN_ERROR**2) * variance
        )
        sigmas = abs(mean[axis]) * ((2 - weight) / weight) ** 0.5 - tuning.SUSPECT_BIAS_STEP
        certainty = sigmas / (tuning.SURE_BIAS_STEP - tuning.SUSPECT_BIAS_STEP)
        aux["suspected_rad2"][axis] = error_rad2 * certainty**2 if 0 < certainty < 1 else 0.0
        if certainty >= 1:
            covariance[axis, axis] += error_rad2
            covariance[BIAS + axis, BIAS + axis] += error_rad2 * per_s2
            mean[axis], added_rad2 = mean[axis] / 2, added_rad2 + error_rad2
    return added_rad2, added_rad2 * per_s2
