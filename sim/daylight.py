"""The daytime sky at float, after the frames of EBEX's star camera over Antarctica."""

import math

import numpy as np
from scipy.special import expit

from rtattitude.arrays import Singles

from .scenario import Daylight

_CLOUD_WAVES = 30
_CLOUD_SCALES_PX = (20.0, 400.0)
_DUST_EDGE_PX = 1.5
_BORDER_PX = 3


class DaylitSky:
    def __init__(self, day: Daylight, shape: tuple[int, int], rng: np.random.Generator) -> None:
        height, width = shape
        rows, columns = np.ogrid[0.0:height, 0.0:width]
        slope = rng.uniform(0, 2 * math.pi)
        along = (columns / width - 0.5) * math.cos(slope) + (rows / height - 0.5) * math.sin(slope)
        band = expit(12 - abs(rows - rng.uniform(0.2, 0.8) * height) / (0.006 * height))
        steady = 1 + day.gradient * along + day.band * band
        for border in (np.s_[:_BORDER_PX], np.s_[-_BORDER_PX:]):
            steady[border] += day.border
            steady[:, border] += day.border
        self._steady = steady.astype(np.float32)

        self.dust: Singles = np.ones(shape, np.float32)
        for x, y in rng.uniform(0, (width, height), (day.dust_shadows, 2)):
            inside_px = day.dust_width_px / 2 - np.hypot(columns - x, rows - y)
            self.dust *= 1 - day.dust_depth * expit(inside_px / _DUST_EDGE_PX)

        # Clouds are waves that run nearly the same way, so that together they make streaks.
        wavelength_px = np.geomspace(*_CLOUD_SCALES_PX, _CLOUD_WAVES)
        heading = rng.uniform(0, math.pi) + rng.normal(0, 0.15, _CLOUD_WAVES)
        wavenumber = 2 * math.pi / wavelength_px
        self._down = rows * wavenumber * np.sin(heading) + rng.uniform(0, 2 * math.pi, _CLOUD_WAVES)
        across = columns.T * wavenumber * np.cos(heading)
        size = day.clouds * np.sqrt(2 * wavelength_px / wavelength_px.sum())
        self._across = np.hstack([size * np.cos(across), -size * np.sin(across)]).T.astype("f4")
        self._drift_rad_s = wavenumber * day.cloud_drift_px_s

    def at(self, t_s: float) -> Singles:
        """Each pixel's sky, as a share of the mean."""
        down = self._down - self._drift_rad_s * t_s
        clouds = np.hstack([np.cos(down), np.sin(down)]).astype(np.float32) @ self._across
        return np.maximum(self._steady + clouds, 0)
