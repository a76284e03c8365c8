"""A camera's photometry: G = zero point - 2.5 log10(flux) + a term in colour - one in radius."""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, mad_sigma
from rtattitude.geometry.camera import Lens

_CLIP_SIGMAS = 3.0
# The faintest stars are found only when noise adds to them, and vignetting is not quite a parabola.
_SYSTEMATIC_MAG = 0.03


class ZeroPoint(NamedTuple):
    # At the centre, for the Sun's colour; for each magnitude of BP - RP; lost at a corner.
    values_mag: Floats
    sigmas_mag: Floats
    residuals_mag: Floats  # of each star: fainter than it should be
    scatter_mag: float


def fit_zero_point(seen: Array, exposures_s: Floats, lens: Lens) -> ZeroPoint:
    """For a flux of 1 in a second. Cloud and airmass give each frame a level of its own."""
    frames, centre_px = seen["frame"], (np.array(lens[:2]) - 1) / 2
    levels = seen["magnitude"] + 2.5 * np.log10(seen["flux"] / exposures_s[frames])
    radius2 = ((seen["place_px"] - centre_px) ** 2).sum(axis=1) / (centre_px**2).sum()
    design = np.column_stack([np.eye(len(exposures_s))[frames], seen["colour"], -radius2])
    is_kept = np.ones(len(seen), bool)
    for _ in range(5):  # saturated and variable stars drop out
        covariance = np.linalg.pinv(design[is_kept].T @ design[is_kept])
        found = covariance @ design[is_kept].T @ levels[is_kept]
        residuals = design @ found - levels
        scatter = float(mad_sigma(residuals))
        is_kept = abs(residuals) <= _CLIP_SIGMAS * scatter
    used = np.unique(frames[is_kept])
    mean = np.eye(len(found))[used].mean(axis=0)
    # A star that is seen again is wrong by as much again.
    variance = scatter**2 * is_kept.sum() / len(np.unique(seen["star"][is_kept]))
    variances = variance * np.r_[mean @ covariance @ mean, covariance.diagonal()[-2:]]
    variances[0] += found[used].var() / max(len(used) - 1, 1) + _SYSTEMATIC_MAG**2
    return ZeroPoint(np.r_[mean @ found, found[-2:]], np.sqrt(variances), residuals, scatter)
