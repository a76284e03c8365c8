"""The few figures of a frame that someone at the camera wants."""

from typing import NamedTuple

import numpy as np

from rtattitude.finding.pixels import Pixels

_SAMPLED_SIDE = 100


class Look(NamedTuple):
    """Levels are in the frame's own counts, or in electrons if it was calibrated."""

    sky: float
    noise: float
    saturated: float  # the share of pixels


def look_at(pixels: Pixels) -> Look:
    image = pixels.array
    step = max(min(image.shape) // _SAMPLED_SIDE, 1)
    sample = image[::step, ::step].astype(np.float32)
    # Between neighbours in the sample, so that a gradient is not taken for noise.
    steps = np.abs(np.diff(sample.ravel(), append=sample[-1, -1]))
    noise = float(np.median(steps)) / 0.6745 / 2**0.5
    saturated = np.count_nonzero(image >= pixels.ceiling) / image.size
    return Look(float(np.median(sample)) * pixels.unit, noise * pixels.unit, saturated)
