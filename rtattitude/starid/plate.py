"""Fits a fuller lens to one frame, whose stars have shown that the plain one won't do.

These are a plate solution's usual constants: the principal point, two radial terms, the pixels'
aspect and a skew. A crop moves the first, and a rolling shutter gives the last.
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.compiled import kernel
from rtattitude.detection.stars import SIGMA, X, Y
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.camera import Lens
from rtattitude.geometry.distortion import Distortion
from rtattitude.geometry.vector import ARCSEC, Vector, row, unit, vector_at
from rtattitude.sky.astrometry import Sky
from rtattitude.starid.chart import Chart
from rtattitude.starid.match import MOST_STARS, Match, fitted
from rtattitude.starid.pose import (
    PAIR_DETECTION,
    PAIR_VARIANCE,
    PAIR_X,
    PAIR_Y,
    Pose,
    in_camera,
    pose_prior,
)
from rtattitude.starid.view import depth_for, stars_in_view


class Plate(NamedTuple):
    """The principal point is from the image's centre, in half widths."""

    radial_1: float = 0.0  # it undoes a k1 of the other sign
    radial_2: float = 0.0
    principal_x: float = 0.0
    principal_y: float = 0.0
    log_aspect: float = 0.0  # of a pixel's height over its width
    skew: float = 0.0

    def distortion(self, lens: Lens) -> Distortion:
        aspect, radial, half_px = math.exp(self.log_aspect), self.radial_1, lens.width_px / 2
        terms = {"radial_1": radial, "radial_2": self.radial_2, "skew": self.skew}
        # The radial term is round on the sky, whatever the pixels' shape.
        terms |= {"aspect": aspect - 1, "dx_xyy": radial * (aspect**2 - 1)}
        terms |= {"dy_xxy": radial * (aspect - 1), "dy_yyy": radial * (aspect**3 - 1)}
        x_px = (lens.width_px - 1) / 2 + self.principal_x * half_px
        y_px = (lens.height_px - 1) / 2 + self.principal_y * half_px
        return Distortion(lens._replace(k1=0.0), (x_px, y_px), terms)


PLAIN = Plate()
# The unknowns are three rotations, the log focal length, and then a `Plate`.
_FOCAL, _PLATE = 3, 4
_PRIOR_SIGMAS = np.array([0.1, 0.1, 0.1, 0.1, *Plate(0.05, 0.02, 0.4, 0.4, 0.08, 0.02)])
_OPTIONAL = ([5], [6, 7], [8], [9])
_LEAST_CHI2 = 12.0  # of one of those, against its being absent
_ROUNDS, _STEPS, _GATE, _CAUCHY = 10, 3, 20.0, 4.0
_STEP = 1e-6
_MEDIAN_CHI2 = 2 * math.log(2.0)


def fit_plate(
    stars: Floats, match: Match, guessed: Plate, known: Plate, chart: Chart, sky: Sky
) -> tuple[Match, Plate] | None:
    """`match` is of these stars, as `guessed` moved them. The new one's are as the fit moves them.

    None if nothing was guessed, and the stars ask for no more than is `known`.
    """
    fit = _PlateFit(stars[:MOST_STARS], match, guessed, known)
    for _ in range(_ROUNDS):
        before_px2 = fit.scatter_px2
        fit.solve()
        if not fit.name_again(chart, sky) and fit.scatter_px2 >= 0.8 * before_px2:
            break
    fit.solve()
    covariance = fit.covariance
    absent = [k for group in _OPTIONAL if fit.chi2_of(group) < _LEAST_CHI2 for k in group]
    if guessed == PLAIN and len(absent) == sum(map(len, _OPTIONAL)):
        return None
    # A guess that few stars can't confirm is still what named them.
    fit.solve(frozen=[k for k in absent if guessed[k - _PLATE] == known[k - _PLATE]])

    pose, plate = fit.pose, Plate(*fit.values[_PLATE:].tolist())
    pairs = fit.pairs.copy()
    pairs[:, PAIR_X : PAIR_Y + 1] = plate.distortion(pose.lens).corrected(fit.places_px)
    found = fitted(pairs, pose_prior(pose, 0.1, 1e-7, 1e-7), pose, sky, match.log_odds)
    # What the plate's own errors add, whether or not its terms were kept.
    alone = np.linalg.inv(np.linalg.inv(covariance)[:_FOCAL, :_FOCAL])
    added = np.sqrt((covariance.diagonal()[:_FOCAL] - alone.diagonal()).clip(0)) / ARCSEC
    roll, first, second = np.hypot(found.summary.sigma_arcsec, added[[2, 0, 1]]).tolist()
    return found._replace(summary=found.summary._replace(sigma_arcsec=(roll, first, second))), plate


class _PlateFit:
    """Gauss–Newton with Cauchy weights, since the plain lens may have misnamed the outer stars."""

    def __init__(self, stars: Floats, match: Match, guessed: Plate, known: Plate) -> None:
        lens, size = match.estimate.pose.lens, stars[:, SIGMA]
        self._stars, self._start = stars, match.estimate.pose
        self._prior = np.r_[np.zeros(_PLATE), known]
        self.values = np.r_[np.zeros(_PLATE), guessed._replace(radial_1=guessed.radial_1 - lens.k1)]
        self.pairs = match.pairs.copy()
        self.pairs[:, PAIR_VARIANCE] = np.maximum(
            self.pairs[:, PAIR_VARIANCE] - match.scatter_px**2, size[self._detections] ** 2
        )
        self.covariance, self.scatter_px2 = np.diag(_PRIOR_SIGMAS**2), match.scatter_px**2

    @property
    def places_px(self) -> Floats:
        return self._stars[self._detections, X : Y + 1]

    @property
    def pose(self) -> Pose:
        return _moved(self._start, self.values)

    def chi2_of(self, group: list[int]) -> float:
        apart = (self.values - self._prior)[group]
        return float(apart @ np.linalg.solve(self.covariance[np.ix_(group, group)], apart))

    def solve(self, frozen: list[int] | None = None) -> None:
        sigmas = _PRIOR_SIGMAS.copy()
        sigmas[frozen or []], self.values[frozen or []] = 1e-9, self._prior[frozen or []]
        for _ in range(_STEPS):
            residuals, jacobian = self._linearised(self.places_px, self.pairs[:, :3])
            squares, stated = (residuals**2).sum(axis=1), self.pairs[:, PAIR_VARIANCE]
            freedom = max(1 - len(sigmas) / residuals.size, 0.3)
            self.scatter_px2 = max(float(np.median(squares / freedom / _MEDIAN_CHI2 - stated)), 0.0)
            weighted = jacobian / (stated + self.scatter_px2 + squares / _CAUCHY)[:, None, None]
            information = np.einsum("nai,naj->ij", weighted, jacobian) + np.diag(sigmas**-2.0)
            gradient = np.einsum("nai,na->i", weighted, residuals)
            self.covariance = np.linalg.inv(information)
            self.values -= self.covariance @ (gradient + (self.values - self._prior) / sigmas**2)
        self.values[frozen or []] = self._prior[frozen or []]

    def name_again(self, chart: Chart, sky: Sky) -> bool:
        """Each detection takes the one star in its gate. Returns whether that changed much."""
        pose, stars = self.pose, self._stars
        ideal_px = Plate(*self.values[_PLATE:]).distortion(pose.lens).corrected(stars)
        half_px = np.array(pose.lens[:2]) / 2
        margin_px = max(float((abs(ideal_px - half_px) - half_px).max()), 0.0) + 5.0
        depth = depth_for(stars) * np.prod(1 + margin_px / half_px)
        view = stars_in_view(chart, sky, pose, margin_px, round(depth))
        apart2 = ((ideal_px[:, None] - view[:, PAIR_X : PAIR_Y + 1]) ** 2).sum(axis=2)
        nearest = apart2.argmin(axis=1)

        jacobian = self._linearised(stars[:, X : Y + 1], view[nearest, :3])[1]
        predicted = np.einsum("nai,ij,naj->n", jacobian, self.covariance, jacobian)
        stated = stars[:, SIGMA] ** 2 + view[nearest, PAIR_VARIANCE]
        gates2 = _GATE * (stated + self.scatter_px2 + 2 * predicted)
        is_named = (apart2 < gates2[:, None]).sum(axis=1) == 1
        is_named &= apart2.argmin(axis=0)[nearest] == np.arange(len(stars))
        if 2 * is_named.sum() <= len(self.pairs) or is_named.sum() < 4:
            return False
        before, self.pairs = self._detections, view[nearest[is_named]]
        self.pairs[:, PAIR_DETECTION] = np.flatnonzero(is_named)
        self.pairs[:, PAIR_VARIANCE] = stated[is_named]
        return not np.array_equal(before, self._detections)

    @property
    def _detections(self) -> Array:
        return self.pairs[:, PAIR_DETECTION].astype(np.int64)

    def _linearised(self, places_px: Floats, directions: Floats) -> tuple[Floats, Floats]:
        given = (np.ascontiguousarray(each) for each in (places_px, directions))
        return _linearised(self._start, self.values, *given)


@kernel
def _moved(start: Pose, values: Floats) -> Pose:
    q = quaternion.perturbed(start.q_icrs_from_camera, vector_at(values, 0))
    return Pose(q, camera.adjusted(start.lens, values[_FOCAL], -start.lens.k1))


@kernel
def _linearised(
    start: Pose, values: Floats, places_px: Floats, directions: Floats
) -> tuple[Floats, Floats]:
    """The residuals, and their Jacobian by finite differences."""
    residuals = _residuals(_moved(start, values), values, places_px, directions)
    jacobian = np.empty((len(places_px), 2, len(values)))
    for k in range(len(values)):
        stepped = values.copy()
        stepped[k] += _STEP
        there = _residuals(_moved(start, stepped), stepped, places_px, directions)
        for star in range(len(places_px)):
            for axis in range(2):
                jacobian[star, axis, k] = (there[star, axis] - residuals[star, axis]) / _STEP
    return residuals, jacobian


@kernel
def _residuals(pose: Pose, values: Floats, places_px: Floats, directions: Floats) -> Floats:
    """The quick twin of `Plate.distortion`'s `corrected`, less where the stars should be."""
    k, lens, residuals = _PLATE, pose.lens, np.empty((len(places_px), 2))
    plate = Plate(
        values[k], values[k + 1], values[k + 2], values[k + 3], values[k + 4], values[k + 5]
    )
    half_px, middle_x, middle_y = (
        lens.width_px / 2,
        (lens.width_px - 1) / 2,
        (lens.height_px - 1) / 2,
    )

    def ray_of(x_px: float, y_px: float) -> Vector:
        x = (x_px - middle_x) / half_px - plate.principal_x
        y = (y_px - middle_y) / half_px - plate.principal_y
        tall = y * math.exp(plate.log_aspect)
        first, second = 1 + plate.radial_1 * (x**2 + tall**2), plate.radial_2 * (x**2 + y**2) ** 2
        along = x * (first + second) + plate.skew * y
        return unit((along, tall * first + y * second, lens.focal_px / half_px))

    to_centre = quaternion.shortest_arc(ray_of(middle_x, middle_y), (0.0, 0.0, 1.0))
    for star in range(len(places_px)):
        u, v, w = quaternion.rotate(to_centre, ray_of(places_px[star, X], places_px[star, Y]))
        x_px, y_px = camera.project(lens, in_camera(pose, row(directions, star)))
        residuals[star, X] = middle_x + lens.focal_px * u / w - x_px
        residuals[star, Y] = middle_y + lens.focal_px * v / w - y_px
    return residuals
