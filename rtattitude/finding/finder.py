"""Star finding for one frame, and for a camera's run of frames."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtattitude.arrays import Floats, Singles
from rtattitude.errors import InputError
from rtattitude.finding import search
from rtattitude.finding.centroid import Optics
from rtattitude.finding.peaks import find_peaks
from rtattitude.finding.pixels import Pixels, as_pixels
from rtattitude.finding.stars import FLUX, Stars, brightest_first

# One frame's gain is uncertain by a third, so it is averaged over this many.
_SHOT_MEMORY = 20


def find_stars(image: ArrayLike, max_stars: int = 200) -> Stars:
    """The stars in an image, brightest first. Hot pixels, cosmic rays and trails are left out."""
    if max_stars < 1:
        raise InputError(f"max_stars must be at least 1, not {max_stars}")
    return Stars(*Finder(max_stars).search_frame(as_pixels(image)).T.copy())


class _Learned(NamedTuple):
    shape: tuple[int, int]
    optics: Optics
    noise_map: Singles
    frames: int


class Finder:
    """Carries what whole frames have shown about a camera over to its windowed ones."""

    def __init__(self, max_stars: int) -> None:
        self._max_stars = max_stars
        self._learned: _Learned | None = None

    def search_frame(self, pixels: Pixels) -> Floats:
        peaks = find_peaks(pixels)
        optics, frames = search.survey(pixels, peaks.table), 1
        if self._learned is not None:
            frames = min(self._learned.frames + 1, _SHOT_MEMORY)
            shot = self._learned.optics.shot
            optics = optics._replace(shot=shot + (optics.shot - shot) / frames)
        # Correlated noise looks different at each level; take the one that suits these stars.
        level = int(np.clip(np.log2(optics.minor) / 2 + 0.5, 0, len(peaks.noise_maps) - 1))
        shape = (pixels.height, pixels.width)
        self._learned = _Learned(shape, optics, peaks.noise_maps[level], frames)
        return _finished(
            search.centroids_of_peaks(pixels, peaks.table, optics, self._max_stars), pixels
        )

    def search_windows(self, pixels: Pixels, centres_px: Floats, radius_px: int) -> Floats | None:
        """None if there has been no whole frame like this one, or the windows are too large."""
        learned = self._learned
        if (
            learned is None
            or learned.shape != (pixels.height, pixels.width)
            or radius_px > search.GREATEST_WINDOW_RADIUS_PX
        ):
            return None
        table = search.centroids_in_windows(
            pixels, centres_px, radius_px, learned.noise_map, learned.optics
        )
        return _finished(table, pixels)


def _finished(table: Floats, pixels: Pixels) -> Floats:
    table[:, FLUX] *= pixels.unit
    return brightest_first(table)
