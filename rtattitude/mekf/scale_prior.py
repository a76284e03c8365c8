"""The mixture prior of S, for when the config gives none (theory.md, "Mixture priors").

The filter runs on a prior that is wide enough for a unit that was bolted on by eye. That would cost
a well-made rig some accuracy in roll, until it had turned about every axis. So the prior is a
mixture of that and the unit's own tolerance. The second is the first with a measurement that S is
zero, and its odds are those of that measurement's innovation.
"""

import math

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.compiled import kernel
from rtattitude.geometry.matrix import cholesky, solve_lower
from rtattitude.mekf.layout import FROZEN, SCALE, THERMAL

# The states that are published: the attitude, the bias, and then the first sensor's clock.
PUBLISHED_OFFSET, PUBLISHED_DRIFT, _PUBLISHED = range(SCALE, SCALE + 3)


def log_odds_at_start(prior: Floats, tolerance: float) -> float:
    """The constant that makes them even before anything is learned."""
    return float(np.linalg.slogdet(prior + tolerance**2 * np.eye(9))[1] / 2)


@kernel
def as_made(auxiliary: Array, mean: Floats, covariance: Floats) -> tuple[float, Floats, Floats]:
    """The probability that the unit is within its tolerance; the root of that innovation's
    covariance; and the innovation, whitened."""
    tolerance, innovation_covariance = auxiliary[0]["scale_tolerance"], np.empty((9, 9))
    for i in range(9):
        for j in range(9):
            innovation_covariance[i, j] = covariance[SCALE + i, SCALE + j]
        innovation_covariance[i, i] += tolerance**2
    lower = cholesky(innovation_covariance)
    whitened, log_odds = solve_lower(lower, mean[SCALE:THERMAL]), auxiliary[0]["scale_log_odds"]
    for i in range(9):
        log_odds -= whitened[i] ** 2 / 2 + math.log(lower[i, i])
    return 1 / (1 + math.exp(-log_odds)) if tolerance > 0.0 else 0.0, lower, whitened


@kernel
def mixed_estimate(auxiliary: Array, mean: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The mixture's shift of the published states, and its covariance of them."""
    probability, lower, whitened = as_made(auxiliary, mean, covariance)
    gain, shift = np.zeros((_PUBLISHED, 9)), np.zeros(_PUBLISHED)
    result, offset = np.zeros((_PUBLISHED, _PUBLISHED)), auxiliary[0]["offset_state"]
    for i in range(PUBLISHED_OFFSET if offset == FROZEN else _PUBLISHED):
        row = covariance[i if i < PUBLISHED_OFFSET else offset + i - PUBLISHED_OFFSET]
        for k in range(9 if probability > 0.0 else 0):
            rest = row[SCALE + k]
            for j in range(k):
                rest -= lower[k, j] * gain[i, j]
            gain[i, k] = rest / lower[k, k]
            shift[i] -= gain[i, k] * whitened[k]
        for j in range(i + 1):
            explained = -(1 - probability) * shift[i] * shift[j]
            for k in range(9):
                explained += gain[i, k] * gain[j, k]
            own = row[j if j < PUBLISHED_OFFSET else offset + j - PUBLISHED_OFFSET]
            result[i, j] = result[j, i] = own - probability * explained
    for i in range(_PUBLISHED):
        shift[i] *= probability
    return shift, result
