"""The attitude of a single frame."""

import math
import os
from collections.abc import Sequence
from datetime import UTC, datetime
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from numpy.typing import ArrayLike

from rtattitude.arrays import Floats
from rtattitude.detection.diagnosis import Diagnosis, diagnose
from rtattitude.detection.finder import Finder
from rtattitude.detection.pixels import Pixels, as_pixels
from rtattitude.detection.stars import Stars, as_table
from rtattitude.detection.streaks.smear import Smear
from rtattitude.errors import InputError
from rtattitude.geometry.camera import FOV_LIMITS_DEG, WIDEST_IMAGE_DEG, Lens, focal_sigma
from rtattitude.sky.astrometry import CATALOGUE_SKY, Sky
from rtattitude.sky.constants import EARLIEST_NS, LATEST_NS
from rtattitude.sky.observer import geocentric_sky
from rtattitude.solution import Solution, solved
from rtattitude.solving.searches import Found, Searches
from rtattitude.solving.workings import Warp, Workings
from rtattitude.starid.lost_in_space.blind import WHOLE_SKY, Cap
from rtattitude.starid.match import GATE_SLACK_PX, MOST_STARS, expected, identify_direct
from rtattitude.starid.plate import PLAIN, Plate, fit_plate
from rtattitude.starid.reasons import NARROWEST_DEG, why_misplaced, why_unsolved
from rtattitude.threads import threads_for

if TYPE_CHECKING:
    from rtattitude.formats.stored.deep_catalogue import DeepCatalogue
    from rtattitude.solving.calibrated import CalibratedCamera

FileName = str | os.PathLike[str]

# A quick look at an image measures its brightest stars. Unless it names enough, another digs deep.
_FIRST_STARS, _ENOUGH_STARS, _DEEP_STARS = 50, 25, 300
# Unless it is to be thorough, a smaller misfit of the lens only widens the sigmas.
_GROSS_MISFIT_PX = 0.2
_POOR_SCATTER = 1e-3  # of the width
_TRACKED_STARS, _LEAST_TRACKED_STARS = 20, 6
_TRACKING_RADIUS_PX = 6
_USUAL_RADIUS_DEG, _LEAST_RADIUS_DEG = 2.0, 0.05


class _Circumstances(NamedTuple):
    """What goes with one image or list."""

    sky: Sky
    cap: Cap
    is_thorough: bool
    warp: Warp  # by the camera's calibration


_QUICK, _THOROUGH = (
    _Circumstances(CATALOGUE_SKY, WHOLE_SKY, each, Warp()) for each in (False, True)
)


class Solver:
    """Solves frames of one camera with no knowledge of where it points.

    `fov_deg` is across the full width. `fov_error_deg` says how well it is known: by default 2 %.
    With no `fov_deg`, fields from 1.8° to 120° are searched. The first solver for a field builds
    its star index, which takes a second or two, and caches it.

    `pixel_aspect` is a pixel's height over its width. `catalogue` is a file of fainter stars, or a
    folder of astrometry.net's indexes, for fields down to 0.5°. An image of 3 megapixels or more is
    searched on `threads`: by default the cores, up to four.
    """

    def __init__(
        self,
        width_px: int,
        height_px: int,
        fov_deg: float | None = None,
        fov_error_deg: float | None = None,
        *,
        pixel_aspect: float = 1.0,
        catalogue: FileName | None = None,
        threads: int | None = None,
    ) -> None:
        for name, size in (("width_px", width_px), ("height_px", height_px)):
            if not (isinstance(size, Integral) and size >= 16):
                raise InputError(f"{name} must be a whole number, 16 or more; got {size!r}")
        if not (isinstance(pixel_aspect, Real) and 0.2 <= pixel_aspect <= 5):
            raise InputError(f"pixel_aspect must be from 0.2 to 5; got {pixel_aspect!r}")
        _check_field(fov_deg, fov_error_deg)
        self._size: tuple[int, int] = int(width_px), int(height_px)
        self._threads: int = threads_for(threads)
        self._camera: CalibratedCamera | None = None
        self._searches: Searches = Searches(
            Lens.pinhole(width_px, height_px, fov_deg or NARROWEST_DEG),
            focal_sigma(fov_deg, fov_error_deg) if fov_deg else None,
            Plate(log_aspect=math.log(pixel_aspect)),
            _deep_catalogue(catalogue, fov_deg),
        )

    @classmethod
    def from_config(
        cls,
        config: FileName,
        camera: str | None = None,
        *,
        catalogue: FileName | None = None,
        threads: int | None = None,
    ) -> "Solver":
        """For a camera of that config, with its calibrated lens, dark, flat and bad pixels."""
        from rtattitude.config.settings import load_config
        from rtattitude.solving.calibrated import CalibratedCamera

        own = CalibratedCamera(load_config(os.fspath(config)), camera)
        given = own.settings
        solver = cls(given.width_px, given.height_px, threads=threads)
        sigma, deep = (
            focal_sigma(given.fov_deg, given.fov_error_deg),
            _deep_catalogue(catalogue, given.fov_deg),
        )
        solver._camera, solver._searches = own, Searches(own.lens, sigma, PLAIN, deep)
        return solver

    def solve(
        self,
        stars: Stars | ArrayLike,
        time: datetime | None = None,
        *,
        near: Solution | Sequence[float] | None = None,
        thorough: bool = False,
        exposure_s: float | None = None,
        temperature_c: float | None = None,
    ) -> Solution:
        """Solve a list of stars or an image.

        With the `time` of the exposure (UTC if it has no zone), proper motion and annual
        aberration are allowed for. Without it, stars are taken where they were in 2016.

        `near` may be the solution of this camera's last image. If the stars are still within a few
        pixels, only windows round them are searched, which is several times faster. Or it is a
        hint, in degrees: RA, Dec and perhaps a radius. Then fewer stars are enough.

        An image gets a quick look first, and a full search only if that names few stars. With
        `thorough` it always gets the full one: more stars, better placed, in a few times as long.

        The last two are for a config's dark frame and lens.
        """
        given, last = _THOROUGH if thorough else _QUICK, None
        if time is not None:
            given = given._replace(sky=geocentric_sky(_unix_ns(time)))
        if isinstance(near, Solution):
            last = near
        elif near is not None:
            given = given._replace(cap=cap_of(near))
        if self._camera:
            warmth_c = math.nan if temperature_c is None else temperature_c
            given = given._replace(warp=Warp(self._camera.distortion, warmth_c))
        if isinstance(stars, Stars):
            return self._solve_list(as_table(stars), given)
        pixels = as_pixels(stars)
        if (pixels.width, pixels.height) != self._size:
            raise InputError(
                f"the image is {pixels.width} × {pixels.height} px, "
                f"but this solver is for {self._size[0]} × {self._size[1]}"
            )
        if self._camera:
            pixels = self._camera.pixels_of(stars, exposure_s, temperature_c)
        return (last and _track(pixels, last, given.sky)) or self._solve_image(pixels, given)

    def _solve_list(self, table: Floats, given: _Circumstances) -> Solution:
        if reason := why_misplaced(table, *self._size):
            return Solution(solved=False, reason=reason, _unsolved=table)
        found = self._solve_usual(table, None, given)
        if not found and given.is_thorough:
            found = self._solve_unusual(table, None, given)
        return found or self._unsolved(table)

    def _solve_image(self, pixels: Pixels, given: _Circumstances) -> Solution:
        quick = self._new_finder(_FIRST_STARS)

        def by_quick_look() -> Solution | None:
            return self._solve_usual(quick.search_frame(pixels, coarse=True), quick, given)

        found = None if given.is_thorough else by_quick_look()
        if found and found.matched >= _ENOUGH_STARS and not quick.saw_trails:
            return found
        finder = self._new_finder(_DEEP_STARS)
        table = finder.search_frame(pixels)
        found = self._solve_usual(table, finder, given) or found
        if given.is_thorough and not found:  # foliage gives the full search more to mistake
            found = by_quick_look()
        if found and not finder.saw_trails:
            return found
        frame = diagnose(pixels)
        if frame.trail_px:
            streaks = self._new_finder(MOST_STARS).search_frame(
                pixels, smear=Smear.uniform(*frame.trail_px)
            )
            found = self._solve_usual(streaks, None, given) or found
        return found or self._solve_unusual(table, finder, given) or self._unsolved(table, frame)

    def _new_finder(self, most_stars: int) -> Finder:
        finder = self._camera.new_finder(most_stars) if self._camera else Finder(most_stars)
        finder.threads = self._threads
        return finder

    def _solve_usual(
        self, table: Floats, finder: Finder | None, given: _Circumstances
    ) -> Solution | None:
        if not (found := self._searches.usual(given.warp.ideal(table), given.sky, given.cap)):
            return None
        work = self._fitted(table, finder, found, given)
        return solved(work) if _is_sound(work) else self._solve_unusual(table, finder, given, work)

    def _solve_unusual(
        self,
        table: Floats,
        finder: Finder | None,
        given: _Circumstances,
        best: Workings | None = None,
    ) -> Solution | None:
        """A very odd lens may match loosely as a plain one, with many of its stars misnamed."""
        searches = self._searches.about(best.match.estimate.pose.lens) if best else self._searches
        for found in () if given.warp.distortion else searches.unusual(table, given.sky):
            work = self._fitted(table, finder, found, given)
            best = work if best is None or _worth(work) > _worth(best) else best
            if _is_sound(best):
                break
        return best and solved(best)

    def _fitted(
        self, table: Floats, finder: Finder | None, found: Found, given: _Circumstances
    ) -> Workings:
        (match, guessed, chart), warp = found, given.warp
        least_px = 0.0 if given.is_thorough else _GROSS_MISFIT_PX
        is_odd = (
            guessed != PLAIN
            or match.misfit_px > least_px
            or match.scatter_px > 2 * _GROSS_MISFIT_PX
        )
        if (
            is_odd
            and not warp.distortion
            and (better := fit_plate(table, match, guessed, self._searches.known, chart, given.sky))
        ):
            match, plate = better
            warp = Warp(plate.distortion(match.estimate.pose.lens), plate=plate)
        return Workings(table, finder, match, chart, given.sky, warp)

    def _unsolved(self, table: Floats, frame: Diagnosis | None = None) -> Solution:
        reason = why_unsolved(len(table), self._searches.fov_deg, frame, bool(self._searches.deep))
        return Solution(solved=False, reason=reason, _unsolved=table)


def _is_sound(work: Workings) -> bool:
    return work.match.scatter_px < _POOR_SCATTER * work.match.estimate.pose.lens.width_px


def _worth(work: Workings) -> float:
    """The logarithm of how much closer its stars lie than chance would put them."""
    match, lens = work.match, work.match.estimate.pose.lens
    area_px2 = 2 * math.pi * math.e * (match.scatter_px**2 + GATE_SLACK_PX**2)
    return len(match.pairs) * math.log(lens.width_px * lens.height_px / len(work.stars) / area_px2)


def cap_of(near: Sequence[float]) -> Cap:
    try:
        ra_deg, dec_deg, *more = map(float, () if isinstance(near, str | bytes) else near)
        (radius_deg,) = more or [_USUAL_RADIUS_DEG]
    except (TypeError, ValueError):
        raise InputError(
            f"near must be an earlier Solution, or RA, Dec and perhaps a radius; got {near!r:.80}"
        ) from None
    if not (abs(ra_deg) <= 360 and abs(dec_deg) <= 90 and 0 < radius_deg < math.inf):
        raise InputError(
            f"near is in degrees: RA to 360, Dec to ±90, and a radius above 0; got {near!r:.80}"
        )
    return Cap.of(*map(math.radians, (ra_deg, dec_deg, max(radius_deg, _LEAST_RADIUS_DEG))))


def _check_field(fov_deg: float | None, error_deg: float | None) -> None:
    for name, angle in (("fov_deg", fov_deg), ("fov_error_deg", error_deg)):
        if not isinstance(angle, Real | None):
            raise InputError(f"{name} must be a number; got {angle!r}")
    if fov_deg is None:
        if error_deg is not None:
            raise InputError("the field's error needs a field to go with it")
        return
    least, most = FOV_LIMITS_DEG[0], WIDEST_IMAGE_DEG
    if not least <= fov_deg <= most:
        raise InputError(f"the field must be {least:g}° to {most:g}° wide; got {fov_deg:g}°")
    if error_deg is not None and not 0 <= error_deg <= fov_deg / 4:
        raise InputError(f"the field's error must be 0 to a quarter of it; got {error_deg:g}°")


def _deep_catalogue(given: FileName | None, fov_deg: float | None) -> "DeepCatalogue | None":
    """An installed one is taken only for a field that is known to need it."""
    if given is None and (fov_deg is None or fov_deg >= NARROWEST_DEG):
        return None
    from rtattitude.formats.stored.deep_catalogue import DeepCatalogue

    if not isinstance(given, str | os.PathLike | None):
        raise InputError(f"catalogue must be a file or a folder; got {given!r:.80}")
    return DeepCatalogue.installed() if given is None else DeepCatalogue.at(Path(given))


def _track(pixels: Pixels, near: Solution, sky: Sky) -> Solution | None:
    work = near._workings
    if work is None or work.finder is None:
        return None
    prior, places_px = expected(
        work.match.estimate, work.chart, sky, _TRACKING_RADIUS_PX / 3, _TRACKED_STARS
    )
    centres_px = work.warp.raw(places_px)
    table = work.finder.search_windows(pixels, centres_px, _TRACKING_RADIUS_PX)
    if table is None or 2 * len(table) < min(len(centres_px), near.matched):
        return None
    searched_px2 = len(centres_px) * (2.0 * _TRACKING_RADIUS_PX + 1) ** 2
    match = identify_direct(work.warp.ideal(table), searched_px2, work.chart, sky, prior)
    if match is None or len(match.pairs) < max(_LEAST_TRACKED_STARS, len(table) / 2):
        return None
    found = solved(Workings(table, work.finder, match, work.chart, sky, work.warp))
    if work.warp.plate and found.sigma_arcsec and near.sigma_arcsec:  # its errors come along
        roll, first, second = map(max, found.sigma_arcsec, near.sigma_arcsec)
        found.sigma_arcsec = roll, first, second
    return found


def _unix_ns(time: datetime) -> int:
    if not isinstance(time, datetime):
        raise InputError(f"time must be a datetime; got {time!r}")
    t_ns = round((time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp() * 1e9)
    if not EARLIEST_NS <= t_ns < LATEST_NS:
        raise InputError(f"the time must be between 1900 and 2100; got {time.isoformat()}")
    return t_ns
