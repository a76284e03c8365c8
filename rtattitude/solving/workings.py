"""How a solution was reached. It serves plots, tracking, and the maps between pixels and sky."""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.compiled import kernel
from rtattitude.detection.finder import Finder
from rtattitude.detection.stars import FLUX, X, Y
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.distortion import Distortion
from rtattitude.geometry.matrix import put
from rtattitude.geometry.vector import row
from rtattitude.sky.astrometry import Sky, apparent, catalogue_direction
from rtattitude.starid.chart import Chart
from rtattitude.starid.match import MOST_STARS, Match
from rtattitude.starid.plate import Plate
from rtattitude.starid.pose import PAIR_DETECTION, PAIR_STAR, PAIR_X, PAIR_Y, Pose, in_camera
from rtattitude.starid.view import stars_in_view

_LEAST_COSINE = 0.05


class Warp(NamedTuple):
    """Between an image's pixels and those of the plain lens, in which stars are named."""

    distortion: Distortion | None = None
    temperature_c: float = math.nan
    plate: Plate | None = None  # if the distortion was fitted to this image

    def ideal(self, table: Floats) -> Floats:
        """Of a centroid table, or of bare places."""
        if self.distortion is None or not len(table):
            return table
        moved, flux = table.copy(), table[:, FLUX] if table.shape[1] > FLUX else None
        moved[:, X : Y + 1] = self.distortion.corrected(table, flux, self.temperature_c)
        return moved

    def raw(self, ideal_px: Floats, flux: Array | None = None) -> Floats:
        """NaN for a place so far outside the image that the lens has no answer."""
        if self.distortion is None or not len(ideal_px):
            return ideal_px
        with np.errstate(all="ignore"):
            places_px = self.distortion.distorted(ideal_px, flux, self.temperature_c)
            left_px = self.distortion.corrected(places_px, flux, self.temperature_c) - ideal_px
        return np.where((abs(left_px) < 1e-3).all(axis=1, keepdims=True), places_px, np.nan)


class Workings(NamedTuple):
    stars: Floats  # a centroid table, as measured
    finder: Finder | None
    match: Match  # of those stars, as warped
    chart: Chart
    sky: Sky
    warp: Warp

    @property
    def matched(self) -> Floats:
        return self.stars[self.match.pairs[:, PAIR_DETECTION].astype(np.int64)]

    def unmatched_px(self) -> Floats:
        used = self.match.pairs[:, PAIR_DETECTION].astype(np.int64)
        return np.delete(self.stars[:MOST_STARS], used, axis=0)[:, X : Y + 1]

    def missed_px(self) -> Floats:
        """Catalogue stars that were not matched, though brighter than most that were."""
        found = self.match.pairs[:, PAIR_STAR]
        view = stars_in_view(self.chart, self.sky, self.match.estimate.pose, 0.0, 4 * len(found))
        numbers = view[:, PAIR_STAR]
        is_missed = (numbers < np.percentile(found, 75)) & ~np.isin(numbers, found)
        places_px = self.warp.raw(view[is_missed, PAIR_X : PAIR_Y + 1].copy())
        return places_px[camera.are_on_sensor(self.match.estimate.pose.lens, places_px, 0.0)]

    def directions_at(self, places_px: Floats) -> Floats:
        """As the catalogue would have them."""
        return _directions(self.match.estimate.pose, self.sky, self.warp.ideal(places_px))

    def places_of(self, directions: Floats) -> Floats:
        return self.warp.raw(_places(self.match.estimate.pose, self.sky, directions))


@kernel
def _directions(pose: Pose, sky: Sky, places_px: Floats) -> Floats:
    directions = np.empty((len(places_px), 3))
    for k in range(len(places_px)):
        ray = camera.back_project(pose.lens, places_px[k, X], places_px[k, Y])
        put(
            directions[k], catalogue_direction(sky, quaternion.rotate(pose.q_icrs_from_camera, ray))
        )
    return directions


@kernel
def _places(pose: Pose, sky: Sky, directions: Floats) -> Floats:
    """Far enough out, a barrel's cubic would fold the sky back onto the image."""
    places_px, lens = np.full((len(directions), 2), np.nan), pose.lens
    for k in range(len(directions)):
        ray = in_camera(pose, apparent(sky, row(directions, k)))
        radius2 = (1 - ray[2] ** 2) * (2 * lens.focal_px / lens.width_px) ** 2
        if ray[2] > _LEAST_COSINE and ray[2] ** 2 + 3 * lens.k1 * radius2 > 0:
            places_px[k, X], places_px[k, Y] = camera.project(lens, ray)
    return places_px
