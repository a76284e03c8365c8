"""Centroids by fitting a model of the star's image, with a chi-squared for each.

These are the methods of Chandra's `aca_calc_centr`: first moments, a Gaussian, and a measured PSF.
"""

import math
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats, Singles
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.peaks import noise_at
from rtattitude.detection.pixels import Pixels, read_patch
from rtattitude.detection.stars import CHI2, FLUX, SIGMA, X, Y
from rtattitude.geometry.matrix import inverted

# The parameters. Width is the Gaussian's sigma in px before pixels blur it; a PSF has none.
_X, _Y, _FLUX, _WIDTH, _SKY = range(5)
FITTED_WIDTH = 5  # an extra column of the result
_GREATEST_REACH = 24


class CentroidMethod(StrEnum):
    AUTO = "auto"  # windowed moments, or a Gaussian for stars too sharp for those
    MOMENT = "moment"
    GAUSSIAN = "gaussian"
    PSF = "psf"


class PsfModel(NamedTuple):
    """A measured PSF if `psf` is not empty, or else a Gaussian."""

    psf: Floats  # the share of a star's light in a pixel, by that pixel's offset; centred
    oversample: float  # samples per pixel
    width_px: float
    width_freedom: float  # the share by which a star's width may differ from that
    shot: float  # a count of starlight adds this variance


@kernel
def fit_stars(
    pixels: Pixels, stars: Floats, noise_map: Singles, model: PsfModel, by_moments: bool
) -> Floats:
    """`stars`, fitted. One that can't be keeps its values, with a chi-squared of -1."""
    fitted = np.empty((len(stars), 6))
    reach = min(int(3.2 * model.width_px + 2.0), _GREATEST_REACH)
    side = 2 * reach + 1
    patch, weights = np.empty((side, side), np.float32), np.empty((side, side))
    shapes = np.zeros((4, side, side))
    for star in range(len(stars)):
        out = fitted[star]
        out[X] = stars[star, X]
        out[Y] = stars[star, Y]
        out[FLUX] = stars[star, FLUX]
        out[SIGMA] = stars[star, SIGMA]
        out[CHI2], out[FITTED_WIDTH] = -1.0, model.width_px
        left, top = round(out[X]) - reach, round(out[Y]) - reach
        noise = noise_at(noise_map, pixels, out[X], out[Y])
        read_patch(pixels, left, top, side, patch)
        _mark_usable(pixels, patch, left, top, weights)

        guess = np.empty(5)
        guess[_X], guess[_Y], guess[_FLUX] = out[X] - left, out[Y] - top, out[FLUX]
        guess[_WIDTH], guess[_SKY] = model.width_px, min(patch[0, 0], patch[side - 1, side - 1])
        sigma_px, chi2 = _fit(patch, weights, model, noise, guess, shapes)
        if by_moments and chi2 >= 0.0:
            sigma_px = _first_moments(patch, weights, noise, model.shot, guess)
        moved_px = math.hypot(guess[_X] + left - out[X], guess[_Y] + top - out[Y])
        if (
            chi2 >= 0.0
            and moved_px < 1.0 + model.width_px
            and guess[_FLUX] > 0.0
            and sigma_px > 0.0
        ):
            out[X], out[Y], out[FLUX] = guess[_X] + left, guess[_Y] + top, guess[_FLUX]
            out[SIGMA], out[CHI2], out[FITTED_WIDTH] = sigma_px, chi2, guess[_WIDTH]
    return fitted


@inner_kernel
def _mark_usable(pixels: Pixels, patch: Singles, left: int, top: int, usable: Floats) -> None:
    """Not the pixels beyond the image, nor saturated ones."""
    for j in range(len(patch)):
        for i in range(len(patch)):
            inside = 0 <= left + i < pixels.width and 0 <= top + j < pixels.height
            usable[j, i] = inside and patch[j, i] < pixels.ceiling


@kernel
def _fit(
    patch: Singles, usable: Floats, model: PsfModel, noise: float, guess: Floats, shapes: Floats
) -> tuple[float, float]:
    """Gauss–Newton on `guess`. Returns the centroid's sigma and the reduced chi-squared, or -1."""
    gradient, width_weight = np.ones(5), 1.0 / (model.width_freedom * model.width_px) ** 2
    for _ in range(15):
        if model.psf.size:
            _draw_psf(model, guess, shapes)
        else:
            _draw_gaussian(guess, shapes)
        information, weighted_residual, chi2, count = np.zeros((5, 5)), np.zeros(5), 0.0, 0.0
        information[_WIDTH, _WIDTH] = width_weight
        weighted_residual[_WIDTH] = width_weight * (model.width_px - guess[_WIDTH])
        for j in range(len(patch)):
            for i in range(len(patch)):
                light = guess[_FLUX] * shapes[_FLUX, j, i]
                weight = usable[j, i] / (noise**2 + model.shot * max(light, 0.0))
                residual = patch[j, i] - guess[_SKY] - light
                for k in range(4):
                    gradient[k] = shapes[k, j, i] * (1.0 if k == _FLUX else guess[_FLUX])
                for k in range(5):
                    weighted_residual[k] += weight * gradient[k] * residual
                    for m in range(5):
                        information[k, m] += weight * gradient[k] * gradient[m]
                chi2, count = chi2 + weight * residual**2, count + usable[j, i]

        covariance, size2 = inverted(information), 0.0
        for k in range(5):
            step = 0.0
            for m in range(5):
                step += covariance[k, m] * weighted_residual[m]
            size2 += step * weighted_residual[k]
            most = (0.5, 0.5, 0.5 * guess[_FLUX], 0.3 * guess[_WIDTH], np.inf)[k]
            guess[k] += min(max(step, -most), most)
        if not (size2 >= 0.0 and count > 6):
            break
        reduced = chi2 / (count - 5)
        if size2 < 0.02 * max(reduced, 1.0):
            # Where the model clearly doesn't fit, its errors are not to be believed either.
            excess = max(reduced / (1 + 3 * math.sqrt(2 / count)), 1.0)
            return math.sqrt(excess * (covariance[_X, _X] + covariance[_Y, _Y]) / 2), reduced
    return 0.0, -1.0


@kernel
def _draw_gaussian(guess: Floats, shapes: Floats) -> None:
    """Each pixel's share of the light, in the flux's slot, and its gradients in the others'."""
    across = _gaussian_profile(guess[_X], guess[_WIDTH], shapes.shape[1])
    down = _gaussian_profile(guess[_Y], guess[_WIDTH], shapes.shape[1])
    for j in range(len(down)):
        for i in range(len(across)):
            shapes[_FLUX, j, i] = across[i, 0] * down[j, 0]
            shapes[_X, j, i] = across[i, 1] * down[j, 0]
            shapes[_Y, j, i] = across[i, 0] * down[j, 1]
            shapes[_WIDTH, j, i] = across[i, 2] * down[j, 0] + across[i, 0] * down[j, 2]


@kernel
def _gaussian_profile(centre: float, sigma: float, side: int) -> Floats:
    """Per pixel: the integral over it, and that integral's gradients by centre and by sigma."""
    profile = np.zeros((side + 1, 3))
    for edge in range(side + 1):
        z = (edge - 0.5 - centre) / sigma
        density = math.exp(-z * z / 2) / (math.sqrt(2 * math.pi) * sigma)
        for k, value in enumerate((math.erf(z / math.sqrt(2)) / 2, -density, -density * z)):
            profile[edge, k] -= value
            profile[edge - 1, k] += value
    return profile[:side]


@inner_kernel
def _draw_psf(model: PsfModel, guess: Floats, shapes: Floats) -> None:
    """By Catmull–Rom interpolation, whose gradient is continuous."""
    psf, height, width = model.psf, *model.psf.shape
    for j in range(shapes.shape[1]):
        v = (j - guess[_Y]) * model.oversample + (height - 1) / 2
        down, down_slope = cubic_weights(v - math.floor(v))
        for i in range(shapes.shape[1]):
            u = (i - guess[_X]) * model.oversample + (width - 1) / 2
            across, across_slope = cubic_weights(u - math.floor(u))
            value = by_x = by_y = 0.0
            for b in range(4):
                for a in range(4):
                    row, column = math.floor(v) + b - 1, math.floor(u) + a - 1
                    if 0 <= row < height and 0 <= column < width:
                        value += psf[row, column] * down[b] * across[a]
                        by_x -= psf[row, column] * down[b] * across_slope[a] * model.oversample
                        by_y -= psf[row, column] * down_slope[b] * across[a] * model.oversample
            shapes[_FLUX, j, i], shapes[_X, j, i], shapes[_Y, j, i] = value, by_x, by_y


Four = tuple[float, float, float, float]


@kernel
def cubic_weights(t: float) -> tuple[Four, Four]:
    """For the four samples round a point `t` past the second: their weights, and the slopes."""
    return (
        (
            ((-t + 2) * t - 1) * t / 2,
            ((3 * t - 5) * t * t + 2) / 2,
            ((-3 * t + 4) * t + 1) * t / 2,
            (t - 1) * t * t / 2,
        ),
        (
            ((-3 * t + 4) * t - 1) / 2,
            (9 * t - 10) * t / 2,
            ((-9 * t + 8) * t + 1) / 2,
            (3 * t - 2) * t / 2,
        ),
    )


@inner_kernel
def _first_moments(
    patch: Singles, usable: Floats, noise: float, shot: float, guess: Floats
) -> float:
    """Replace the fit's place and flux by plain sums over its sky. Returns their sigma."""
    flux = sum_x = sum_y = variance = 0.0
    for j in range(len(patch)):
        for i in range(len(patch)):
            light = (patch[j, i] - guess[_SKY]) * usable[j, i]
            flux, sum_x, sum_y = flux + light, sum_x + light * i, sum_y + light * j
            lever2 = ((i - guess[_X]) ** 2 + (j - guess[_Y]) ** 2) / 2
            variance += lever2 * (noise**2 * usable[j, i] + shot * light)
    guess[_X], guess[_Y], guess[_FLUX] = sum_x / flux, sum_y / flux, flux
    return math.sqrt(max(variance, 0.0)) / abs(flux)
