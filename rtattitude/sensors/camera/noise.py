"""Learns a camera's real centroid errors from its residuals (theory.md, "Star camera").

A star's variance is taken as `white` × its stated variance, plus `repeating_px2`. The second is
what the same star's residuals share from one frame to the next: errors of the lens, the catalogue
and the pixel grid. No amount of averaging removes it, so the filter must know its size.

`sigma_px` is the one figure for both that Herschel's pipeline keeps (Stephenson 2016, equations 27
to 30). It follows a change of focus within ten frames, and is what the operator is shown.
"""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Record
from rtattitude.compiled import inner_kernel
from rtattitude.mekf import tuning
from rtattitude.sensors.camera.measurement import NAMED_STAR


class StarNoise(NamedTuple):
    """Running means, which noise can take below zero. The first guess counts as one frame."""

    mean_white: float = 1.0
    mean_repeating_px2: float = tuning.FIRST_REPEATING_ERROR**2
    frames: int = 1
    paired_frames: int = 1
    last_stars: Array = np.empty(0, NAMED_STAR)
    sigma_px: float | None = None

    @property
    def white(self) -> float:
        return max(self.mean_white, tuning.LEAST_WHITE_FACTOR)

    @property
    def repeating_px2(self) -> float:
        return max(self.mean_repeating_px2, 0.0)

    def after(self, named: Array) -> "StarNoise":
        repeating, paired = self.mean_repeating_px2, self.paired_frames
        shared_px2, shared_stars = _shared_variance(named, self.last_stars)
        if shared_stars >= tuning.LEAST_NOISE_STARS:
            # Each frame counts by its number, as the first ones show a lens that isn't learned yet.
            paired = min(paired + 1, 2 * tuning.NOISE_MEMORY_FRAMES)
            repeating += (shared_px2 - repeating) * 2 / (paired + 1)
        white, now_px, inliers = _white_factor(named, max(repeating, 0.0))
        if inliers < tuning.LEAST_NOISE_STARS:
            return self
        frames, sigma_px = min(self.frames + 1, tuning.NOISE_MEMORY_FRAMES), self.sigma_px or now_px
        white = self.mean_white + (white - self.mean_white) / frames
        sigma_px += (now_px - sigma_px) / min(frames, tuning.SHOWN_NOISE_MEMORY_FRAMES)
        return StarNoise(white, repeating, frames, paired, named, sigma_px)


@inner_kernel
def residual_product(a: Record, b: Record) -> float:
    """Of two `NAMED_STAR`s, per axis."""
    return (a["residual_x_px"] * b["residual_x_px"] + a["residual_y_px"] * b["residual_y_px"]) / 2


@inner_kernel
def _shared_variance(now: Array, before: Array) -> tuple[float, int]:
    """The weighted covariance of two frames' residuals, beyond the catalogue's known errors."""
    total, weights, count = 0.0, 1e-300, 0
    for a in now:
        for b in before:
            if a["star"] == b["star"] and a["is_inlier"] and b["is_inlier"]:
                weight = 1.0 / (a["total_px2"] * b["total_px2"])
                total += weight * (residual_product(a, b) - a["catalogue_px2"])
                weights, count = weights + weight, count + 1
    return total / weights, count


@inner_kernel
def _white_factor(named: Array, repeating_px2: float) -> tuple[float, float, int]:
    """The weighted regression of squared residuals on stated variances; their rms; their number."""
    total, weights, squares, count = 0.0, 0.0, 0.0, 0
    for star in named:
        if star["is_inlier"]:
            square = residual_product(star, star)
            weight = star["stated_px2"] / star["total_px2"] ** 2
            total += weight * (square - repeating_px2 - star["catalogue_px2"])
            weights += weight * star["stated_px2"]
            squares, count = squares + square, count + 1
    return total / weights, (squares / count) ** 0.5, count
