"""Star finding in a frame that was taken while turning."""

import numpy as np

from rtattitude.arrays import Array, Floats, Singles
from rtattitude.detection.exclusion_mask import empty_mask
from rtattitude.detection.peaks import PEAK_NOISE, PEAK_SNR, PEAK_X, PEAK_Y
from rtattitude.detection.pixels import Pixels, float_pixels
from rtattitude.detection.stars import CHI2
from rtattitude.detection.streaks.fit import WIDTH, fit_streaks
from rtattitude.detection.streaks.peaks import despiked, streak_peaks
from rtattitude.detection.streaks.smear import Smear

# Below this, a round window does as well as a matched one.
SHORTEST_STREAK_PX = 7.0
_SURVEYED_STREAKS = 7
_PEAK_REACH_PX = 1.5


class StreakFinder:
    def __init__(self, max_stars: int) -> None:
        self._max_stars = max_stars
        self._width = 1.0  # the stars' variance across a streak, in px²

    def search_frame(self, pixels: Pixels, smear: Smear, longest_px: float) -> Floats:
        image, noise_map = despiked(pixels)
        peaks = streak_peaks(float_pixels(image, 0.0), noise_map, smear, longest_px)
        peaks = peaks.take((-peaks[:, PEAK_SNR]).argsort(), axis=0)
        for _ in range(2):
            brightest = self._fit(image, peaks, smear, _PEAK_REACH_PX, _SURVEYED_STREAKS)
            if len(brightest):
                self._width = float(np.clip(np.median(brightest[:, WIDTH]), 0.3, 12.0))
        return self._fit(image, peaks, smear, _PEAK_REACH_PX, self._max_stars)[:, :CHI2]

    def search_windows(
        self, pixels: Pixels, smear: Smear, centres_px: Floats, radius_px: int
    ) -> Floats:
        image, noise_map = despiked(pixels)
        size = np.array([pixels.width, pixels.height])
        centres_px = centres_px[((centres_px >= 0) & (centres_px < size)).all(axis=1)]
        tile, strip = (centres_px / size * noise_map.shape[::-1]).astype(np.int64).T
        guesses = np.zeros((len(centres_px), 5), np.float32)
        guesses[:, [PEAK_X, PEAK_Y]], guesses[:, PEAK_NOISE] = centres_px, noise_map[strip, tile]
        return self._fit(image, guesses, smear, float(radius_px), self._max_stars)[:, :CHI2]

    def _fit(
        self, image: Singles, peaks: Singles, smear: Smear, reach_px: float, limit: int
    ) -> Array:
        excluded = empty_mask(*image.shape)
        return fit_streaks(image, peaks, excluded, smear, self._width, reach_px, limit)
