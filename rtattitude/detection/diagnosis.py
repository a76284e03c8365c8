"""Looks at a frame that didn't solve, for what may be wrong with it."""

from typing import NamedTuple

import numpy as np
import scipy

from rtattitude.arrays import Array, Singles, mad_sigma
from rtattitude.detection.frame_statistics import binomial_blur
from rtattitude.detection.pixels import Pixels

_LARGEST_SIDE_PX = 1500
_BLOBS = 12
_LEAST_TRAIL_PX = 7.0


class Diagnosis(NamedTuple):
    saturated_share: float
    trail_px: tuple[float, float] | None  # from end to end, if the brightest blobs agree on one


def diagnose(pixels: Pixels) -> Diagnosis:
    image = pixels.array
    sample = image[::3, ::3]
    top = sample.max()
    # A frame of one value is dark if that is low, as from a lens cap, and saturated if it is high.
    is_dark = top == sample.min() and top < min(pixels.ceiling, 1024) / 2
    step = -(-max(image.shape) // _LARGEST_SIDE_PX)
    trail = _trail_px(binomial_blur(pixels, 0)[::step, ::step])
    return Diagnosis(
        0.0 if is_dark else float(np.mean(sample == top)),
        trail and (trail[0] * step, trail[1] * step),
    )


def _trail_px(smooth: Singles) -> tuple[float, float] | None:
    light = smooth - scipy.ndimage.uniform_filter(smooth, 31)
    noise = mad_sigma(light[::3, ::3])
    labels, _ = scipy.ndimage.label(light > 4 * noise + 1e-3 * light.max(), np.ones((3, 3)))
    boxes = scipy.ndimage.find_objects(labels)
    largest = np.argsort(-np.bincount(labels.ravel())[1:])[:_BLOBS]
    shapes = np.array([_trail_of(light[boxes[k]] * (labels[boxes[k]] == k + 1)) for k in largest])
    if len(shapes) < 4:
        return None
    # Squared as complex numbers, a trail and its reverse are the same.
    typical = complex(np.median(shapes.real), np.median(shapes.imag))
    agreeing = np.abs(shapes - typical) < 0.4 * abs(typical)
    trail = complex(np.sqrt(shapes[agreeing].mean())) if agreeing.mean() >= 0.5 else 0j
    return (trail.real, trail.imag) if abs(trail) >= _LEAST_TRAIL_PX else None


def _trail_of(blob: Array) -> complex:
    """The square of the line that would stretch a round star into this."""
    rows, columns = np.nonzero(blob)
    places, weights = columns + 1j * rows, blob[rows, columns]
    return complex(
        12 * np.average((places - np.average(places, weights=weights)) ** 2, weights=weights)
    )
