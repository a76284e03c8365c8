"""A target's guide stars at any roll, and the roll with the best (NASA TM-100336, IV, V, VII)."""

import math
from collections.abc import Iterator, Sequence
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.geometry.angles import attitude_of
from rtattitude.ground.plan.stars.screening import RING_SHARE, Rejection, Screen, Verdicts
from rtattitude.ground.plan.stars.sweep import GuideCamera, Sweep

ROLLS_DEG = np.arange(-180.0, 180.0)
# Rolls are compared by about this many of each field's brightest guides.
_COMPARED_PER_FIELD, _MOST_COMPARED = 30, 2_000
_LISTED_FAINT = 20
_DIMMER_MAG = 1.0


class GuideMode(StrEnum):
    IDOP = "idop"
    IDIN = "idin"
    OSP_CAL = "osp-cal"


class PredictedStar(NamedTuple):
    star: int
    x_px: float
    y_px: float
    counts_s: float  # NaN if the camera's response is not known
    fault: Rejection
    rival: int


class Field(NamedTuple):
    guide_camera: GuideCamera
    guides: list[PredictedStar]  # brightest first
    dropped: list[PredictedStar]
    unlisted: int  # how many more are too faint


class RollWindow(NamedTuple):
    """A span of rolls, which may run through 180°, in which the same cameras have guides."""

    from_deg: float
    to_deg: float
    cameras: list[str]


class Survey:
    """All that the cameras could see about one target."""

    def __init__(
        self,
        screen: Screen,
        guide_cameras: Sequence[GuideCamera],
        mode: GuideMode,
        ra_deg: float,
        dec_deg: float,
    ) -> None:
        almanac, axes = screen.almanac, attitude_of(ra_deg, dec_deg, 0.0).as_matrix()
        bands = [
            guide_camera.cosines(
                max(guide_camera.corner_rad, RING_SHARE * guide_camera.half_field_rad)
            )
            for guide_camera in guide_cameras
        ]
        near = almanac.within(axes[:, 0], min(least for least, _ in bands))
        rays, self.rings = almanac.directions.take(near, axis=0) @ axes, []
        for guide_camera, (least, most) in zip(guide_cameras, bands, strict=True):
            rows = np.flatnonzero((rays[:, 0] > least) & (rays[:, 0] < most))
            self.rings.append(
                Ring(screen, Sweep(guide_camera, near[rows], rays.take(rows, axis=0)), mode)
            )

    @cached_property
    def _merits(self) -> Floats:
        return np.array([ring.merits(ROLLS_DEG) for ring in self.rings])

    @property
    def cameras_guided(self) -> Ints:
        """At each of `ROLLS_DEG`. Two make a doublet, and three a triplet."""
        return (self._merits > 0).sum(axis=0)

    @property
    def merits(self) -> Floats:
        """From 0 to 1. One more camera with a guide outweighs all else."""
        cameras = len(self.rings)
        return (self.cameras_guided + self._merits.mean(axis=0) * 0.99) / (cameras + 1)

    def best_roll_deg(self) -> float:
        """Of equals, the nearest to zero."""
        return float(ROLLS_DEG[(self.merits - 1e-9 * abs(ROLLS_DEG)).argmax()])

    def windows(self) -> Iterator[RollWindow]:
        """The doublets and triplets."""
        has = self._merits > 0
        starts = np.flatnonzero((has != np.roll(has, 1, axis=1)).any(axis=0)).tolist() or [0]
        for start, after in zip(starts, [*starts[1:], starts[0]], strict=True):
            names = [self.rings[k].guide_camera.name for k in np.flatnonzero(has[:, start])]
            if len(names) > 1:
                yield RollWindow(float(ROLLS_DEG[start]), float(ROLLS_DEG[after - 1]), names)


class Ring:
    """One camera's share of a survey."""

    def __init__(self, screen: Screen, sweep: Sweep, mode: GuideMode) -> None:
        self.guide_camera, self._sweep, self._mode = sweep.guide_camera, sweep, mode
        self._almanac, self._rules = screen.almanac, screen.rules
        if mode is GuideMode.IDOP:
            self._verdicts = screen.operational(sweep.stars)
        else:
            least, most = self.guide_camera.cosines(RING_SHARE * self.guide_camera.half_field_rad)
            in_ring = np.flatnonzero((sweep.rays[:, 0] > least) & (sweep.rays[:, 0] < most))
            self._verdicts = screen.initial(sweep, sweep.only(in_ring))
        self._usable = np.flatnonzero(self._verdicts.faults == Rejection.NONE)
        if mode is GuideMode.OSP_CAL:
            self._pairs, self._verdicts = self._paired(screen.dim(sweep.stars))

    def merits(self, rolls_deg: Floats) -> Floats:
        """Zero with no guide, and up to 1 for many bright ones well inside the field."""
        if self._mode is GuideMode.OSP_CAL:
            return self._pair_merits(rolls_deg).max(axis=0, initial=0.0)
        guide_camera = self.guide_camera
        sweep_rad = 2 * math.pi * math.sin(guide_camera.off_axis_rad)
        fields = 2 + sweep_rad / (2 * guide_camera.half_field_rad)
        sweep = self._sweep.only(
            self._usable[: min(int(_COMPARED_PER_FIELD * fields), _MOST_COMPARED)]
        )
        safeties = self._safeties(sweep.depths_px(rolls_deg))
        spare_mag = self._rules.magnitudes[1] - self._almanac.magnitude[sweep.stars]
        light = (1 + spare_mag.clip(0.0, 3.0)) @ safeties
        return (safeties.max(axis=0, initial=0.0) + light / (light + 6)) / 2

    def counts(self, rolls_deg: Floats) -> Ints:
        """How many stars could be guides at each roll."""
        usable, edge_px = self._sweep.only(self._usable), self._rules.edge_px
        batches = np.array_split(rolls_deg, -(-len(rolls_deg) // len(ROLLS_DEG)))
        return np.concatenate([(usable.depths_px(each) >= edge_px).sum(0) for each in batches])

    def field(self, roll_deg: float) -> Field:
        guide_camera, rolls = self.guide_camera, np.array([roll_deg])
        places_px = np.hstack(self._sweep.pixels(rolls), dtype=np.float64)
        depths_px = guide_camera.depths_px(*places_px.T)
        faults = self._verdicts.faults.copy()
        faults[(faults == Rejection.NONE) & (depths_px < self._rules.edge_px)] = Rejection.EDGE
        passed = np.flatnonzero(faults == Rejection.NONE)
        guides = passed[: self._rules.most_stars]
        if self._mode is GuideMode.OSP_CAL:
            merits = self._pair_merits(rolls)[:, 0]
            guides = self._pairs[merits.argmax()] if merits.any() else passed[:0]
            faults[np.setdiff1d(passed, self._pairs[merits > 0])] = Rejection.UNPAIRED
        faults[np.setdiff1d(np.flatnonzero(faults == Rejection.NONE), guides)] = Rejection.SURPLUS

        rows = np.flatnonzero(depths_px > 0)
        too_faint = np.flatnonzero(faults[rows] == Rejection.TOO_FAINT)[_LISTED_FAINT:]
        sightings = self._sightings(np.delete(rows, too_faint), places_px, faults)
        chosen = [each for each in sightings if not each.fault]
        return Field(
            guide_camera, chosen, [each for each in sightings if each.fault], len(too_faint)
        )

    def _sightings(self, rows: Ints, places_px: Floats, faults: Array) -> list[PredictedStar]:
        guide_camera, stars, places_px = self.guide_camera, self._sweep.stars[rows], places_px[rows]
        counts_s = np.full(len(rows), np.nan)
        if guide_camera.response:
            radii_px = np.hypot(*self._from_centre(*places_px.T))
            counts_s = guide_camera.response.counts_s(
                self._almanac, stars, guide_camera.lens, radii_px
            )
        if guide_camera.distortion and len(rows):
            places_px = guide_camera.distortion.distorted(places_px, within_px=1e-3)
        columns = stars.tolist(), *places_px.T.tolist(), counts_s.tolist()
        verdicts = map(Rejection, faults[rows].tolist()), self._verdicts.rivals[rows].tolist()
        return list(map(PredictedStar, *columns, *verdicts))

    def _from_centre(self, x_px: Floats, y_px: Floats) -> tuple[Floats, Floats]:
        return x_px - (self.guide_camera.lens.width_px - 1) / 2, y_px - (
            self.guide_camera.lens.height_px - 1
        ) / 2

    def _safeties(self, depths_px: Floats) -> Floats:
        """Zero if it can't be used; 1 if the pointing could be two sigmas off and keep it."""
        guide_camera, rules = self.guide_camera, self._rules
        safe_px = (
            min(2 * rules.pointing_sigma_rad, guide_camera.half_field_rad)
            * guide_camera.lens.focal_px
        )
        return np.where(depths_px >= rules.edge_px, np.minimum(0.2 + depths_px / safe_px, 1.0), 0.0)

    def _paired(self, as_dim: Verdicts) -> tuple[Ints, Verdicts]:
        """Each bright star with each dim one that suits it. A star passes if it can be either."""
        bright, dim = self._usable, np.flatnonzero(as_dim.faults == Rejection.NONE)
        rays, magnitude = self._sweep.rays, self._almanac.magnitude[self._sweep.stars]
        shares = np.arccos((rays[bright] @ rays[dim].T).clip(-1, 1)) / (
            2 * self.guide_camera.half_field_rad
        )
        least, most = self._rules.pair_share
        suits = (shares >= least) & (shares <= most)
        first, second = np.nonzero(suits & (magnitude[dim] > magnitude[bright, None] + _DIMMER_MAG))
        as_dim.faults[bright], as_dim.rivals[bright] = Rejection.NONE, -1
        return np.column_stack([bright[first], dim[second]])[:_MOST_COMPARED], as_dim

    def _pair_merits(self, rolls_deg: Floats) -> Floats:
        """A pair tells most about a tracker if it lies along a diagonal, clear of the centre."""
        places = [self._sweep.only(rows).pixels(rolls_deg) for rows in self._pairs.T]
        safety = np.minimum(
            *(self._safeties(self.guide_camera.depths_px(*each)) for each in places)
        )
        (x, y), (other_x, other_y) = places
        diagonal = abs(np.sin(2 * np.arctan2(y - other_y, x - other_x)))
        radius_px = np.minimum(*(np.hypot(*self._from_centre(*each)) for each in places))
        clear = np.minimum(radius_px / (0.1 * self.guide_camera.lens.width_px), 1.0)
        return (safety > 0) * (safety + 2 * diagonal + clear) / 4
