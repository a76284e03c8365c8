"""A gyro unit as its data sheet has it, and what to believe of a choice of its axes."""

import math
from dataclasses import dataclass

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.estimation.mekf import ANGLE_WALK, BIAS_WALK, SCALE_ERROR
from rtattitude.estimation.state import Regime
from rtattitude.geometry.vector import ZERO, Vector

_LEAST_SINGULAR_VALUE = 0.05


@dataclass(frozen=True)
class Gyro:
    """Every channel has the same noise. Three or more of them, at any angles, span the body."""

    axes_body: Floats  # a row per channel
    angle_walk_rad_rts: float
    bias_rad_s: float  # 1 sigma at switch-on
    bias_walk_rad_s_rts: float
    scale_error: float  # scale and alignment together, as a fraction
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

    def regime(self, used: Array | None = None, bias_rad_s: Vector = ZERO) -> Regime:
        """That of sound channels, as if just switched on."""
        mixing = self.body_from_channels(np.ones(self.channels, bool) if used is None else used)
        dilution = mixing.T @ mixing  # the covariance in body axes of an error of 1 in each channel
        noise = np.zeros((SCALE_ERROR + 1, 3))
        noise[ANGLE_WALK : ANGLE_WALK + 3] = self.angle_walk_rad_rts**2 * dilution
        noise[BIAS_WALK : BIAS_WALK + 3] = self.bias_walk_rad_s_rts**2 * dilution
        noise[SCALE_ERROR] = self.scale_error
        return Regime(mixing, noise, bias_rad_s, self.bias_rad_s**2 * dilution)


NO_GYRO = Gyro(np.eye(3), 0.0, 0.0, 0.0, 0.0).regime()


def doubted(regime: Regime, rate_rad_s: Floats, walk_rad_s_rts: Floats, unseen_s: float) -> Regime:
    """The regime when each channel may be wrong by that rate, which wanders by that walk.

    The error goes into the bias, where the stars can measure it. So a sound axis keeps its full
    worth beside a failed one. It may have gone on for `unseen_s` before it was noticed.
    """
    mixing, noise = regime.body_from_channels, regime.noise.copy()
    spread = mixing.T * rate_rad_s**2 @ mixing
    noise[BIAS_WALK : BIAS_WALK + 3] += mixing.T * walk_rad_s_rts**2 @ mixing
    return Regime(
        mixing,
        noise,
        regime.bias_rad_s,
        regime.bias_covariance + spread,
        regime.lost_covariance + spread * unseen_s**2,
    )
