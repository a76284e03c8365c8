"""The chart stars that a camera should see, and the detections that they are matched to."""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.compiled import kernel
from rtattitude.finding.stars import SIGMA, X, Y
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.vector import Vector, dot, row, vector_at
from rtattitude.identify.chart import MOTION, MOTION_SIGMA, PARALLAX, PLACE_SIGMA, Chart
from rtattitude.identify.pose import (
    PAIR_COLUMNS,
    PAIR_DETECTION,
    PAIR_STAR,
    PAIR_VARIANCE,
    PAIR_X,
    PAIR_Y,
    Pose,
    in_camera,
)
from rtattitude.sky.astrometry import Sky, apparent, place_of_date

# Aberration and proper motion, and refraction at its greatest as a multiple of its first term.
_SHIFT_RAD = 5e-4
_REFRACTION_REACH = 20.0


class Scene(NamedTuple):
    """One frame's detections, and all that is needed to name them."""

    stars: Floats  # a centroid table
    log_crowding: Floats  # per detection, the log of the chance per px² of its lying there anyway
    chart: Chart
    sky: Sky


@kernel
def log_crowding(stars: Floats, area_px2: float) -> Floats:
    """Uniform over the area searched, or the density among a detection's neighbours if higher.

    A wrong attitude that lays any cluster over any other makes many matches. With this as the
    null hypothesis they count for as little as they should.
    """
    crowding = np.empty(len(stars))
    for i in range(len(stars)):
        first = second = third = np.inf
        for j in range(len(stars)):
            gap2 = (stars[i, X] - stars[j, X]) ** 2 + (stars[i, Y] - stars[j, Y]) ** 2
            if gap2 < third and i != j:
                first, second, third = (
                    min(first, gap2),
                    min(second, max(first, gap2)),
                    max(second, gap2),
                )
        crowding[i] = math.log(max(1 / area_px2, 2 / (len(stars) * math.pi * (third + 1.0))))
    return crowding


@kernel
def stars_in_view(chart: Chart, sky: Sky, pose: Pose, margin_px: float, limit: int) -> Floats:
    """The brightest `limit` stars on the sensor, as a pair table with their predicted pixels.

    The variance column holds the catalogue's own error.
    """
    axis = quaternion.rotate(pose.q_icrs_from_camera, (0.0, 0.0, 1.0))
    radius = camera.corner_angle_rad(pose.lens) + 1.5 * margin_px / pose.lens.focal_px
    radius = min(radius + _SHIFT_RAD + _REFRACTION_REACH * sky.refraction_a, 1.4)
    ra, dec = math.atan2(axis[1], axis[0]), math.asin(min(max(axis[2], -1.0), 1.0))
    over_pole = abs(dec) + radius >= math.pi / 2
    half_ra = math.pi if over_pole else math.asin(math.sin(radius) / math.cos(dec))
    least_cosine = math.cos(radius)

    chosen, count = np.empty(limit + 1, np.int64), 0
    bands = len(chart.band_start) - 1
    lowest = max(int(((dec - radius) / math.pi + 0.5) * bands), 0)
    for band in range(lowest, min(int(((dec + radius) / math.pi + 0.5) * bands) + 1, bands)):
        start, size = chart.band_start[band], chart.band_start[band + 1] - chart.band_start[band]
        west = (ra - half_ra + math.pi) % (2 * math.pi) - math.pi
        first = _first_from(chart.band_ra_rad[start : start + size], west)
        for place in range(first, first + size):
            wrapped = place >= size
            entry = start + place - size * wrapped
            if chart.band_ra_rad[entry] + 2 * math.pi * wrapped > west + 2 * half_ra:
                break
            star = chart.band_star[entry]
            if count == limit and star > chosen[limit - 1]:
                continue
            if dot(row(chart.stars, star), axis) < least_cosine:
                continue
            x, y = camera.project(pose.lens, in_camera(pose, _seen(chart.stars, star, sky)))
            if camera.is_on_sensor(pose.lens, x, y, margin_px):
                slot = count
                while slot > 0 and chosen[slot - 1] > star:
                    chosen[slot] = chosen[slot - 1]
                    slot -= 1
                chosen[slot], count = star, min(count + 1, limit)

    view = np.empty((count, PAIR_COLUMNS))
    for slot in range(count):
        describe_star(view[slot], chart.stars, chosen[slot], sky, pose.lens.focal_px)
    predict_pixels(view, pose)
    return view


@kernel
def predict_pixels(view: Floats, pose: Pose) -> None:
    for slot in range(len(view)):
        direction = in_camera(pose, row(view, slot))
        view[slot, PAIR_X], view[slot, PAIR_Y] = camera.project(pose.lens, direction)


@kernel
def pixel_velocities(view: Floats, pose: Pose, rate_camera_rad_s: Floats) -> Floats:
    velocities = np.zeros((len(view), 2))
    for slot in range(len(view)):
        of_x, of_y = camera.pixel_gradients(pose.lens, in_camera(pose, row(view, slot)))
        for axis in range(3):
            velocities[slot, 0] += of_x[axis] * rate_camera_rad_s[axis]
            velocities[slot, 1] += of_y[axis] * rate_camera_rad_s[axis]
    return velocities


@kernel
def describe_star(pair: Floats, stars: Floats, star: int, sky: Sky, focal_px: float) -> None:
    """Fill in the catalogue's half of a pair."""
    pair[0], pair[1], pair[2] = _seen(stars, star, sky)
    variance_rad2 = stars[star, PLACE_SIGMA] ** 2 + (stars[star, MOTION_SIGMA] * sky.years) ** 2
    pair[PAIR_VARIANCE] = variance_rad2 * focal_px**2
    pair[PAIR_DETECTION], pair[PAIR_STAR] = -1.0, star


@kernel
def join(pair: Floats, predicted: Floats, stars: Floats, detection: int) -> None:
    """Make `pair` from a star in view and a detection."""
    pair[0], pair[1], pair[2] = predicted[0], predicted[1], predicted[2]
    pair[PAIR_X], pair[PAIR_Y] = stars[detection, X], stars[detection, Y]
    pair[PAIR_VARIANCE] = predicted[PAIR_VARIANCE] + stars[detection, SIGMA] ** 2
    pair[PAIR_DETECTION], pair[PAIR_STAR] = detection, predicted[PAIR_STAR]


@kernel
def _seen(stars: Floats, star: int, sky: Sky) -> Vector:
    motion = vector_at(stars[star], MOTION)
    return apparent(sky, place_of_date(sky, row(stars, star), motion, stars[star, PARALLAX]))


@kernel
def _first_from(ascending: Floats, value: float) -> int:
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ascending[middle] < value else (low, middle)
    return low
