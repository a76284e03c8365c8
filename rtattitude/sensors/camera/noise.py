"""Learns a camera's real centroid errors from its residuals.

A star's variance is taken as `white` × its stated variance, plus `repeating_px2`. The second is
what the same star's residuals share from one frame to the next: errors of the lens, the catalogue
and the pixel grid. No amount of averaging removes it, so the filter must know its size.

`sigma_px` is the one figure for both that Herschel's pipeline keeps (Stephenson 2016, equations 27
to 30). It follows a change of focus within ten frames, and is what the operator is shown.
"""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.compiled import inner_kernel

# The columns of a residual table. Residuals are in px, scaled up for the fit's share of them.
RESIDUAL_X, RESIDUAL_Y, STAR, STATED_VARIANCE, CATALOGUE_VARIANCE, TOTAL_VARIANCE = range(6)

_MEMORY_FRAMES, _SIGMA_MEMORY_FRAMES = 200, 10
_LEAST_STARS = 5


class StarNoise(NamedTuple):
    """Running means, which noise can take below zero. The first guess counts as one frame."""

    mean_white: float = 1.0
    mean_repeating_px2: float = 0.04**2
    frames: int = 1
    paired_frames: int = 1
    residuals: Floats = np.empty((0, 6))
    sigma_px: float | None = None

    @property
    def white(self) -> float:
        return max(self.mean_white, 0.01)

    @property
    def repeating_px2(self) -> float:
        return max(self.mean_repeating_px2, 0.0)

    def after(self, residuals: Floats) -> "StarNoise":
        if len(residuals) < _LEAST_STARS:
            return self
        repeating, paired = self.mean_repeating_px2, self.paired_frames
        shared_px2, shared_stars = _shared_variance(residuals, self.residuals)
        if shared_stars >= _LEAST_STARS:
            paired = min(paired + 1, _MEMORY_FRAMES)
            repeating += (shared_px2 - repeating) / paired
        frames = min(self.frames + 1, _MEMORY_FRAMES)
        white = _white_factor(residuals, max(repeating, 0.0))
        white = self.mean_white + (white - self.mean_white) / frames
        now_px = _rms_px(residuals)
        sigma_px = self.sigma_px or now_px
        sigma_px += (now_px - sigma_px) / min(frames, _SIGMA_MEMORY_FRAMES)
        return StarNoise(white, repeating, frames, paired, residuals, sigma_px)


@inner_kernel
def _rms_px(residuals: Floats) -> float:
    total = 0.0
    for i in range(len(residuals)):
        total += residuals[i, RESIDUAL_X] ** 2 + residuals[i, RESIDUAL_Y] ** 2
    return (total / (2 * len(residuals))) ** 0.5


@inner_kernel
def _shared_variance(now: Floats, before: Floats) -> tuple[float, int]:
    """The weighted covariance of two frames' residuals, beyond the catalogue's known errors."""
    total, weights, count = 0.0, 1e-300, 0
    for i in range(len(now)):
        for j in range(len(before)):
            if now[i, STAR] == before[j, STAR]:
                product = (
                    now[i, RESIDUAL_X] * before[j, RESIDUAL_X]
                    + now[i, RESIDUAL_Y] * before[j, RESIDUAL_Y]
                )
                weight = 1.0 / (now[i, TOTAL_VARIANCE] * before[j, TOTAL_VARIANCE])
                total += weight * (product / 2 - now[i, CATALOGUE_VARIANCE])
                weights, count = weights + weight, count + 1
    return total / weights, count


@inner_kernel
def _white_factor(residuals: Floats, repeating_px2: float) -> float:
    """The weighted regression of squared residuals on stated variances."""
    total = weights = 0.0
    for i in range(len(residuals)):
        square = (residuals[i, RESIDUAL_X] ** 2 + residuals[i, RESIDUAL_Y] ** 2) / 2
        weight = residuals[i, STATED_VARIANCE] / residuals[i, TOTAL_VARIANCE] ** 2
        total += weight * (square - repeating_px2 - residuals[i, CATALOGUE_VARIANCE])
        weights += weight * residuals[i, STATED_VARIANCE]
    return total / weights
