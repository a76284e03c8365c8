"""What someone at the camera wants of a frame: a few figures, and a smaller picture."""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array
from rtattitude.detection.pixels import Pixels

_SAMPLED_SIDE = 100


class FrameSummary(NamedTuple):
    """Levels are in the frame's own counts, or in electrons if it was calibrated."""

    sky: float
    noise: float
    saturated: float  # the share of pixels


def summarise_frame(pixels: Pixels) -> FrameSummary:
    image = pixels.array
    step = max(min(image.shape) // _SAMPLED_SIDE, 1)
    sample = image[::step, ::step].astype(np.float32)
    # Between neighbours in the sample, so that a gradient is not taken for noise.
    steps = np.abs(np.diff(sample.ravel(), append=sample[-1, -1]))
    noise = float(np.median(steps)) / 0.6745 / 2**0.5
    saturated = np.count_nonzero(image >= pixels.ceiling) / image.size
    return FrameSummary(float(np.median(sample)) * pixels.unit, noise * pixels.unit, saturated)


def shrunk(image: Array, factor: int) -> Array:
    """By the brightest of each block, so that no star is lost."""
    factor = min(factor, *image.shape)
    height, width = (side // factor * factor for side in image.shape)
    rows = image[:height, :width].reshape(-1, factor, width).max(axis=1)
    return np.maximum.reduce([rows[:, first::factor] for first in range(factor)])
