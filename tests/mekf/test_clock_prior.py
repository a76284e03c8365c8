"""The mixture prior of a clock, against each of its parts solved by itself."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from rtattitude.mekf import tuning
from rtattitude.mekf.clock_prior import Clock, mixed_clock

OFFSET_S, DRIFT, AGE_S = 0.03, 5e-5, 200.0
NOW = np.array([[1.0, AGE_S], [0.0, 1.0]])  # from the offset at the start, and the drift


def posterior(seen_s, sigma_s, offset_prior_s, drift_prior):
    """From offsets that were seen at even times. Also their likelihood."""
    design = np.c_[np.ones(len(seen_s)), np.linspace(0, AGE_S, len(seen_s))]
    prior = np.diag([offset_prior_s**2, drift_prior**2])
    total = design @ prior @ design.T + sigma_s**2 * np.eye(len(seen_s))
    gain = prior @ design.T @ np.linalg.inv(total)
    covariance = NOW @ (prior - gain @ design @ prior) @ NOW.T
    return NOW @ gain @ seen_s, covariance, multivariate_normal(cov=total).pdf(seen_s)


@pytest.mark.parametrize(
    ("offset_s", "drift", "sigma_s"),
    [
        (0, 0, 0.02),
        (0, 0, 3e-4),
        (0.001, 0, 1e-3),
        (-0.02, 0, 0.01),
        (0.02, 0, 1e-3),
        (0, 3e-5, 3e-4),
        (0.012, 2e-5, 1e-3),
    ],
)
def test_the_stated_squared_error_is_that_of_the_mixture(offset_s, drift, sigma_s):
    seen_s = offset_s + drift * np.linspace(0, AGE_S, 5)
    wide = Clock.of(*posterior(seen_s, sigma_s, OFFSET_S, DRIFT)[:2])
    ours = mixed_clock(wide, OFFSET_S, DRIFT, AGE_S)

    squares, means, total = np.zeros((2, 2)), np.zeros(2), 0.0
    for share, of_offset in ((0.0, tuning.OFFSET_SPIKE), *tuning.OFFSET_SLABS):
        for prior, of_drift in ((0.0, tuning.DRIFT_SPIKE), (DRIFT, 1 - tuning.DRIFT_SPIKE)):
            mean, covariance, likelihood = posterior(seen_s, sigma_s, share * OFFSET_S, prior)
            weight, off = of_offset * of_drift * likelihood, mean - ours[:2]
            squares += weight * (covariance + np.outer(off, off))
            means, total = means + weight * mean, total + weight
    assert ours.offset_s2 == pytest.approx(squares[0, 0] / total, rel=0.1)
    assert 0.9 < ours.drift2 / (squares[1, 1] / total) < 2  # cautious, where either could be zero
    assert (abs(means / total - ours[:2]) <= np.sqrt([ours.offset_s2, ours.drift2])).all()
