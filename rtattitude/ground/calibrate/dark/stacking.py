"""Dark current and flat fields from a stack of frames, after Chandra's `aca_proc_dark`."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from rtattitude.arrays import Array, Floats, Singles, mad_sigma

_KEPT_SIGMAS = 4.0
_BLOCK_VALUES = 8_000_000
_SCALING_PIXELS, _LEAST_SCALING_PIXELS, _SCALING_SIGMAS = 300, 10, 8.0


class Combined(NamedTuple):
    mean: Singles
    sigma: Singles  # of that mean
    rejected: float  # the share of all values


def robust_sigma(values: Array) -> float:
    """Whole counts are taken as spread evenly over a count, since half of them may be equal."""
    sample = values.ravel()[:: max(values.size // 200_000, 1) | 1]
    apart = abs(sample - np.median(sample))
    near = apart[apart <= 4 * max(float(mad_sigma(apart)), float(np.percentile(apart, 90)) / 1.645)]
    return float(np.sqrt(np.mean(near.astype(np.float64) ** 2)))


def frame_noise(frames: Sequence[Array]) -> float:
    """In one frame, from the differences of neighbouring ones, which have no fixed pattern."""
    pairs = pairwise(frames[:9])
    return float(np.median([robust_sigma(a.astype(np.float32) - b) for a, b in pairs])) / 2**0.5


def combined(
    part: Callable[[int, slice], Singles], noises: Floats, shape: tuple[int, ...]
) -> Combined:
    """Each pixel's weighted mean over the frames that are near its median there.

    So cosmic rays, and stars that move from frame to frame, drop out. `part` gives some columns of
    one frame, and `noises` has each frame's.
    """
    mean, sigma, rejected = np.empty(shape, np.float32), np.empty(shape, np.float32), 0
    noise = noises.astype(np.float32)[:, None, None]
    step = max(_BLOCK_VALUES // (len(noises) * shape[0]), 1)
    for first in range(0, shape[1], step):
        columns = slice(first, first + step)
        stack = np.array([part(k, columns) for k in range(len(noises))])
        # Of an even number the lower middle one, since what spoils a pixel adds to it.
        apart = stack - np.quantile(stack, 0.5, axis=0, method="lower")
        # A hot pixel has shot noise of its own.
        excess = np.maximum(mad_sigma(apart / noise, axis=0), 1.0)
        weights = (abs(apart) <= _KEPT_SIGMAS * noise * excess) / noise**2
        total = weights.sum(axis=0)
        mean[:, columns] = (weights * stack).sum(axis=0) / total
        sigma[:, columns] = excess / np.sqrt(total)
        rejected += int((weights == 0).sum())
    return Combined(mean, sigma, rejected / (len(noises) * mean.size))


def measured_scales(frames: Sequence[Array], noise: float) -> Floats | None:
    """Each frame's dark current, on any scale, by its hot pixels. None if there are too few."""
    brightest = np.minimum.reduce(
        [
            each.astype(np.float32) - np.median(each[::3, ::3])
            for each in frames[:: -(-len(frames) // 8)]
        ]
    )
    places = np.argsort(brightest, axis=None)[-_SCALING_PIXELS:]
    counts = np.array([each.ravel()[places] for each in frames], np.float64)
    is_usable = (
        counts < np.array([np.iinfo(each.dtype).max * 0.95 for each in frames])[:, None]
    ).all(axis=0)
    excess = (counts - np.array([np.median(each[::3, ::3]) for each in frames])[:, None])[
        :, is_usable
    ]
    typical = np.median(excess, axis=0)
    if (is_hot := typical > _SCALING_SIGMAS * noise).sum() < _LEAST_SCALING_PIXELS:
        return None
    scales = np.median(excess[:, is_hot] / typical[is_hot], axis=1)
    return scales if (scales > 0).all() else None


def doubling_of(scales_per_s: Floats, temperatures_c: Floats) -> tuple[float, float]:
    """The warming that doubles the dark current, and its sigma."""
    apart_c, doublings = temperatures_c - temperatures_c.mean(), np.log2(scales_per_s)
    slope = float(apart_c @ doublings / (apart_c @ apart_c))
    residuals = doublings - doublings.mean() - slope * apart_c
    sigma = math.sqrt(residuals @ residuals / max(len(residuals) - 2, 1) / (apart_c @ apart_c))
    return (1 / slope, sigma / slope**2) if slope > 0 else (math.inf, math.inf)


def without_smear(light: Singles, row_share: float) -> Singles:
    """Solves for what each pixel made itself, when it also passed over the rows read before it.

    `row_share` is the time for a row over the exposure; negative if the last row is read first.
    """
    order = slice(None, None, -1 if row_share < 0 else 1)
    return lfilter([1.0, -1.0], [1.0, abs(row_share) - 1.0], light[order], axis=0)[order].astype(
        np.float32
    )


def smear_of(rate: Singles, row_s: float) -> Singles:
    """What `without_smear` takes away."""
    order = slice(None, None, -1 if row_s < 0 else 1)
    return ((rate[order].cumsum(axis=0) - rate[order]) * np.float32(abs(row_s)))[order]


def row_ramp(image: Singles) -> tuple[Floats, float, float]:
    """The line through the rows' levels, from zero at its low end; its rise, and the sigma."""
    usual = image.clip(*(np.median(image) + np.array([-5, 5]) * robust_sigma(image)))
    along = np.linspace(0, 1, len(image))
    (rise, _), covariance = np.polyfit(along, usual.mean(axis=1), 1, cov=True)
    return rise * along - min(rise, 0.0), float(rise), math.sqrt(covariance[0, 0])
