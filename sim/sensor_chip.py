"""Turns an exposure into pixel values."""

import math

import numpy as np
from scipy.special import ndtr

from rtattitude.arrays import Array, Floats, Ints, Singles

from .scenario import CameraTruth
from .starlight import Exposure, Starlight

_BIAS_SHARE = 0.02  # of the output range, so that noise is not clipped at zero
_HOT_PIXEL_E_S = 3_000.0  # the median; they spread over a factor of 3 either way
_COSMIC_RAY_E_PX = 600.0
_COSMIC_RAY_PX = 3.0
_STARS_PER_BATCH = 500


class SensorChip:
    def __init__(self, camera: CameraTruth, light: Starlight, chance: np.random.Generator) -> None:
        self._camera, self._sigma_px = camera, light.psf_sigma_px
        columns, rows = np.arange(float(camera.width_px)), np.arange(float(camera.height_px))
        steady = camera.sky_e_s * light.throughput(columns[None, :], rows[:, None])
        hot = chance.integers(steady.size, size=round(camera.hot_pixel_share * steady.size))
        steady.flat[hot] += _HOT_PIXEL_E_S * chance.lognormal(0.0, 1.1, len(hot))
        self._steady_e = (steady * camera.exposure_s).astype(np.float32)
        self._noise_e = np.sqrt(self._steady_e + np.float32(camera.read_noise_e**2))

    def read_out(self, exposure: Exposure, chance: np.random.Generator) -> Array:
        """The sky's shot noise is drawn with the read noise, as Gaussian; the stars' is Poisson."""
        camera = self._camera
        image = chance.standard_normal(self._steady_e.shape, dtype=np.float32)
        image *= self._noise_e
        image += self._steady_e
        for first in range(0, len(exposure.electrons), _STARS_PER_BATCH):
            part = slice(first, first + _STARS_PER_BATCH)
            batch = Exposure(exposure.x_px[part], exposure.y_px[part], exposure.electrons[part])
            self._add_stars(image, batch, chance)
        for _ in range(chance.poisson(camera.cosmic_rays_per_frame)):
            self._add_cosmic_ray(image, chance)

        top = 2**camera.bits - 1
        image *= top * (1 - _BIAS_SHARE) / camera.full_well_e
        image += top * _BIAS_SHARE + 0.5
        return np.clip(image, 0, top, out=image).astype("u1" if camera.bits == 8 else "<u2")

    def _add_stars(self, image: Singles, stars: Exposure, chance: np.random.Generator) -> None:
        columns, across = self._profiles(stars.x_px)
        rows, down = self._profiles(stars.y_px)
        electrons = down.transpose(0, 2, 1) @ across
        electrons *= stars.electrons[:, None, None] / stars.x_px.shape[1]
        star, j, i = np.nonzero(electrons > 1e-3)
        _deposit(image, columns[star, i], rows[star, j], chance.poisson(electrons[star, j, i]))

    def _profiles(self, path_px: Floats) -> tuple[Ints, Floats]:
        """Along one axis: each star's pixels, and its share of light in each at each step."""
        reach = math.ceil(5 * self._sigma_px)
        first = np.floor(path_px.min(axis=1)).astype(np.int64) - reach
        side = math.ceil(np.ptp(path_px, axis=1).max()) + 2 * reach + 2
        edges = first[:, None] + np.arange(side + 1)
        below = ndtr((edges[:, None, :] - 0.5 - path_px[:, :, None]) / self._sigma_px)
        return edges[:, :-1], np.diff(below, axis=2)

    def _add_cosmic_ray(self, image: Singles, chance: np.random.Generator) -> None:
        """A straight track through the silicon, which the lens has no part in."""
        x, y = chance.uniform(0, [self._camera.width_px, self._camera.height_px])
        heading, step_px = chance.uniform(0, 2 * math.pi), 0.2
        along = np.arange(0, 0.5 + chance.exponential(_COSMIC_RAY_PX), step_px)
        columns = np.round(x + along * math.cos(heading)).astype(np.int64)
        rows = np.round(y + along * math.sin(heading)).astype(np.int64)
        _deposit(
            image, columns, rows, chance.gamma(2.0, _COSMIC_RAY_E_PX * step_px / 2, len(along))
        )


def _deposit(image: Singles, columns: Ints, rows: Ints, electrons: Array) -> None:
    height, width = image.shape
    inside = (columns >= 0) & (columns < width) & (rows >= 0) & (rows < height)
    places = rows[inside] * width + columns[inside]
    np.add.at(image.reshape(-1), places, electrons[inside].astype(np.float32))
