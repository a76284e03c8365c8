"""A camera's measured PSF: from a table that the user gives, or from a frame's own stars.

It is the *effective* PSF of Anderson and King (2000): the share of a star's light that a pixel
receives, as a function of that pixel's offset from the star.
"""

import numpy as np
from numpy.typing import ArrayLike

from rtattitude.arrays import Floats, Singles
from rtattitude.detection.centroids.model_fit import PsfModel, cubic_weights, fit_stars
from rtattitude.detection.pixels import Pixels, read_patch
from rtattitude.detection.stars import CHI2, FLUX, X, Y
from rtattitude.errors import InputError
from rtattitude.geometry.normal import normal_cdf

_MEASURED_STARS = 40
_LEAST_STARS = 8
# The table has this many samples from its centre to its edge, whatever the stars' width.
_HALF_SAMPLES = 9
# How far the PSF is expected to stray from a Gaussian, as a share of its peak.
_DEPARTURE = 0.05


def psf_from_table(table: ArrayLike, oversample: int) -> PsfModel:
    psf = np.array(table, dtype=np.float64, order="C")
    if psf.ndim != 2 or min(psf.shape) < 3 or not np.isfinite(psf).all() or not psf.sum() > 0:
        raise InputError("a PSF must be a 2-D image of a star, with the sky taken out and no NaN")
    if not 1 <= oversample <= 100:
        raise InputError(f"a PSF must have 1 to 100 samples per pixel; got {oversample}")
    psf *= oversample**2 / psf.sum()
    return PsfModel(psf, float(oversample), float((2 * np.pi * psf.max()) ** -0.5), 1.0, 0.0)


def psf_from_stars(
    pixels: Pixels, stars: Floats, noise_map: Singles, gaussian: PsfModel
) -> PsfModel:
    """`stars` have been fitted with `gaussian`, which is kept if they are too few to improve on."""
    reach = int(3.2 * gaussian.width_px + 1.5)
    oversample = _HALF_SAMPLES / (reach + 0.5)
    offsets = np.arange(-_HALF_SAMPLES, _HALF_SAMPLES + 1) / oversample
    profile = normal_cdf((offsets + 0.5) / gaussian.width_px) - normal_cdf(
        (offsets - 0.5) / gaussian.width_px
    )
    prior = np.outer(profile, profile).ravel()

    model, patch = gaussian, np.empty((2 * reach + 3, 2 * reach + 3), np.float32)
    noise2 = float(np.median(noise_map)) ** 2
    for _ in range(2):
        information = np.eye(len(prior)) / (_DEPARTURE * prior.max()) ** 2
        gradient, used = information @ prior, 0
        for x, y, flux in stars[stars[:, CHI2] >= 0][:_MEASURED_STARS, [X, Y, FLUX]]:
            left, top = round(x) - reach, round(y) - reach
            inside = 1 <= left < pixels.width - len(patch) and 1 <= top < pixels.height - len(patch)
            read_patch(pixels, left - 1, top - 1, len(patch), patch)
            if not inside or patch.max() >= pixels.ceiling:
                continue
            sky = np.median([patch[0], patch[-1], patch[:, 0], patch[:, -1]])
            light = (patch[1:-1, 1:-1] - sky).ravel()
            rows = np.kron(
                _sampler(top - y, reach, oversample), _sampler(left - x, reach, oversample)
            )
            # No one star counts for more than a part in a hundred, in case it has a companion.
            variance = (noise2 + gaussian.shot * light.clip(0)) / flux**2 + (
                0.01 * prior.max()
            ) ** 2
            information += (rows.T / variance) @ rows
            gradient += rows.T @ (light / flux / variance)
            used += 1
        if used < _LEAST_STARS:
            return gaussian
        psf = np.linalg.solve(information, gradient).reshape(len(offsets), -1)
        model = gaussian._replace(psf=psf * oversample**2 / psf.sum(), oversample=oversample)
        stars = fit_stars(pixels, stars, noise_map, model, False)
    return model


def _sampler(first_offset_px: float, reach: int, oversample: float) -> Floats:
    """Along one axis, the matrix from the table's samples to a star's pixels."""
    matrix = np.zeros((2 * reach + 1, 2 * _HALF_SAMPLES + 5))
    for pixel, row in enumerate(matrix):
        whole, part = divmod((first_offset_px + pixel) * oversample + _HALF_SAMPLES, 1.0)
        row[int(whole) + 1 : int(whole) + 5] = cubic_weights(part)[0]
    return matrix[:, 2:-2]
