"""A gyro unit as its data sheet has it, and what to believe of a choice of its axes."""

import math
from dataclasses import dataclass

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.geometry.vector import ZERO, Vector
from rtattitude.mekf import tuning
from rtattitude.mekf.records import GYRO_TERMS
from rtattitude.mekf.scale_prior import log_odds_at_start
from rtattitude.mekf.state import Gaussian, GyroNoiseModel

_IS_SCALE = np.eye(3, dtype=bool).ravel()


def spans(axes: Floats) -> bool:
    """Whether channels along these axes sense every turn."""
    return (
        len(axes) > 2 and np.linalg.svd(axes, compute_uv=False)[-1] >= tuning.LEAST_SINGULAR_VALUE
    )


@dataclass(frozen=True)
class Gyro:
    """Its channels may lie at any angles. The noises are those of the worst."""

    axes_body: Floats  # a row per channel
    angle_walk_rad_rts: float
    bias_rad_s: float  # 1 sigma at switch-on
    bias_walk_rad_s_rts: float
    tolerance: float  # of the unit as it was made: its scales and right angles, as a fraction
    # The priors of each channel's scale and tilt. Zero freezes them.
    scale_error: float = 0.0
    alignment_error_rad: float = 0.0
    may_be_aligned: bool = False  # to within its tolerance
    range_rad_s: float = math.inf
    scales: Floats | None = None  # factors on each channel's readings: a row for +, a row for -
    rad_per_count: float = 0.0
    count_bits: int = 32
    thermal_rad_s_c: float = 0.0  # the prior of each channel's bias per degree
    delay_s: float = 0.0
    shares: Floats | None = None  # of the first three noises, a row each, if the channels differ

    @property
    def channels(self) -> int:
        return len(self.axes_body)

    @property
    def is_whole(self) -> bool:
        return spans(self.axes_body)

    def spans(self, used: Array) -> bool:
        return spans(self.axes_body[used])

    def body_from_channels(self, used: Array) -> Floats:
        """Multiplies rows of readings from the right: the least-squares body rate."""
        weights = (used if self.shares is None else used / self.shares[0])[:, None]
        return np.ascontiguousarray(np.linalg.pinv(self.axes_body * weights).T * weights)

    def noise_model(
        self,
        used: Array | None = None,
        bias_rad_s: Vector = ZERO,
        matrix: Gaussian | None = None,
        thermal: Gaussian | None = None,
    ) -> GyroNoiseModel:
        """That of sound channels, as if just switched on. The last two were learned of them all."""
        used = np.ones(self.channels, bool) if used is None else used
        mixing = self.body_from_channels(used)
        # The covariances in body axes, of an error of 1 in the worst channel.
        shares = np.ones((3, 1)) if self.shares is None else self.shares
        of_noise, of_bias, of_walk = (mixing.T * each**2 @ mixing for each in shares)
        prior = self._matrix_prior(mixing)
        is_free = prior.diagonal() > 0

        terms = np.zeros(1, GYRO_TERMS)
        terms["channels"], terms["bias"] = hash((id(self), used.tobytes())), bias_rad_s
        terms["angle_walk"] = self.angle_walk_rad_rts**2 * of_noise
        terms["bias_walk"] = self.bias_walk_rad_s_rts**2 * of_walk
        terms["bias_covariance"] = self.bias_rad_s**2 * of_bias
        terms["thermal_covariance"] = self.thermal_rad_s_c**2 * of_bias
        tolerances2 = np.r_[self.tolerance**2 * is_free, terms["thermal_covariance"][0].diagonal()]
        terms["calibration_walk"] = tolerances2 / tuning.SCALE_MEMORY
        # A channel's nonlinearity shows only as it turns. What is frozen may be off by all of it.
        nonlinear = tuning.NONLINEAR_SHARE**2 * (mixing**2).T @ self.axes_body**2
        terms["path_variance"] = self.tolerance**2 * np.where(is_free.reshape(3, 3), nonlinear, 1.0)
        terms["scale_prior"] = terms["scale_covariance"] = prior
        if self.may_be_aligned and self.tolerance:
            terms["scale_tolerance"] = self.tolerance
            terms["scale_log_odds"] = log_odds_at_start(prior, self.tolerance)
        if matrix is not None:
            # It may have moved since, with temperature, by a day's worth.
            moved = matrix.covariance + np.diag(self.tolerance**2 * is_free)
            terms["scale"], terms["scale_covariance"] = matrix.mean, moved if used.all() else prior
        if thermal is not None and used.all() and self.thermal_rad_s_c:
            terms["thermal"], terms["thermal_covariance"] = thermal
        return GyroNoiseModel(mixing, terms)

    def _matrix_prior(self, mixing: Floats) -> Floats:
        """The covariance of S. The channels may be separate units, so each tilts on its own."""
        prior, tilt_rad2 = np.zeros((9, 9)), self.tolerance**2 + self.alignment_error_rad**2
        for share, axis in zip(mixing, self.axes_body, strict=True):
            along = np.outer(axis, axis)
            own = self.scale_error**2 * along + tilt_rad2 * (np.eye(3) - along)
            prior += np.kron(np.outer(share, share), own)
        is_free = np.where(_IS_SCALE, self.scale_error, self.alignment_error_rad) > 0
        return prior * np.outer(is_free, is_free)


ABSENT = Gyro(np.eye(3), 0.0, 0.0, 0.0, 0.0).noise_model()


def with_fault(
    model: GyroNoiseModel, rate_rad_s: Floats, walk_rad_s_rts: Floats, unseen_s: float
) -> GyroNoiseModel:
    """When each channel may be wrong by that rate, which wanders by that walk.

    The error goes into the bias, where the stars can measure it. So a sound axis keeps its full
    worth beside a failed one. It may have gone on for `unseen_s` before it was noticed.
    """
    mixing, terms = model.body_from_channels, model.terms.copy()
    covariance = mixing.T * rate_rad_s**2 @ mixing
    terms["bias_covariance"] += covariance
    terms["bias_walk"] += mixing.T * walk_rad_s_rts**2 @ mixing
    terms["lost_rad2"] += covariance * unseen_s**2
    return GyroNoiseModel(mixing, terms)
