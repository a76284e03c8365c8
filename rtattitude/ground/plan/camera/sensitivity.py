"""How faint a star the finder detects in one frame, and how well it places it.

The signal-to-noise ratio is a matched filter's, for a Gaussian star drawn out into a streak. The
constants are the finder's own, measured on synthetic stars 1 to 10 px wide and up to 100 px long.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erf, ndtr

from rtattitude.arrays import Floats
from rtattitude.detection.streaks.finder import SHORTEST_STREAK_PX
from rtattitude.detection.streaks.peaks import LONGEST_STREAK_PX
from rtattitude.geometry.camera import Lens

_FWHM_PER_SIGMA = 2.355
# Half of the stars are found at this ratio, and 84 % at this much more.
_HALF_FOUND_SNR, _SPREAD_SNR = 5.5, 1.3
# It needs more for stars sharper or wider than this, and for a smear too short to be matched.
_BEST_FWHM_PX, _PER_LOG_WIDTH2, _PER_SMEAR = 2.4, 0.1, 0.07
_OVER_CRAMER_RAO = 1.15
_FLOOR_PX = 0.02  # pixel phase, and saturation
# A hot pixel that is between these multiples of the noise may pass for a star: one that is fainter
# is missed, and one that is brighter is plainly too sharp. Their strengths are log-normal.
_IMPOSTOR_SIGMAS, _PASSING_SHARE, _PASSING_FWHM_PX, _HOT_SPREAD = (7.0, 25.0), 0.55, 2.0, 1.1
_IMPOSTOR_GAIN = 3.5  # its flux is measured as if it had a star's width
_MEAN_RADIUS2 = 1 / 3  # over the sensor, as a share of a corner's


class Design(NamedTuple):
    lens: Lens
    zero_point_e_s: float  # from G = 0, at the centre
    vignetting: float  # the share that a corner loses
    psf_fwhm_px: float
    sky_e_s: float  # in a pixel at the centre
    dark_e_s: float
    read_noise_e: float
    full_well_e: float
    hot_pixel_share: float
    hot_pixel_e_s: float  # the median
    exposure_s: float
    scan_rad_s: float

    @property
    def streak_px(self) -> float:
        return self.scan_rad_s * self.exposure_s * self.lens.focal_px

    @property
    def well_share(self) -> float:
        """That the sky fills."""
        return (self.sky_e_s + self.dark_e_s) * self.exposure_s / self.full_well_e

    @property
    def why_useless(self) -> str | None:
        if self.well_share > 0.95:
            return "the sky saturates the sensor"
        if self.streak_px > LONGEST_STREAK_PX:
            return f"the streaks are over {LONGEST_STREAK_PX:g} px long"
        return None

    @property
    def limiting_mag(self) -> float:
        """The G at which half of the stars are found, over the whole field."""
        throughput = np.array(1 - self.vignetting * _MEAN_RADIUS2)
        electrons = _HALF_FOUND_SNR * self._handicap * self._noise_e(throughput)
        return 2.5 * math.log10(self.zero_point_e_s * self.exposure_s * throughput / electrons)

    @property
    def saturating_mag(self) -> float:
        """Brighter stars fill a pixel at the centre. They are still used."""
        root = math.sqrt(2 * math.pi) * self._sigma_px
        electrons = (
            self.full_well_e * (1 - self.well_share) * root * math.hypot(root, self.streak_px)
        )
        return 2.5 * math.log10(self.zero_point_e_s * self.exposure_s / electrons)

    def sightings(self, magnitude: Floats, places_px: Floats) -> tuple[Floats, Floats, Floats]:
        """Each star's electrons, its chance of being found, and its centroid's sigma per axis."""
        half_px = (np.array(self.lens[:2]) - 1) / 2
        from_centre_px = abs(places_px - half_px)
        throughput = 1 - self.vignetting * (from_centre_px**2).sum(axis=1) / (half_px @ half_px)
        electrons = self.zero_point_e_s * self.exposure_s * throughput * 10 ** (-0.4 * magnitude)
        noise_e = self._noise_e(throughput)
        probability = ndtr((electrons / noise_e / self._handicap - _HALF_FOUND_SNR) / _SPREAD_SNR)
        probability *= (half_px - from_centre_px).min(axis=1) > self._sigma_px + self.streak_px / 4

        # Along a streak, only its ends say where it is.
        across2 = self._sigma_px**2
        width2 = across2 + math.sqrt(math.pi) * self._sigma_px * self.streak_px / 4
        bound_px = np.sqrt(width2 * (electrons + 2 * noise_e**2)) / electrons
        return (
            electrons,
            probability,
            np.hypot(_OVER_CRAMER_RAO * self._handicap * bound_px, _FLOOR_PX),
        )

    def impostors(self) -> tuple[float, Floats]:
        """How many hot pixels pass for stars in a frame, and the range of their fluxes."""
        limits_e = self._pixel_noise_e(np.ones(2)) * _IMPOSTOR_SIGMAS
        least, most = ndtr(np.log(limits_e / self.hot_pixel_e_s / self.exposure_s) / _HOT_SPREAD)
        passing = _PASSING_SHARE * min((_PASSING_FWHM_PX / self.psf_fwhm_px) ** 2, 1.0)
        count = self.hot_pixel_share * self.lens.width_px * self.lens.height_px * (most - least)
        return count * passing * (self.streak_px < SHORTEST_STREAK_PX), _IMPOSTOR_GAIN * limits_e

    @property
    def _sigma_px(self) -> float:
        return math.hypot(self.psf_fwhm_px / _FWHM_PER_SIGMA, 12**-0.5)

    @property
    def _handicap(self) -> float:
        unmatched = self.streak_px / self.psf_fwhm_px * (self.streak_px < SHORTEST_STREAK_PX)
        of_width = _PER_LOG_WIDTH2 * math.log(self.psf_fwhm_px / _BEST_FWHM_PX) ** 2
        return (1 + of_width) * (1 + _PER_SMEAR * unmatched)

    def _noise_e(self, throughput: Floats) -> Floats:
        """Over a star's area, which is 1 / Σp² for the shares p of its light in each pixel."""
        root_pi, half = math.sqrt(math.pi), max(self.streak_px / self._sigma_px / 2, 1e-6)
        length_px = (
            2 * half * self._sigma_px / (erf(half) + math.expm1(-(half**2)) / half / root_pi)
        )
        return math.sqrt(2 * root_pi * self._sigma_px * length_px) * self._pixel_noise_e(throughput)

    def _pixel_noise_e(self, throughput: Floats) -> Floats:
        diffuse_e = (self.sky_e_s * throughput + self.dark_e_s) * self.exposure_s
        return np.sqrt(diffuse_e + self.read_noise_e**2)
