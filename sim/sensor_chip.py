"""Turns an exposure into pixel values."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr

from rtattitude.arrays import Array, Floats, Ints, Singles

from .daylight import DaylitSky
from .scenario import CameraTruth
from .starlight import Disc, Exposure, Starlight

_BIAS_SHARE = 0.02  # of the output range, so that noise is not clipped at zero
_HOT_PIXEL_E_S = 3_000.0  # the median; they spread over a factor of 3 either way
_COSMIC_RAY_E_PX = 600.0
_COSMIC_RAY_PX = 3.0
_STARS_PER_BATCH = 500
_GLARE = 1e-3  # at the Moon's limb, as a share of its disc
_BAYER = np.array([[0.55, 1.0], [1.0, 0.4]], np.float32)  # red, green; green, blue


class SensorChip:
    def __init__(self, camera: CameraTruth, light: Starlight, rng: np.random.Generator) -> None:
        self._camera, self._light, self._sigma_px = camera, light, light.psf_sigma_px
        shape = (camera.height_px, camera.width_px)
        self._rows, self._columns = np.ogrid[0.0 : shape[0], 0.0 : shape[1]]
        self._dark_e = self._hot_pixels(shape, rng)
        self._day = DaylitSky(camera.daylight, shape, rng) if camera.daylight else None

        # What is left of the light at each pixel, past the lens's own vignetting.
        self._response = self._day.dust if self._day else np.ones(shape, np.float32)
        if camera.bayer:
            self._response *= _BAYER[self._rows.astype(int) % 2, self._columns.astype(int) % 2]
        sky_e = camera.sky_e_s * camera.exposure_s * light.throughput(self._columns, self._rows)
        self._sky_e = (sky_e * self._response).astype(np.float32)

    def read_out(self, t_s: float, rng: np.random.Generator) -> Array:
        """The sky's shot noise is drawn with the read noise, as Gaussian; the stars' is Poisson."""
        camera, light = self._camera, self._light
        diffuse = self._dark_e + (self._sky_e * self._day.at(t_s) if self._day else self._sky_e)
        if moon := light.moon(t_s):
            diffuse += self._moonlight(moon) * self._response
        image = rng.standard_normal(diffuse.shape, dtype=np.float32)
        image *= np.sqrt(diffuse + camera.read_noise_e**2)
        image += diffuse

        # A star with fewer electrons than one pixel's noise leaves no trace.
        for points in (light.expose(t_s, light.sky_noise_e), light.satellites(rng)):
            for first in range(0, len(points.electrons), _STARS_PER_BATCH):
                part = slice(first, first + _STARS_PER_BATCH)
                batch = Exposure(points.x_px[part], points.y_px[part], points.electrons[part])
                self._add_stars(image, batch, rng)
        for _ in range(rng.poisson(camera.cosmic_rays_per_frame)):
            self._add_cosmic_ray(image, rng)

        top = 2**camera.bits - 1
        image *= top * (1 - _BIAS_SHARE) / camera.full_well_e
        image += top * _BIAS_SHARE + 0.5
        return np.clip(image, 0, top, out=image).astype("u1" if camera.bits == 8 else "<u2")

    def _hot_pixels(self, shape: tuple[int, int], rng: np.random.Generator) -> Singles:
        camera, dark = self._camera, np.zeros(shape, np.float32)
        hot = rng.integers(dark.size, size=round(camera.hot_pixel_share * dark.size))
        dark.flat[hot] = _HOT_PIXEL_E_S * camera.exposure_s * rng.lognormal(0.0, 1.1, len(hot))
        if camera.hot_pixel_fwhm_px:
            # As after a colour camera's interpolation: they keep their height, and look like stars.
            sigma_px = camera.hot_pixel_fwhm_px / 2.355
            return gaussian_filter(dark, sigma_px) * max(2 * math.pi * sigma_px**2, 1.0)
        return dark

    def _moonlight(self, moon: Disc) -> Singles:
        """The disc, and the glare that the lens scatters round it."""
        apart2 = (
            (self._columns - moon.x_px) ** 2 + (self._rows - moon.y_px) ** 2
        ) / moon.radius_px**2
        profile = np.where(apart2 < 1, 1.0, _GLARE / np.maximum(apart2, 1.0) ** 1.5)
        return (profile * moon.electrons / (math.pi * moon.radius_px**2)).astype(np.float32)

    def _add_stars(self, image: Singles, stars: Exposure, rng: np.random.Generator) -> None:
        columns, across = self._profiles(stars.x_px)
        rows, down = self._profiles(stars.y_px)
        electrons = down.transpose(0, 2, 1) @ across
        electrons *= stars.electrons[:, None, None] / stars.x_px.shape[1]
        star, j, i = np.nonzero(electrons > 1e-3)
        x, y = columns[star, i], rows[star, j]
        response = self._response[y.clip(0, len(image) - 1), x.clip(0, image.shape[1] - 1)]
        _deposit(image, x, y, rng.poisson(electrons[star, j, i] * response))

    def _profiles(self, path_px: Floats) -> tuple[Ints, Floats]:
        """Along one axis: each star's pixels, and its share of light in each at each step."""
        reach = math.ceil(5 * self._sigma_px)
        first = np.floor(path_px.min(axis=1)).astype(np.int64) - reach
        side = math.ceil(np.ptp(path_px, axis=1).max()) + 2 * reach + 2
        edges = first[:, None] + np.arange(side + 1)
        below = ndtr((edges[:, None, :] - 0.5 - path_px[:, :, None]) / self._sigma_px)
        return edges[:, :-1], np.diff(below, axis=2)

    def _add_cosmic_ray(self, image: Singles, rng: np.random.Generator) -> None:
        """A straight track through the silicon, which the lens has no part in."""
        x, y = rng.uniform(0, [self._camera.width_px, self._camera.height_px])
        heading, step_px = rng.uniform(0, 2 * math.pi), 0.2
        along = np.arange(0, 0.5 + rng.exponential(_COSMIC_RAY_PX), step_px)
        columns = np.round(x + along * math.cos(heading)).astype(np.int64)
        rows = np.round(y + along * math.sin(heading)).astype(np.int64)
        _deposit(image, columns, rows, rng.gamma(2.0, _COSMIC_RAY_E_PX * step_px / 2, len(along)))


def _deposit(image: Singles, columns: Ints, rows: Ints, electrons: Array) -> None:
    height, width = image.shape
    inside = (columns >= 0) & (columns < width) & (rows >= 0) & (rows < height)
    places = rows[inside] * width + columns[inside]
    np.add.at(image.reshape(-1), places, electrons[inside].astype(np.float32))
