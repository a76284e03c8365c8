"""The attitude of a single frame."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from numbers import Integral

from numpy.typing import ArrayLike

from rtattitude.arrays import Floats
from rtattitude.errors import InputError
from rtattitude.files.index_cache import load_index
from rtattitude.finding.finder import Finder
from rtattitude.finding.pixels import as_pixels
from rtattitude.finding.stars import Stars, as_table
from rtattitude.geometry import quaternion
from rtattitude.geometry.camera import DEFAULT_MOUNT, FOV_LIMITS_DEG, Lens, focal_sigma
from rtattitude.geometry.vector import ARCSEC
from rtattitude.identify.blind import why_unsolved
from rtattitude.identify.chart import Scale
from rtattitude.identify.match import MOST_STARS, Match, identify_blind
from rtattitude.identify.single_frame import single_frame
from rtattitude.sky.astrometry import CATALOGUE_SKY, Sky, pointing
from rtattitude.sky.observer import EARLIEST_NS, LATEST_NS, geocentric_sky

_Q_CAMERA_FROM_BODY = (-DEFAULT_MOUNT[0], -DEFAULT_MOUNT[1], -DEFAULT_MOUNT[2], DEFAULT_MOUNT[3])


@dataclass(frozen=True, kw_only=True)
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

    def __bool__(self) -> bool:
        return self.solved


class Solver:
    """Solves frames of one camera with no knowledge of where it points.

    `fov_deg` is across the full width. `fov_error_deg` says how well it is known: by default 2 %.
    The first solver for a field builds its star index, which takes a few seconds, and caches it.
    """

    def __init__(
        self, width_px: int, height_px: int, fov_deg: float, fov_error_deg: float | None = None
    ) -> None:
        for name, size in (("width_px", width_px), ("height_px", height_px)):
            if not (isinstance(size, Integral) and size >= 16):
                raise InputError(f"{name} must be a whole number, 16 or more; got {size!r}")
        least, most = FOV_LIMITS_DEG
        if not least <= fov_deg <= most:
            raise InputError(f"the field must be {least:g}° to {most:g}° wide; got {fov_deg:g}°")
        if fov_error_deg is not None and not 0 <= fov_error_deg <= fov_deg / 4:
            raise InputError(
                f"the field's error must be from 0 to a quarter of it; got {fov_error_deg:g}°"
            )
        self._lens = Lens.pinhole(width_px, height_px, fov_deg)
        self._focal_sigma = focal_sigma(fov_deg, fov_error_deg)
        self._index = load_index(Scale.of(self._lens))

    def solve(self, stars: Stars | ArrayLike, time: datetime | None = None) -> Solution:
        """Solve a list of stars or an image.

        With the `time` of the exposure (UTC if it has no zone), proper motion and annual
        aberration are allowed for. Without it, stars are taken where they were in 2016.
        """
        table = as_table(stars) if isinstance(stars, Stars) else self._find(stars)
        sky = CATALOGUE_SKY if time is None else geocentric_sky(_unix_ns(time))
        match = identify_blind(table, self._index, sky, self._lens, self._focal_sigma)
        if match is None:
            return Solution(solved=False, reason=why_unsolved(len(table), self._lens))
        return _solution(match, sky)

    def _find(self, image: ArrayLike) -> Floats:
        pixels, lens = as_pixels(image), self._lens
        if (pixels.width, pixels.height) != (lens.width_px, lens.height_px):
            raise InputError(
                f"the image is {pixels.width} × {pixels.height} px, "
                f"but this solver is for {lens.width_px:.0f} × {lens.height_px:.0f}"
            )
        return Finder(MOST_STARS).search_frame(pixels)


def _unix_ns(time: datetime) -> int:
    t_ns = round((time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp() * 1e9)
    if not EARLIEST_NS <= t_ns < LATEST_NS:
        raise InputError(f"the time must be between 1900 and 2100; got {time.isoformat()}")
    return t_ns


def _solution(match: Match, sky: Sky) -> Solution:
    frame, lens = single_frame(match), match.belief.pose.lens
    q = quaternion.multiply(frame.q_icrs_from_camera, _Q_CAMERA_FROM_BODY)
    where = pointing(sky, q)
    about_x, about_y, about_z = (sigma / ARCSEC for sigma in frame.sigma_rad)
    return Solution(
        solved=True,
        q=q,
        ra_deg=where.ra_deg,
        dec_deg=where.dec_deg,
        roll_deg=where.roll_deg,
        fov_deg=lens.fov_deg,
        k1=lens.k1,
        mirrored=lens.mirrored,
        matched=len(match.pairs),
        rms_arcsec=frame.rms_rad / ARCSEC,
        sigma_arcsec=(about_z, about_x, about_y),  # the camera's axes, at the default mount
        false_match_probability=math.exp(-match.log_odds),
    )
