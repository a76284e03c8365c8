"""The attitude of a single frame."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime
from numbers import Integral, Real

from numpy.typing import ArrayLike

from rtattitude.arrays import Floats
from rtattitude.detection.diagnosis import diagnose
from rtattitude.detection.finder import Finder
from rtattitude.detection.pixels import Pixels, as_pixels
from rtattitude.detection.stars import Stars, as_table
from rtattitude.detection.streaks.smear import Smear
from rtattitude.errors import InputError
from rtattitude.formats.stored.index_cache import load_index
from rtattitude.geometry.camera import FOV_LIMITS_DEG, Lens, focal_sigma
from rtattitude.sky.astrometry import CATALOGUE_SKY, Sky
from rtattitude.sky.observer import EARLIEST_NS, LATEST_NS, geocentric_sky
from rtattitude.solution import Solution, Workings, solved
from rtattitude.starid.chart import Scale
from rtattitude.starid.lost_in_space.blind import LEAST_STARS
from rtattitude.starid.match import MOST_STARS, Index, identify_blind, identify_direct
from rtattitude.starid.pose import widened
from rtattitude.starid.reasons import why_misplaced, why_unsolved
from rtattitude.starid.view import bright_places_px

# A quick look at an image measures its brightest stars. Unless it names enough, another digs deep.
_FIRST_STARS, _ENOUGH_STARS, _DEEP_STARS = 50, 25, 300

# With no field given, these are tried: 12 % apart, the commonest first.
_SEARCHED_FOVS_DEG = sorted((1.8 * 1.12**k for k in range(33)), key=lambda f: abs(math.log(f / 16)))
_SEARCH_FOCAL_SIGMA = 0.045

_TRACKED_STARS, _LEAST_TRACKED_STARS = 20, 6
_TRACKING_RADIUS_PX = 6


class Solver:
    """Solves frames of one camera with no knowledge of where it points.

    `fov_deg` is across the full width. `fov_error_deg` says how well it is known: by default 2 %.
    With no `fov_deg`, fields from 1.8° to 68° are searched. The first solver for a field builds its
    star index, which takes a second or two, and caches it.
    """

    def __init__(
        self,
        width_px: int,
        height_px: int,
        fov_deg: float | None = None,
        fov_error_deg: float | None = None,
    ) -> None:
        for name, size in (("width_px", width_px), ("height_px", height_px)):
            if not (isinstance(size, Integral) and size >= 16):
                raise InputError(f"{name} must be a whole number, 16 or more; got {size!r}")
        for name, angle in (("fov_deg", fov_deg), ("fov_error_deg", fov_error_deg)):
            if not isinstance(angle, Real | None):
                raise InputError(f"{name} must be a number; got {angle!r}")
        self._size, self._fov_deg = (int(width_px), int(height_px)), fov_deg
        self._known: tuple[Lens, float, Index] | None = None
        if fov_deg is None:
            if fov_error_deg is not None:
                raise InputError("the field's error needs a field to go with it")
            return
        least, most = FOV_LIMITS_DEG
        if not least <= fov_deg <= most:
            raise InputError(f"the field must be {least:g}° to {most:g}° wide; got {fov_deg:g}°")
        if fov_error_deg is not None and not 0 <= fov_error_deg <= fov_deg / 4:
            raise InputError(
                f"the field's error must be 0 to a quarter of it; got {fov_error_deg:g}°"
            )
        lens = Lens.pinhole(width_px, height_px, fov_deg)
        self._known = lens, focal_sigma(fov_deg, fov_error_deg), load_index(Scale.of(lens))

    def solve(
        self,
        stars: Stars | ArrayLike,
        time: datetime | None = None,
        *,
        near: Solution | None = None,
        thorough: bool = False,
    ) -> Solution:
        """Solve a list of stars or an image.

        With the `time` of the exposure (UTC if it has no zone), proper motion and annual
        aberration are allowed for. Without it, stars are taken where they were in 2016.

        `near` is the solution of this camera's last image. If the stars are still within a few
        pixels, only windows round them are searched, which is several times faster.

        An image gets a quick look first, and a full search only if that names few stars. With
        `thorough` it always gets the full one: more stars, better placed, in a few times as long.
        """
        sky = CATALOGUE_SKY if time is None else geocentric_sky(_unix_ns(time))
        if isinstance(stars, Stars):
            table = as_table(stars)
            if reason := why_misplaced(table, *map(float, self._size)):
                return _unsolved(table, reason)
            found = self._solve_blind(table, None, sky)
            return found or _unsolved(table, why_unsolved(len(table), self._fov_deg))
        if not isinstance(near, Solution | None):
            raise InputError(f"near must be an earlier Solution; got {type(near).__name__}")
        pixels = as_pixels(stars)
        if (pixels.width, pixels.height) != self._size:
            raise InputError(
                f"the image is {pixels.width} × {pixels.height} px, "
                f"but this solver is for {self._size[0]} × {self._size[1]}"
            )
        return (near and _track(pixels, near, sky)) or self._solve_image(pixels, sky, thorough)

    def _solve_image(self, pixels: Pixels, sky: Sky, thorough: bool) -> Solution:
        finder, found = Finder(_FIRST_STARS), None
        if not thorough:
            found = self._solve_blind(finder.search_frame(pixels, coarse=True), finder, sky)
        if found and found.matched >= _ENOUGH_STARS and not finder.saw_trails:
            return found
        finder = Finder(_DEEP_STARS)
        table = finder.search_frame(pixels)
        found = self._solve_blind(table, finder, sky) or found
        if found and not finder.saw_trails:
            return found
        frame = diagnose(pixels)
        if frame.trail_px:
            streaks = Finder(MOST_STARS).search_frame(pixels, smear=Smear.uniform(*frame.trail_px))
            found = self._solve_blind(streaks, None, sky) or found
        return found or _unsolved(table, why_unsolved(len(table), self._fov_deg, frame))

    def _solve_blind(self, table: Floats, finder: Finder | None, sky: Sky) -> Solution | None:
        if len(table) < LEAST_STARS:
            return None
        guesses = 1 if self._known else len(_SEARCHED_FOVS_DEG)
        for lens, sigma, index in (self._known,) if self._known else self._every_field():
            if match := identify_blind(table, index, sky, lens, sigma, guesses):
                return solved(table, finder, match, index.chart, sky)
        return None

    def _every_field(self) -> Iterator[tuple[Lens, float, Index]]:
        for fov_deg in _SEARCHED_FOVS_DEG:
            lens = Lens.pinhole(*self._size, fov_deg)
            yield lens, _SEARCH_FOCAL_SIGMA, load_index(Scale.of(lens))


def _track(pixels: Pixels, near: Solution, sky: Sky) -> Solution | None:
    work = near._workings
    if work is None or work.finder is None or work.match is None or work.chart is None:
        return None
    prior = widened(work.match.estimate, _TRACKING_RADIUS_PX / 3)
    centres_px = bright_places_px(work.chart, sky, prior.pose, _TRACKED_STARS)
    table = work.finder.search_windows(pixels, centres_px, _TRACKING_RADIUS_PX)
    if table is None or 2 * len(table) < min(len(centres_px), near.matched):
        return None
    searched_px2 = len(centres_px) * (2.0 * _TRACKING_RADIUS_PX + 1) ** 2
    match = identify_direct(table, searched_px2, work.chart, sky, prior)
    if match is None or len(match.pairs) < max(_LEAST_TRACKED_STARS, len(table) / 2):
        return None
    return solved(table, work.finder, match, work.chart, sky)


def _unsolved(table: Floats, reason: str) -> Solution:
    return Solution(solved=False, reason=reason, _workings=Workings(table))


def _unix_ns(time: datetime) -> int:
    if not isinstance(time, datetime):
        raise InputError(f"time must be a datetime; got {time!r}")
    t_ns = round((time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp() * 1e9)
    if not EARLIEST_NS <= t_ns < LATEST_NS:
        raise InputError(f"the time must be between 1900 and 2100; got {time.isoformat()}")
    return t_ns
