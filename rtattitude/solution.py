"""What a solver says about a frame."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from rtattitude.arrays import Floats
from rtattitude.detection.stars import FLUX, X, Y
from rtattitude.errors import InputError
from rtattitude.sky.catalogue import directions
from rtattitude.solving.workings import Workings
from rtattitude.starid import photometry
from rtattitude.starid.pose import PAIR_STAR, PAIR_X, PAIR_Y
from rtattitude.starid.view import predict_pixels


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
    principal_point_px: tuple[float, float] | None = None  # where the lens's axis meets the image
    pixel_aspect: float | None = None  # a pixel's height on the sky, over its width
    _workings: Workings | None = field(default=None, repr=False, compare=False)
    _unsolved: Floats | None = field(default=None, repr=False, compare=False)  # a centroid table

    def __bool__(self) -> bool:
        return self.solved

    @cached_property
    def zero_point_mag(self) -> float | None:
        """The G magnitude of a star with a flux of 1."""
        work = self._workings
        return photometry.zero_point_mag(work.match.pairs, work.stars, work.chart) if work else None

    @cached_property
    def stars(self) -> MatchedStars | None:
        if (work := self._workings) is None:
            return None
        pairs, predicted, zero_point = (
            work.match.pairs,
            work.match.pairs.copy(),
            self.zero_point_mag,
        )
        predict_pixels(predicted, work.match.estimate.pose)
        x_px, y_px, flux = work.matched[:, [X, Y, FLUX]].T.copy()
        predicted_px = work.warp.raw(predicted[:, PAIR_X : PAIR_Y + 1], flux)
        ra_deg, dec_deg = _angles_deg(work.chart.stars[pairs[:, PAIR_STAR].astype(np.int64), :3])
        return MatchedStars(
            x_px=x_px,
            y_px=y_px,
            residual_x_px=x_px - predicted_px[:, X],
            residual_y_px=y_px - predicted_px[:, Y],
            ra_deg=ra_deg,
            dec_deg=dec_deg,
            catalogue_mag=photometry.catalogue_magnitudes(pairs, work.chart),
            measured_mag=flux * np.nan
            if zero_point is None
            else photometry.magnitudes(flux, zero_point),
        )

    def pixel_to_sky(self, x_px: ArrayLike, y_px: ArrayLike) -> tuple[Floats, Floats]:
        """The catalogue's RA and Dec, in degrees, of what is seen at these pixels."""
        places_px, shape = _as_rows(x_px, y_px)
        ra_deg, dec_deg = _angles_deg(self._solved().directions_at(places_px))
        return ra_deg.reshape(shape)[()], dec_deg.reshape(shape)[()]

    def sky_to_pixel(self, ra_deg: ArrayLike, dec_deg: ArrayLike) -> tuple[Floats, Floats]:
        """`pixel_to_sky` undone. It is NaN behind the camera, or far outside a distorted image."""
        angles_deg, shape = _as_rows(ra_deg, dec_deg)
        x_px, y_px = self._solved().places_of(directions(*np.radians(angles_deg.T))).T
        return x_px.reshape(shape)[()], y_px.reshape(shape)[()]

    def _solved(self) -> Workings:
        if self._workings is None:
            raise InputError(f"there is no solution to map by: {self.reason}")
        return self._workings


def solved(work: Workings) -> Solution:
    match, distortion, plate = work.match, work.warp.distortion, work.warp.plate
    q, (ra_deg, dec_deg, roll_deg), sigma_arcsec, rms_arcsec = match.summary
    lens = match.estimate.pose.lens
    centre_px = (lens.width_px - 1) / 2, (lens.height_px - 1) / 2
    return Solution(
        solved=True,
        q=q,
        ra_deg=ra_deg,
        dec_deg=dec_deg,
        roll_deg=roll_deg,
        fov_deg=lens.fov_deg,
        k1=lens.k1 - plate.radial_1 if plate else lens.k1,
        mirrored=lens.mirrored,
        matched=len(match.pairs),
        rms_arcsec=rms_arcsec,
        sigma_arcsec=sigma_arcsec,
        false_match_probability=math.exp(-match.log_odds),
        principal_point_px=distortion.principal_px if distortion else centre_px,
        pixel_aspect=1.0 + distortion.terms.get("aspect", 0.0) if distortion else 1.0,
        _workings=work,
    )


def _as_rows(first: ArrayLike, second: ArrayLike) -> tuple[Floats, tuple[int, ...]]:
    try:
        both = np.stack(np.broadcast_arrays(first, second), axis=-1).astype(np.float64)
    except (TypeError, ValueError):
        raise InputError("give two numbers, or two arrays of numbers of one shape") from None
    return np.ascontiguousarray(both.reshape(-1, 2)), both.shape[:-1]


def _angles_deg(vectors: Floats) -> tuple[Floats, Floats]:
    x, y, z = vectors.T
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))
