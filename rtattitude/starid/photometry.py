"""Instrumental magnitudes: magnitude = zero point - 2.5 log10(flux)."""

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.detection.stars import FLUX
from rtattitude.geometry.median import median
from rtattitude.starid.chart import MAGNITUDE, Chart
from rtattitude.starid.pose import PAIR_DETECTION, PAIR_STAR


def catalogue_magnitudes(pairs: Floats, chart: Chart) -> Floats:
    return chart.stars[pairs[:, PAIR_STAR].astype(np.int64), MAGNITUDE]


def zero_point_mag(pairs: Floats, stars: Floats, chart: Chart) -> float | None:
    """The G of a star with a flux of 1. A median, so saturated and variable stars don't move it."""
    flux = stars[pairs[:, PAIR_DETECTION].astype(np.int64), FLUX]
    if not (flux > 0).all():
        return None
    return median(catalogue_magnitudes(pairs, chart) + 2.5 * np.log10(flux))


def magnitudes(flux: Floats, zero_point: float) -> Floats:
    return zero_point - 2.5 * np.log10(flux)
