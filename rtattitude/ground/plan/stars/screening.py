"""Which stars may be guides, and why the others may not (NASA TM-100336, sections IV and V)."""

import math
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.geometry.angles import roll_subtended_deg, wrapped_deg
from rtattitude.geometry.vector import ARCSEC
from rtattitude.ground.plan.almanac import Almanac
from rtattitude.ground.plan.stars.sweep import Sweep

# For fields of 2.2°, the memorandum's ring is 2.44° wide, to allow for misalignment. It turns a
# distance along the ring into a roll at 1° inside the tracker's axis.
RING_SHARE, _INNER_SHARE = 2.44 / 2.2, 2.0 / 2.2
_SAME_STAR_RAD = 30 * ARCSEC  # it allows for proper motion
_UNCHECKED = -2


class Rivalry(NamedTuple):
    """No other star may be this near, unless it is this much fainter."""

    within_deg: float
    within_mag: float


class Rules(NamedTuple):
    magnitudes: tuple[float, float]
    initial_magnitudes: tuple[float, float]  # for a camera that sees the target
    variability_mag: float
    allows_periodic: bool
    place_sigma_rad: float
    spoiler: Rivalry
    operational: Rivalry
    initial: Rivalry
    initial_sideways_deg: float  # for the other cameras, along their ring
    dim: Rivalry
    pair_share: tuple[float, float]  # of the field: how far apart a bright and a dim star may be
    edge_px: float
    most_stars: int
    pointing_sigma_rad: float


class Rejection(IntEnum):
    """In the order in which they are looked for."""

    NONE = 0
    TOO_BRIGHT = 1
    TOO_FAINT = 2
    AVOIDED = 3
    VARIABLE = 4
    POSITION = 5
    SPOILED = 6
    DOUBLE = 7
    NOT_UNIQUE = 8
    EDGE = 9
    UNPAIRED = 10
    SURPLUS = 11


class Verdicts(NamedTuple):
    faults: Array
    rivals: Ints  # the star that spoils each, or that could be taken for it


class Screen:
    """It remembers each star's neighbours, as the targets of a list share many stars."""

    def __init__(self, almanac: Almanac, rules: Rules, avoided: Floats) -> None:
        """`avoided` are the catalogue directions of stars that a flight found poor."""
        self.almanac, self.rules = almanac, rules
        self._faults = np.zeros(len(almanac.magnitude), np.int8)
        self._faults[almanac.place_sigma_rad > rules.place_sigma_rad] = Rejection.POSITION
        is_variable = almanac.variability_mag > rules.variability_mag
        self._faults[is_variable | (almanac.is_periodic & (not rules.allows_periodic))] = (
            Rejection.VARIABLE
        )
        for near in almanac.tree.query_ball_point(avoided, _SAME_STAR_RAD):
            self._faults[near] = Rejection.AVOIDED
        self._rivals: dict[Rivalry, Ints] = {}

    def operational(self, stars: Ints) -> Verdicts:
        """For IDOP, whose search starts where the star should be."""
        return self._unique(stars, self.rules.magnitudes, self.rules.operational)

    def dim(self, stars: Ints) -> Verdicts:
        """For the second star of an OSP-CAL."""
        return self._unique(stars, self.rules.magnitudes, self.rules.dim)

    def initial_on_axis(self, stars: Ints) -> Verdicts:
        return self._unique(stars, self.rules.initial_magnitudes, self.rules.initial)

    def initial(self, stars: Sweep, ring: Sweep) -> Verdicts:
        """For IDIN, with the pointing degrees off. `ring` has all that could stray into view."""
        if stars.guide_camera.is_on_axis:
            return self.initial_on_axis(stars.stars)
        guide_camera, magnitude = stars.guide_camera, self.almanac.magnitude
        nearest_rad = min(guide_camera.off_axis_rad, math.pi - guide_camera.off_axis_rad)
        nearest_rad -= guide_camera.half_field_rad * _INNER_SHARE
        reach_deg = roll_subtended_deg(self.rules.initial_sideways_deg, math.degrees(nearest_rad))
        bearings, ring_bearings = stars.bearings_deg, ring.bearings_deg
        ring_magnitude = magnitude[ring.stars]

        def rivals_of(rows: Ints) -> Ints:
            rivals = np.full(len(rows), -1)
            limits = magnitude[stars.stars[rows]] + self.rules.initial.within_mag
            for k, (row, count) in enumerate(
                zip(rows, np.searchsorted(ring_magnitude, limits), strict=True)
            ):
                is_rival = abs(wrapped_deg(ring_bearings[:count] - bearings[row])) < reach_deg
                is_rival &= ring.stars[:count] != stars.stars[row]
                if is_rival.any():
                    rivals[k] = ring.stars[is_rival.argmax()]
            return rivals

        verdicts = self._sound(stars.stars, self.rules.magnitudes)
        return _with_rivals(verdicts, Rejection.NOT_UNIQUE, rivals_of)

    def explain(self, star: int, fault: Rejection, rival: int) -> str:
        almanac, rules = self.almanac, self.rules
        match fault:
            case Rejection.AVOIDED:
                return "it is in avoid_stars"
            case Rejection.VARIABLE if almanac.variability_mag[star] > rules.variability_mag:
                return f"it varies by {almanac.variability_mag[star]:.2f} mag rms"
            case Rejection.VARIABLE:
                return "it is a periodic variable"
            case Rejection.POSITION:
                return f"its place is uncertain by {almanac.place_sigma_rad[star] / ARCSEC:.2f}″"
            case Rejection.SPOILED | Rejection.NOT_UNIQUE:
                apart_deg = math.degrees(almanac.apart_rad(star, rival))
                apart = f"{apart_deg * 3600:.0f}″" if apart_deg < 0.05 else f"{apart_deg:.2f}°"
                harm = "spoils it" if fault is Rejection.SPOILED else "could be taken for it"
                brightness = f"{almanac.band} = {almanac.magnitude[rival]:.1f}"
                return f"{almanac.name(rival)}, {brightness} and {apart} away, {harm}"
            case Rejection.DOUBLE:
                return "it is a close double"
            case Rejection.EDGE:
                return f"it is within {rules.edge_px:g} px of the edge"
            case Rejection.UNPAIRED:
                return "no star in the field makes a bright and dim pair with it"
            case Rejection.SURPLUS:
                return "there are enough better stars"
        return "it is too bright" if fault is Rejection.TOO_BRIGHT else "it is too faint"

    def _unique(self, stars: Ints, magnitudes: tuple[float, float], rivalry: Rivalry) -> Verdicts:
        verdicts = self._sound(stars, magnitudes)
        return _with_rivals(
            verdicts, Rejection.NOT_UNIQUE, lambda rows: self._near(stars[rows], rivalry)
        )

    def _sound(self, stars: Ints, magnitudes: tuple[float, float]) -> Verdicts:
        faults, magnitude = self._faults[stars], self.almanac.magnitude[stars]
        faults[magnitude < magnitudes[0]] = Rejection.TOO_BRIGHT
        faults[magnitude > magnitudes[1]] = Rejection.TOO_FAINT
        verdicts, spoiler = Verdicts(faults, np.full(len(stars), -1)), self.rules.spoiler
        _with_rivals(verdicts, Rejection.SPOILED, lambda rows: self._near(stars[rows], spoiler))
        # The companion is often missing from Gaia's list, and would be a spoiler.
        is_double = self.almanac.is_double[stars] & (min(spoiler) > 0)
        faults[(faults == Rejection.NONE) & is_double] = Rejection.DOUBLE
        return verdicts

    def _near(self, stars: Ints, rivalry: Rivalry) -> Ints:
        if rivalry not in self._rivals:
            self._rivals[rivalry] = np.full(len(self._faults), _UNCHECKED)
        known = self._rivals[rivalry]
        if len(new := stars[known[stars] == _UNCHECKED]):
            radius_rad = math.radians(rivalry.within_deg)
            known[new] = self.almanac.nearest_rivals(new, radius_rad, rivalry.within_mag)
        return known[stars]


def _with_rivals(
    verdicts: Verdicts, fault: Rejection, rivals_of: Callable[[Ints], Ints]
) -> Verdicts:
    """Only the rows that have passed so far are looked into."""
    rows = np.flatnonzero(verdicts.faults == Rejection.NONE)
    verdicts.rivals[rows] = rivals = rivals_of(rows)
    verdicts.faults[rows[rivals >= 0]] = fault
    return verdicts
