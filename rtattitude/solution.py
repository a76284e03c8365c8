"""What a solver says about a frame."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.detection.finder import Finder
from rtattitude.detection.stars import FLUX, X, Y
from rtattitude.sky.astrometry import Sky
from rtattitude.starid import photometry
from rtattitude.starid.chart import Chart
from rtattitude.starid.match import MOST_STARS, Match
from rtattitude.starid.pose import PAIR_DETECTION, PAIR_STAR, PAIR_X, PAIR_Y
from rtattitude.starid.view import predict_pixels, stars_in_view


@dataclass(frozen=True)
class MatchedStars:
    """The stars behind a solution, brightest first."""

    x_px: Floats
    y_px: Floats
    residual_x_px: Floats  # measured less predicted
    residual_y_px: Floats
    ra_deg: Floats  # in the catalogue, at 2016.0
    dec_deg: Floats
    catalogue_mag: Floats  # Gaia's G
    measured_mag: Floats


class Workings(NamedTuple):
    """How a solution was reached. It is private, and serves plots and tracking."""

    stars: Floats  # a centroid table
    finder: Finder | None = None
    match: Match | None = None
    chart: Chart | None = None
    sky: Sky | None = None

    def unmatched_px(self) -> Floats:
        if self.match is None:
            return self.stars[:MOST_STARS, X : Y + 1]
        used = self.match.pairs[:, PAIR_DETECTION].astype(np.int64)
        return np.delete(self.stars[:MOST_STARS], used, axis=0)[:, X : Y + 1]

    def missed_px(self) -> Floats:
        """Catalogue stars that were not matched, though brighter than most that were."""
        if self.match is None or self.chart is None or self.sky is None:
            return np.empty((0, 2))
        found = self.match.pairs[:, PAIR_STAR]
        view = stars_in_view(self.chart, self.sky, self.match.estimate.pose, 0.0, 4 * len(found))
        missed = (view[:, PAIR_STAR] < np.percentile(found, 75)) & ~np.isin(
            view[:, PAIR_STAR], found
        )
        return view[missed, PAIR_X : PAIR_Y + 1]


@dataclass(kw_only=True)
class Solution:
    """A frame's attitude at the default mount, or the `reason` why it has none."""

    solved: bool
    reason: str | None = None
    q: tuple[float, float, float, float] | None = None  # body to ICRS, [x, y, z, w]
    ra_deg: float | None = None  # the catalogue position seen at the image's centre
    dec_deg: float | None = None
    roll_deg: float | None = None
    fov_deg: float | None = None  # across the full width, as a pinhole
    k1: float | None = None  # scales a pinhole offset r by 1 + k1 (r / (width / 2))²
    mirrored: bool | None = None
    matched: int = 0
    rms_arcsec: float | None = None  # of the stars' distances from their catalogue places
    sigma_arcsec: tuple[float, float, float] | None = None  # about body X (roll), Y and Z
    false_match_probability: float | None = None  # an upper bound
    _workings: Workings | None = field(default=None, repr=False, compare=False)

    def __bool__(self) -> bool:
        return self.solved

    @cached_property
    def zero_point_mag(self) -> float | None:
        """The G magnitude of a star with a flux of 1."""
        work = self._workings
        if work is None or work.match is None or work.chart is None:
            return None
        return photometry.zero_point_mag(work.match.pairs, work.stars, work.chart)

    @cached_property
    def stars(self) -> MatchedStars | None:
        work, zero_point = self._workings, self.zero_point_mag
        if work is None or work.match is None or work.chart is None:
            return None
        pairs, predicted = work.match.pairs, work.match.pairs.copy()
        predict_pixels(predicted, work.match.estimate.pose)
        x, y, z = work.chart.stars[pairs[:, PAIR_STAR].astype(np.int64), :3].T
        flux = work.stars[pairs[:, PAIR_DETECTION].astype(np.int64), FLUX]
        return MatchedStars(
            x_px=pairs[:, PAIR_X].copy(),
            y_px=pairs[:, PAIR_Y].copy(),
            residual_x_px=pairs[:, PAIR_X] - predicted[:, PAIR_X],
            residual_y_px=pairs[:, PAIR_Y] - predicted[:, PAIR_Y],
            ra_deg=np.degrees(np.arctan2(y, x)) % 360,
            dec_deg=np.degrees(np.arcsin(z)),
            catalogue_mag=photometry.catalogue_magnitudes(pairs, work.chart),
            measured_mag=flux * np.nan
            if zero_point is None
            else photometry.magnitudes(flux, zero_point),
        )


def solved(stars: Floats, finder: Finder | None, match: Match, chart: Chart, sky: Sky) -> Solution:
    q, (ra_deg, dec_deg, roll_deg), sigma_arcsec, rms_arcsec = match.summary
    lens = match.estimate.pose.lens
    return Solution(
        solved=True,
        q=q,
        ra_deg=ra_deg,
        dec_deg=dec_deg,
        roll_deg=roll_deg,
        fov_deg=lens.fov_deg,
        k1=lens.k1,
        mirrored=lens.mirrored,
        matched=len(match.pairs),
        rms_arcsec=rms_arcsec,
        sigma_arcsec=sigma_arcsec,
        false_match_probability=math.exp(-match.log_odds),
        _workings=Workings(stars, finder, match, chart, sky),
    )
