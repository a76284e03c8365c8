"""The blind searches that one frame gets, in turn: over fields, and for odd lenses."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.detection.stars import X, Y
from rtattitude.formats.stored.index_cache import load_index
from rtattitude.geometry.camera import FOV_LIMITS_DEG, WIDEST_IMAGE_DEG, Lens
from rtattitude.sky.astrometry import Sky
from rtattitude.starid.chart import Chart, Scale
from rtattitude.starid.lost_in_space.blind import WHOLE_SKY, Cap
from rtattitude.starid.match import Index, Match, identify_blind
from rtattitude.starid.plate import PLAIN, Plate
from rtattitude.starid.pose import PAIR_Y
from rtattitude.starid.reasons import NARROWEST_DEG

if TYPE_CHECKING:
    from rtattitude.formats.stored.deep_catalogue import DeepCatalogue

_FOCAL_STEP, _SEARCH_FOCAL_SIGMA, _COMMONEST_DEG = 1.12, 0.045, 16.0
_DEEP_BELOW_DEG = 3.0
# The likeliest first: video's pixels, a crop, a barrel, and then unequal binning and the like.
_ASPECTS = (1.09, 1.045, 1.13, 1.2, 4 / 3, 1.45, 2.0)
_STRETCHES = [Plate(log_aspect=sign * math.log(each)) for each in _ASPECTS for sign in (1, -1)]
_CROPS = [Plate(0, 0, x, y) for x in (0, 0.5, -0.5) for y in (0, 0.4, -0.4) if x or y]
_ODD_PLATES = [*_STRETCHES[:2], Plate(0.06), *_CROPS, Plate(0.14), *_STRETCHES[2:]]
_ODD_IN_A_SEARCH, _LEAST_FOR_ODD = 3, 8
# The search for odd lenses may add this share to the chance of a false match.
_FURTHER_SHARE = 0.25


class Found(NamedTuple):
    match: Match  # of the stars as the plate moved them
    plate: Plate
    chart: Chart


class Searches:
    """`lens` is the camera's if `focal_sigma` says how well it is known, and else only its size."""

    def __init__(
        self, lens: Lens, focal_sigma: float | None, known: Plate, deep: "DeepCatalogue | None"
    ) -> None:
        self._lens, self._sigma, self.known, self.deep = lens, focal_sigma, known, deep
        self._index = None if focal_sigma is None else self._index_of(self._shaped(lens, known))

    @property
    def fov_deg(self) -> float | tuple[float, float]:
        if self._sigma is not None:
            return self._lens.fov_deg
        return FOV_LIMITS_DEG[0] if self.deep else NARROWEST_DEG, WIDEST_IMAGE_DEG

    def about(self, lens: Lens) -> "Searches":
        """At a field that a first search has found."""
        if self._sigma is not None:
            return self
        return Searches(
            lens._replace(k1=0.0, parity=1.0), _SEARCH_FOCAL_SIGMA, self.known, self.deep
        )

    def usual(self, stars: Floats, sky: Sky, cap: Cap) -> Found | None:
        if self._index and self._sigma is not None and self.known == PLAIN:
            match = identify_blind(stars, self._index, sky, self._lens, self._sigma, cap=cap)
            return match and Found(match, PLAIN, self._index.chart)
        return next(self._each(stars, sky, [self.known], 1.0, cap), None)

    def unusual(self, stars: Floats, sky: Sky) -> Iterator[Found]:
        """These take some twenty times as long, and need more stars."""
        if len(stars) < _LEAST_FOR_ODD:
            return
        odd = _ODD_PLATES[:_ODD_IN_A_SEARCH] if self._sigma is None else [PLAIN, *_ODD_PLATES]
        plates = [Plate(*np.add(self.known, each).tolist()) for each in odd]
        yield from self._each(stars, sky, plates, _FURTHER_SHARE, least_sigma=_SEARCH_FOCAL_SIGMA)

    def _each(
        self,
        stars: Floats,
        sky: Sky,
        plates: list[Plate],
        share: float,
        cap: Cap = WHOLE_SKY,
        least_sigma: float = 0.0,
    ) -> Iterator[Found]:
        sigma = _SEARCH_FOCAL_SIGMA if self._sigma is None else max(self._sigma, least_sigma)
        guesses = len(plates) * len(self._lenses) / share
        for plate, lens in ((plate, lens) for plate in plates for lens in self._lenses):
            shaped, moved = self._shaped(lens, plate), stars.copy()
            added_px = (shaped.height_px - lens.height_px) / 2
            if plate != PLAIN:
                moved[:, X : Y + 1] = plate.distortion(lens).corrected(stars) + np.array(
                    [0.0, added_px]
                )
            index = self._index or self._index_of(self._shaped(lens, self.known))
            if match := identify_blind(moved, index, sky, shaped, sigma, guesses, cap):
                match.pairs[:, PAIR_Y] -= added_px
                pose = match.estimate.pose
                pose = pose._replace(lens=pose.lens._replace(height_px=lens.height_px))
                yield Found(
                    match._replace(estimate=match.estimate._replace(pose=pose)), plate, index.chart
                )

    @cached_property
    def _lenses(self) -> list[Lens]:
        if not isinstance(limits_deg := self.fov_deg, tuple):
            return [self._lens]
        width_px, height_px = map(int, self._lens[:2])
        fields_deg = sorted(
            _fields_deg(*limits_deg), key=lambda f: abs(math.log(f / _COMMONEST_DEG))
        )
        return [Lens.pinhole(width_px, height_px, each) for each in fields_deg]

    def _index_of(self, lens: Lens) -> Index:
        return load_index(Scale.of(lens), self.deep if lens.fov_deg < _DEEP_BELOW_DEG else None)

    @staticmethod
    def _shaped(lens: Lens, plate: Plate) -> Lens:
        """As tall as the image is in square pixels."""
        return lens._replace(height_px=lens.height_px * math.exp(plate.log_aspect))


def _fields_deg(least_deg: float, most_deg: float) -> Iterator[float]:
    tangent = math.tan(math.radians(least_deg) / 2)
    while (fov_deg := math.degrees(2 * math.atan(tangent))) < most_deg * 1.03:
        yield fov_deg
        tangent *= _FOCAL_STEP
