"""What to believe of the gyro's scale and alignment, when the config doesn't say.

The filter runs on a prior that is wide enough for a unit that was bolted on by eye. That would cost
a well-made rig some accuracy in roll, until it had turned about every axis. So the prior is a
mixture of that and the unit's own tolerance, as in `synchrony`. The second is the first with a
measurement that S is zero, and its odds are those of that measurement's innovation.
"""

import math

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.compiled import kernel
from rtattitude.geometry.matrix import cholesky, solve_lower
from rtattitude.mekf.layout import MATRIX, MATRIX_LOG_ODDS, MATRIX_TOLERANCE, first_offset

# The states that are published: the turn, the bias, and then the first sensor's time offset.
NARROWED_OFFSET, NARROWED_SIZE = MATRIX, MATRIX + 1


def log_odds_at_start(prior: Floats, tolerance: float) -> float:
    """The constant that makes them even before anything is learned."""
    return float(np.linalg.slogdet(prior + tolerance**2 * np.eye(9))[1] / 2)


@kernel
def chance_as_made(track: Floats, mean: Floats, covariance: Floats) -> tuple[float, Floats, Floats]:
    """That the unit is within its tolerance; the root of that innovation's covariance; and it."""
    spread = np.empty((9, 9))
    for i in range(9):
        for j in range(9):
            spread[i, j] = covariance[MATRIX + i, MATRIX + j]
        spread[i, i] += track[MATRIX_TOLERANCE] ** 2
    lower = cholesky(spread)
    sigmas, log_odds = solve_lower(lower, mean[MATRIX : MATRIX + 9]), track[MATRIX_LOG_ODDS]
    for i in range(9):
        log_odds -= sigmas[i] ** 2 / 2 + math.log(lower[i, i])
    chance = 1 / (1 + math.exp(-log_odds)) if track[MATRIX_TOLERANCE] > 0.0 else 0.0
    return chance, lower, sigmas


@kernel
def narrowed(track: Floats, mean: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The mixture's shift of the published states, and its covariance of them."""
    chance, lower, sigmas = chance_as_made(track, mean, covariance)
    ties, shift = np.zeros((NARROWED_SIZE, 9)), np.zeros(NARROWED_SIZE)
    result, offset = np.empty((NARROWED_SIZE, NARROWED_SIZE)), first_offset(len(mean))
    for i in range(NARROWED_SIZE):
        row = covariance[offset if i == NARROWED_OFFSET else i]
        for k in range(9 if chance > 0.0 else 0):
            rest = row[MATRIX + k]
            for j in range(k):
                rest -= lower[k, j] * ties[i, j]
            ties[i, k] = rest / lower[k, k]
            shift[i] -= ties[i, k] * sigmas[k]
        for j in range(i + 1):
            explained = -(1 - chance) * shift[i] * shift[j]
            for k in range(9):
                explained += ties[i, k] * ties[j, k]
            result[i, j] = result[j, i] = (
                row[offset if j == NARROWED_OFFSET else j] - chance * explained
            )
    for i in range(NARROWED_SIZE):
        shift[i] *= chance
    return shift, result
