"""Widens the covariance when the gyro is not what its config says (theory.md, "Adaptation")."""

import math

from rtattitude.arrays import Array, Floats
from rtattitude.compiled import inner_kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import Quaternion, quaternion_at
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import BIAS


@inner_kernel
def adapt_noise(auxiliary: Array, nis_per_dof: float) -> None:
    """Raise the process noise while innovations run high, and let it back down when they don't."""
    aux = auxiliary[0]
    aux["mean_nis"] += tuning.NIS_WEIGHT * (min(nis_per_dof, tuning.MOST_NIS) - aux["mean_nis"])
    scale = aux["noise_scale"] * (aux["mean_nis"] / tuning.TOLERATED_NIS) ** tuning.NOISE_RESPONSE
    aux["noise_scale"] = min(max(scale, 1.0), tuning.MOST_NOISE_SCALE)


@inner_kernel
def adapt_wander(
    auxiliary: Array, covariance: Floats, q_before: Quaternion, before: Floats, interval_s: float
) -> None:
    """Raise the bias's walk while the corrections are correlated over seconds (Mehra 1970).

    They are white if the bias wanders no more than the filter allows. See `detect_bias_step`.
    """
    aux, weight = auxiliary[0], min(interval_s / tuning.WANDER_MEMORY, 0.5)
    correction = quaternion.rotvec_between(q_before, quaternion_at(aux["q"], 0))
    mean, score = aux["mean_correction"], -tuning.TOLERATED_WANDER * weight
    for axis in range(3):
        gained = before[axis, axis] - covariance[axis, axis]
        if gained > 1e-6 * before[axis, axis]:
            # With no correlation each has unit variance. One wild fix is not a wander.
            sigmas = min(max(correction[axis] / gained**0.5, -3.0), 3.0)
            score += sigmas * mean[axis] * weight**0.5
            mean[axis] = (1 - weight) * mean[axis] + (weight * (2 - weight)) ** 0.5 * sigmas
    scale = aux["wander_scale"] * math.exp(tuning.WANDER_RESPONSE * score)
    aux["wander_scale"] = min(max(scale, 1.0), tuning.MOST_WANDER_SCALE)


@inner_kernel
def detect_bias_step(
    auxiliary: Array, covariance: Floats, q_before: Quaternion, before: Floats, interval_s: float
) -> tuple[float, float]:
    """A step in the bias gives the innovations a mean, long before any is gated.

    `before` is the covariance before the update. Returns the variances that it has added to the
    attitude and to the bias, over all axes.
    """
    aux, weight, added_rad2 = auxiliary[0], tuning.INNOVATION_MEAN_WEIGHT, 0.0
    correction = quaternion.rotvec_between(q_before, quaternion_at(aux["q"], 0))
    mean = aux["innovation_mean"]
    per_s2 = (weight / max(interval_s, tuning.LEAST_FIX_INTERVAL)) ** 2
    for axis in range(3):
        variance = before[axis, axis]
        gained = variance - covariance[axis, axis]  # also the correction's variance
        if gained <= 1e-6 * variance:
            continue
        mean[axis] += weight * (correction[axis] / gained**0.5 - mean[axis])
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
