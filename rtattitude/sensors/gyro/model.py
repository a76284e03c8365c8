"""A gyro unit as its data sheet has it, and what to believe of a choice of its axes."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.geometry.vector import ZERO, Vector
from rtattitude.mekf.kalman import ANGLE_WALK, BIAS_WALK, MATRIX_WALK, PATH_ERROR
from rtattitude.mekf.state import Gaussian, GyroNoiseModel

_LEAST_SINGULAR_VALUE = 0.05
# Scale and alignment move by their whole tolerance in about a day.
_MATRIX_MEMORY_S = 1e5
# The share of the tolerance that is left once S is known: nonlinearity, and the two signs' scales.
_NONLINEAR_SHARE = 0.1
_IS_SCALE = np.eye(3, dtype=bool).ravel()


@dataclass(frozen=True)
class Gyro:
    """Every channel has the same noise. Three or more of them, at any angles, span the body."""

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

    @property
    def channels(self) -> int:
        return len(self.axes_body)

    def spans(self, used: Array) -> bool:
        """Whether these channels alone sense every turn."""
        axes = self.axes_body * used[:, None]
        return bool(np.linalg.svd(axes, compute_uv=False)[-1] >= _LEAST_SINGULAR_VALUE)

    def body_from_channels(self, used: Array) -> Floats:
        """Multiplies rows of readings from the right: the least-squares body rate."""
        return np.ascontiguousarray(np.linalg.pinv(self.axes_body * used[:, None]).T)

    def noise_model(
        self, used: Array | None = None, bias_rad_s: Vector = ZERO, matrix: Gaussian | None = None
    ) -> GyroNoiseModel:
        """That of sound channels, as if just switched on. `matrix` was learned of them all."""
        used = np.ones(self.channels, bool) if used is None else used
        mixing = self.body_from_channels(used)
        dilution = mixing.T @ mixing  # the covariance in body axes of an error of 1 in each channel
        prior = self._matrix_prior(mixing)
        is_free = prior.diagonal() > 0

        noise = np.zeros((PATH_ERROR + 1, 3))
        noise[ANGLE_WALK : ANGLE_WALK + 3] = self.angle_walk_rad_rts**2 * dilution
        noise[BIAS_WALK : BIAS_WALK + 3] = self.bias_walk_rad_s_rts**2 * dilution
        noise[MATRIX_WALK:PATH_ERROR] = self.tolerance**2 / _MATRIX_MEMORY_S * is_free.reshape(3, 3)
        noise[PATH_ERROR] = self.tolerance * (_NONLINEAR_SHARE if is_free.all() else 1.0)

        start = Gaussian(np.zeros(9), prior)
        if matrix is not None:
            # It may have moved since, with temperature, by a day's worth.
            moved = matrix.covariance + np.diag(self.tolerance**2 * is_free)
            start = Gaussian(matrix.mean, moved if used.all() else prior)
        return GyroNoiseModel(
            body_from_channels=mixing,
            noise=noise,
            bias_rad_s=bias_rad_s,
            bias_covariance=self.bias_rad_s**2 * dilution,
            channels=(id(self), used.tobytes()),
            matrix=start,
            matrix_prior=prior,
            matrix_tolerance=self.tolerance * self.may_be_aligned,
        )

    def _matrix_prior(self, mixing: Floats) -> Floats:
        """The covariance of S. The channels may be separate units, so each tilts on its own."""
        prior, tilt_rad2 = np.zeros((9, 9)), self.tolerance**2 + self.alignment_error_rad**2
        for share, axis in zip(mixing, self.axes_body, strict=True):
            along = np.outer(axis, axis)
            own = self.scale_error**2 * along + tilt_rad2 * (np.eye(3) - along)
            prior += np.kron(np.outer(share, share), own)
        is_free = np.where(_IS_SCALE, self.scale_error, self.alignment_error_rad) > 0
        return prior * np.outer(is_free, is_free)


NO_GYRO = Gyro(np.eye(3), 0.0, 0.0, 0.0, 0.0).noise_model()


def doubted(
    noise_model: GyroNoiseModel, rate_rad_s: Floats, walk_rad_s_rts: Floats, unseen_s: float
) -> GyroNoiseModel:
    """The regime when each channel may be wrong by that rate, which wanders by that walk.

    The error goes into the bias, where the stars can measure it. So a sound axis keeps its full
    worth beside a failed one. It may have gone on for `unseen_s` before it was noticed.
    """
    mixing, noise = noise_model.body_from_channels, noise_model.noise.copy()
    spread = mixing.T * rate_rad_s**2 @ mixing
    noise[BIAS_WALK : BIAS_WALK + 3] += mixing.T * walk_rad_s_rts**2 @ mixing
    return replace(
        noise_model,
        noise=noise,
        bias_covariance=noise_model.bias_covariance + spread,
        lost_covariance=noise_model.lost_covariance + spread * unseen_s**2,
    )
