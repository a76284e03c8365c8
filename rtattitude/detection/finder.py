"""Star finding for one frame, and for a camera's run of frames."""

import math
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtattitude.arrays import Array, Floats, Singles
from rtattitude.detection import search
from rtattitude.detection.centroids import small_window
from rtattitude.detection.centroids.centroid import Optics
from rtattitude.detection.centroids.fitter import Fitter
from rtattitude.detection.centroids.model_fit import CentroidMethod, PsfModel
from rtattitude.detection.centroids.psf import psf_from_table
from rtattitude.detection.exclusion_mask import empty_mask, exclude_all, is_excluded
from rtattitude.detection.frame_statistics import binomial_blur, frame_statistics
from rtattitude.detection.peaks import ALL_LEVELS, find_peaks
from rtattitude.detection.pixels import Pixels, as_pixels, float_pixels
from rtattitude.detection.stars import CHI2, FLUX, Stars, X, Y, brightest_first
from rtattitude.detection.streaks.finder import SHORTEST_STREAK_PX, StreakFinder
from rtattitude.detection.streaks.peaks import LONGEST_STREAK_PX
from rtattitude.detection.streaks.smear import Smear
from rtattitude.errors import InputError
from rtattitude.threads import threads_for

# One frame's gain is uncertain by a third, so it is averaged over this many.
_SHOT_MEMORY = 20
# A coarse search skips the finest level, which is most of the time and only the faintest sharp
# stars. It skips the coarser ones too, if the stars are plenty and of less than this variance.
_COARSE_LEVELS, _WIDEST_AT_ONE_LEVEL = (ALL_LEVELS[1:2], ALL_LEVELS[1:]), 3.0
_AUTOMATIC = Fitter()
_NO_PLACES, _NO_PEAKS = np.empty((0, 2)), np.empty((0, 5), np.float32)


def find_stars(
    image: ArrayLike,
    max_stars: int = 200,
    *,
    method: str = "auto",
    psf: ArrayLike | None = None,
    psf_oversample: int = 1,
    streak_px: tuple[float, float] | None = None,
    threads: int | None = None,
) -> Stars:
    """The stars in an image, brightest first. Hot pixels, cosmic rays and trails are left out.

    `method` is "auto", "moment", "gaussian" or "psf". The last uses the image `psf`, which has
    `psf_oversample` samples per pixel, or else measures one from the brightest stars.
    `streak_px` is how far in x and y the stars moved during the exposure, if they did.
    An image of 3 megapixels or more is searched on `threads`: by default the cores, up to four.
    """
    if not (isinstance(max_stars, Integral) and max_stars >= 1):
        raise InputError(f"max_stars must be a whole number, 1 or more; got {max_stars!r}")
    if method not in tuple(CentroidMethod):
        raise InputError(f"method must be one of {', '.join(CentroidMethod)}; got {method!r}")
    if psf is not None and method != CentroidMethod.PSF:
        raise InputError('a psf is only used with method="psf"')
    if streak_px is not None and np.shape(streak_px) != (2,):
        raise InputError(f"streak_px must be two numbers, x and y; got {streak_px!r}")
    if streak_px is not None and not math.hypot(*streak_px) <= LONGEST_STREAK_PX:
        raise InputError(f"a streak can be up to {LONGEST_STREAK_PX:g} px long; got {streak_px}")
    given = None if psf is None else psf_from_table(psf, psf_oversample)
    finder = Finder(int(max_stars), Fitter(CentroidMethod(method), given), threads_for(threads))
    smear = None if streak_px is None else Smear.uniform(*map(float, streak_px))
    return Stars(*finder.search_frame(as_pixels(image), smear=smear).T.copy())


class _FinderMemory(NamedTuple):
    shape: tuple[int, int]
    optics: Optics
    noise_map: Singles
    frames: int
    model: PsfModel | None


class Finder:
    """Carries what whole frames have shown about a camera over to its windowed ones.

    Places in and out are the sensor's; `origin_px` is where on it an image starts.
    """

    def __init__(self, max_stars: int, fitter: Fitter = _AUTOMATIC, threads: int = 1) -> None:
        self._max_stars, self._fitter, self.threads = max_stars, fitter, threads
        self._is_mosaic = False
        self._streaks = StreakFinder(max_stars)
        self._learned: _FinderMemory | None = None
        self._defects_px = _NO_PLACES
        self._blocked: tuple[tuple[int, ...], Array] | None = None
        self.peaks = _NO_PEAKS  # of the last whole frame, stars or not

    @property
    def saw_trails(self) -> bool:
        """Whether the last whole frame's stars were over twice as long as they were wide."""
        return (
            self._learned is not None
            and self._learned.optics.major > 5 * self._learned.optics.minor
        )

    @property
    def star_width_px(self) -> float | None:
        """At half height, across any trail, in the last whole frames."""
        return None if self._learned is None else 2.355 * self._learned.optics.minor**0.5

    def avoid(self, defects_px: Floats) -> None:
        """Report no star near these places."""
        self._defects_px, self._blocked = defects_px, None

    def search_frame(
        self,
        pixels: Pixels,
        origin_px: tuple[int, int] = (0, 0),
        smear: Smear | None = None,
        coarse: bool = False,
    ) -> Floats:
        self.peaks = _NO_PEAKS
        if max(pixels.width, pixels.height) <= small_window.SMALL_SIDE_PX:
            return _finished(self._search_small(pixels, origin_px), pixels, origin_px)
        seen = frame_statistics(pixels)
        self._is_mosaic = seen.is_mosaic
        pixels = _luminance(pixels) if seen.is_mosaic else pixels
        if smear and (longest_px := _streak_px(smear, pixels)):
            return _finished(
                self._streaks.search_frame(pixels, smear, longest_px), pixels, origin_px
            )

        excluded = self._new_mask(pixels, origin_px)
        for levels in _COARSE_LEVELS if coarse else (ALL_LEVELS,):
            self.peaks, noise_maps = find_peaks(pixels, seen, levels, self.threads)
            optics = search.survey(pixels, self.peaks, excluded)
            if optics.major < _WIDEST_AT_ONE_LEVEL and len(self.peaks) >= self._max_stars:
                break
        optics, frames = self._averaged(optics, pixels)
        # Correlated noise looks different at each level; take the one that suits these stars.
        noise_map = noise_maps[min(max(round(math.log2(optics.minor) / 2), 0), len(noise_maps) - 1)]
        table = search.centroids_of_peaks(pixels, self.peaks, excluded, optics, self._max_stars)
        model = None
        if self._fitter.is_wanted(optics, coarse):
            model = self._fitter.model_for_frame(pixels, table, noise_map, optics)
        shape = (pixels.height, pixels.width)
        self._learned = _FinderMemory(shape, optics, noise_map, frames, model)
        return _finished(self._fitter.fitted(pixels, table, noise_map, model), pixels, origin_px)

    def search_windows(
        self,
        pixels: Pixels,
        centres_px: Floats,
        radius_px: int,
        smear: Smear | None = None,
    ) -> Floats | None:
        """None if there has been no whole frame like this one, or the windows are too large."""
        learned = self._learned
        if radius_px > search.GREATEST_WINDOW_RADIUS_PX:
            return None
        pixels = _luminance(pixels) if self._is_mosaic else pixels
        if smear and _streak_px(smear, pixels):
            table = self._streaks.search_windows(pixels, smear, centres_px, radius_px)
        elif learned and learned.shape == (pixels.height, pixels.width):
            blocked, noise_map = self._blocked_map(pixels, (0, 0)), learned.noise_map
            table = search.centroids_in_windows(
                pixels, centres_px, radius_px, noise_map, blocked, learned.optics
            )
            table = self._fitter.fitted(pixels, table, noise_map, learned.model)
        else:
            return None
        return _finished(table, pixels, (0, 0))

    def _search_small(self, pixels: Pixels, origin_px: tuple[int, int]) -> Floats:
        table, noise_map, width_px = small_window.first_guess(pixels)
        model = self._fitter.model_for_one_star(pixels, width_px)
        table = self._fitter.fitted(pixels, table, noise_map, model)
        blocked = self._blocked_map(pixels, origin_px)
        good = [star[CHI2] >= 0 and not is_excluded(blocked, star[X], star[Y]) for star in table]
        return table[np.array(good, bool)]

    def _averaged(self, optics: Optics, pixels: Pixels) -> tuple[Optics, int]:
        if self._fitter.shot is not None:
            return optics._replace(shot=self._fitter.shot / pixels.unit), 1
        if self._learned is None:
            return optics, 1
        frames, shot = min(self._learned.frames + 1, _SHOT_MEMORY), self._learned.optics.shot
        return optics._replace(shot=shot + (optics.shot - shot) / frames), frames

    def _new_mask(self, pixels: Pixels, origin_px: tuple[int, int]) -> Array:
        """Fresh zeros cost nothing until they are touched, and a copy of a large map does."""
        if len(self._defects_px):
            return self._blocked_map(pixels, origin_px).copy()
        return empty_mask(pixels.height, pixels.width)

    def _blocked_map(self, pixels: Pixels, origin_px: tuple[int, int]) -> Array:
        key = (pixels.height, pixels.width, *origin_px)
        if self._blocked is None or self._blocked[0] != key:
            blocked = empty_mask(pixels.height, pixels.width)
            if len(self._defects_px):
                places = self._defects_px - origin_px
                near = (places > -3) & (places < (pixels.width + 2, pixels.height + 2))
                width = self._learned.optics.minor if self._learned else 1.0
                exclude_all(blocked, places[near.all(axis=1)], 1.5 + 1.5 * math.sqrt(width))
            self._blocked = key, blocked
        return self._blocked[1]


def _streak_px(smear: Smear, pixels: Pixels) -> float:
    """The longest streak's length, or zero if it is too short to need matching or too long."""
    longest_px = smear.longest_px(pixels.width, pixels.height)
    return longest_px if SHORTEST_STREAK_PX <= longest_px <= LONGEST_STREAK_PX else 0.0


def _luminance(mosaic: Pixels) -> Pixels:
    return float_pixels(binomial_blur(mosaic, 0), mosaic.least_noise, mosaic.unit)


def _finished(table: Floats, pixels: Pixels, origin_px: tuple[int, int]) -> Floats:
    if pixels.unit != 1.0:
        table[:, FLUX] *= pixels.unit
    if any(origin_px):
        table[:, X : Y + 1] += origin_px
    return brightest_first(table)
