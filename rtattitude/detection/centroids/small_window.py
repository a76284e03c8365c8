"""The one star of a window too small to hold any sky but its rim, such as Chandra's 6 × 6."""

import numpy as np

from rtattitude.arrays import Floats, Singles, mad_sigma
from rtattitude.detection.centroids.centroid import LEAST_SNR, is_spike
from rtattitude.detection.centroids.moments import new_patch
from rtattitude.detection.pixels import Pixels
from rtattitude.detection.search import SHARPEST_WIDTH

SMALL_SIDE_PX = 20
_LEAST_SIDE_PX = 5


def first_guess(pixels: Pixels) -> tuple[Floats, Singles, float]:
    """A centroid table of one row or none, a noise map, and the star's sigma in px."""
    image = pixels.array.astype(np.float64)
    rim = np.concatenate([image[0], image[-1], image[1:-1, 0], image[1:-1, -1]])
    sky = np.median(rim)
    noise = max(float(mad_sigma(rim - sky)), pixels.least_noise)
    noise_map, light = np.full((1, 1), noise, np.float32), image - sky
    y, x = (int(place) for place in np.unravel_index(light.argmax(), light.shape))
    if (
        min(image.shape) < _LEAST_SIDE_PX
        or not (0 < x < pixels.width - 1 and 0 < y < pixels.height - 1)
        or light[y - 1 : y + 2, x - 1 : x + 2].sum() < 3 * (LEAST_SNR + 1) * noise
        or is_spike(pixels, x, y, noise, SHARPEST_WIDTH, new_patch())
    ):
        return np.empty((0, 4)), noise_map, 1.0
    rows, columns = np.nonzero(light > light[y, x] / 2)
    width_px = max(np.sqrt(len(rows) / np.pi) / 1.177, 0.5)  # from the area above half the peak
    flux = 2 * np.pi * width_px**2 * light[y, x]
    return np.array([[columns.mean(), rows.mean(), flux, 0.5]]), noise_map, float(width_px)
