"""The square-root, iterated Kalman filter over a survey's manoeuvres (Bayard and Kang 2003).

The states are constant, so each pass is linearised about one estimate, and updates once for each
manoeuvre by the array form of their equation 4.29. A state with no prior variance is masked. Unlike
the paper's, a manoeuvre's noise keeps the attitude error that its centroids share.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from rtattitude.arrays import Array, Floats, mad_sigma
from rtattitude.ground.calibrate.focal_plane.model import Manoeuvre, predict

MOST_ITERATIONS = 25
_CONVERGED_SIGMAS = 0.01
_OUTLIER_SIGMAS, _MOST_OUTLIERS = 5.0, 0.1


class SquareRootEstimate(NamedTuple):
    mean: Floats
    root: Floats  # the covariance is root rootᵀ

    @property
    def sigmas(self) -> Floats:
        return np.linalg.norm(self.root, axis=1)


class SurveyFit(NamedTuple):
    estimate: SquareRootEstimate
    has_converged: bool
    steps: Floats  # by iteration: the largest correction, in sigmas
    sigmas: Floats  # of each state, after each manoeuvre
    residuals_rad: Floats  # of all centroids, less their manoeuvres' attitude errors; NaN if unused
    outliers: int
    chi2: float  # for each degree of freedom


class _Update(NamedTuple):
    residuals: Floats
    rows: Floats
    noise_root: Floats


def run_filter(
    manoeuvres: Sequence[Manoeuvre], prior: SquareRootEstimate, mirror_axis: Floats
) -> SurveyFit:
    """It is run again without the worst centroid of each manoeuvre, while there are wild ones."""
    used = [np.isfinite(each.places_rad) for each in manoeuvres]
    offered = sum(each.sum() for each in used)
    x, first_steps = prior.mean, None
    while True:
        estimate, steps, sigmas = _iterate(manoeuvres, used, prior, mirror_axis, x)
        x, first_steps = estimate.mean, steps if first_steps is None else first_steps
        updates = [
            _linearised(*each, x, mirror_axis) for each in zip(manoeuvres, used, strict=True)
        ]
        checks = [_checked(each, estimate.root) for each in updates]
        departures = np.concatenate([abs(own) for _, own, _ in checks])
        # The stated sigmas may all be too small, which is not to say that any centroid is wild.
        limit = _OUTLIER_SIGMAS * max(float(mad_sigma(departures)), 1.0)
        outliers, has_converged = int(offered - len(departures)), steps[-1] < _CONVERGED_SIGMAS
        if not has_converged or departures.max() < limit or outliers > _MOST_OUTLIERS * offered:
            break
        for own, (_, nis, _) in zip(used, checks, strict=True):
            if abs(nis).max(initial=0.0) >= max(limit, departures.max() / 2):
                own.ravel()[np.flatnonzero(own)[abs(nis).argmax()]] = False

    residuals = [np.full(own.shape, np.nan) for own in used]
    for manoeuvre, own, residual, (pulls, *_) in zip(
        manoeuvres, used, residuals, checks, strict=True
    ):
        residual[own] = pulls * manoeuvre.sigmas_rad[own] ** 2
    squares = sum(
        update.residuals @ pulls for update, (pulls, *_) in zip(updates, checks, strict=True)
    )
    freedom = len(departures) - sum(fitted for *_, fitted in checks)
    chi2 = float(squares / freedom) if freedom >= 1 else 1.0
    return SurveyFit(
        estimate, bool(has_converged), first_steps, sigmas, np.vstack(residuals), outliers, chi2
    )


def triangular(root: Floats) -> Floats:
    """The square, lower-triangular root of the same covariance."""
    return qr(root.T, mode="economic")[1].T


def _iterate(
    manoeuvres: Sequence[Manoeuvre],
    used: list[Array],
    prior: SquareRootEstimate,
    mirror_axis: Floats,
    x: Floats,
) -> tuple[SquareRootEstimate, Floats, Floats]:
    steps: list[float] = []
    while len(steps) < MOST_ITERATIONS and not (steps and steps[-1] < _CONVERGED_SIGMAS):
        error, sigmas = SquareRootEstimate(prior.mean - x, prior.root), []
        for manoeuvre, own in zip(manoeuvres, used, strict=True):
            error = _updated(error, _linearised(manoeuvre, own, x, mirror_axis))
            sigmas.append(error.sigmas)
        x = x + error.mean
        steps.append(
            float((abs(error.mean) / np.maximum(sigmas[-1], 1e-300))[sigmas[-1] > 0].max())
        )
    return SquareRootEstimate(x, error.root), np.array(steps), np.array(sigmas)


def _linearised(manoeuvre: Manoeuvre, used: Array, x: Floats, mirror_axis: Floats) -> _Update:
    places, per_state, per_turn = predict(manoeuvre, x, mirror_axis)
    count = len(places)
    attitudes = manoeuvre.attitude_rad2.reshape(count, 3, count, 3)
    shared = np.einsum("iak,ikjl,jbl->iajb", per_turn, attitudes, per_turn, optimize=True)
    noise = shared[used][:, used] + np.diag(manoeuvre.sigmas_rad[used] ** 2)
    return _Update(
        (manoeuvre.places_rad - places)[used], per_state[used], np.linalg.cholesky(noise)
    )


def _updated(error: SquareRootEstimate, update: _Update) -> SquareRootEstimate:
    count, size = update.rows.shape
    before = np.block(
        [[update.noise_root, update.rows @ error.root], [np.zeros((size, count)), error.root]]
    )
    after = triangular(before)
    innovation = solve_triangular(
        after[:count, :count], update.residuals - update.rows @ error.mean, lower=True
    )
    return SquareRootEstimate(
        error.mean + after[count:, :count] @ innovation, after[count:, count:]
    )


def _checked(update: _Update, root: Floats) -> tuple[Floats, Floats, float]:
    """R⁻¹ r; that in its sigmas, which is each value against all the rest; and the fit's share."""
    whitener = solve_triangular(update.noise_root, np.eye(len(update.residuals)), lower=True)
    explained = whitener @ update.rows @ root
    pulls = whitener.T @ whitener @ update.residuals
    whole = (whitener**2).sum(axis=0)
    left = np.maximum(whole - ((whitener.T @ explained) ** 2).sum(axis=1), 1e-6 * whole)
    return pulls, pulls / np.sqrt(left), float((explained**2).sum())
