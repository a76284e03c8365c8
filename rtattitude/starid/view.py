"""The chart stars that a camera should see, and the detections that they are matched to."""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats, Ints
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.stars import SIGMA, X, Y
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.vector import Vector, dot, row, vector_at
from rtattitude.sky.astrometry import Sky, apparent, place_of_date
from rtattitude.starid.chart import MOTION, MOTION_SIGMA, PARALLAX, PLACE_SIGMA, Chart
from rtattitude.starid.pose import (
    PAIR_COLUMNS,
    PAIR_DETECTION,
    PAIR_STAR,
    PAIR_VARIANCE,
    PAIR_X,
    PAIR_Y,
    Pose,
    in_camera,
)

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
                second, third = min(second, max(first, gap2)), max(second, gap2)
                first = min(first, gap2)
        crowding[i] = math.log(max(1 / area_px2, 2 / (len(stars) * math.pi * (third + 1.0))))
    return crowding


@kernel
def stars_in_view(chart: Chart, sky: Sky, pose: Pose, margin_px: float, limit: int) -> Floats:
    """The brightest `limit` stars on the sensor, as a pair table with their predicted pixels.

    The variance column holds the catalogue's own error.
    """
    lens = pose.lens
    chosen = np.empty(limit + 1, np.int64)
    # Most of the chart is far too faint. Start where the average field has enough, and go on down.
    share_of_sky = lens.width_px * lens.height_px / lens.focal_px**2 / (4 * math.pi)
    first, last, count = 0, int(1.2 * limit / share_of_sky) + 1, 0
    while count < limit and first < len(chart.stars):
        count = _choose(chart, sky, pose, margin_px, first, last, chosen, count)
        first, last = last, int(last * min(1.25 * limit / (count + 0.1), 4.0))

    view = np.empty((count, PAIR_COLUMNS))
    for slot in range(count):
        describe_star(view[slot], chart.stars, chosen[slot], sky, pose.lens.focal_px)
    predict_pixels(view, pose)
    return view


@inner_kernel
def _choose(
    chart: Chart,
    sky: Sky,
    pose: Pose,
    margin_px: float,
    first: int,
    last: int,
    chosen: Ints,
    count: int,
) -> int:
    """Sort those of stars `first` to `last` that are on the sensor into `chosen`."""
    lens, limit, stars = pose.lens, len(chosen) - 1, chart.stars
    shift_px = (_SHIFT_RAD + _REFRACTION_REACH * sky.refraction_a) * lens.focal_px
    axis = quaternion.rotate(pose.q_icrs_from_camera, (0.0, 0.0, 1.0))
    radius = min(camera.corner_angle_rad(lens) + 1.5 * (margin_px + shift_px) / lens.focal_px, 1.4)
    ra, dec = math.atan2(axis[1], axis[0]), math.asin(min(max(axis[2], -1.0), 1.0))
    west, span, least_cosine = -math.pi, 2 * math.pi - 1e-9, math.cos(radius)
    if abs(dec) + radius < math.pi / 2:
        span = 2 * math.asin(math.sin(radius) / math.cos(dec))
        west = (ra - span / 2 + math.pi) % (2 * math.pi) - math.pi

    bands = len(chart.grid_start)
    lowest = max(int(((dec - radius) / math.pi + 0.5) * bands), 0)
    for band in range(lowest, min(int(((dec + radius) / math.pi + 0.5) * bands) + 1, bands)):
        # In two runs, if the field lies across the end of the band.
        for start_ra in (west, west - 2 * math.pi):
            for entry in range(*_run(chart, band, start_ra, start_ra + span)):
                star = chart.grid_star[np.uint64(entry)]
                if not first <= star < last or dot(row(stars, star), axis) < least_cosine:
                    continue
                x, y = camera.project(lens, in_camera(pose, row(stars, star)))
                if not camera.is_on_sensor(lens, x, y, margin_px + shift_px):
                    continue
                if not camera.is_on_sensor(lens, x, y, margin_px - shift_px):
                    x, y = camera.project(lens, in_camera(pose, _seen(stars, star, sky)))
                if camera.is_on_sensor(lens, x, y, margin_px):
                    slot = count
                    while slot > 0 and chosen[slot - 1] > star:
                        chosen[slot] = chosen[slot - 1]
                        slot -= 1
                    chosen[slot], count = star, min(count + 1, limit)
    return count


@kernel
def bright_places_px(chart: Chart, sky: Sky, pose: Pose, limit: int) -> Floats:
    return stars_in_view(chart, sky, pose, 0.0, limit)[:, PAIR_X : PAIR_Y + 1].copy()


@inner_kernel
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


@inner_kernel
def describe_star(pair: Floats, stars: Floats, star: int, sky: Sky, focal_px: float) -> None:
    """Fill in the catalogue's half of a pair."""
    pair[0], pair[1], pair[2] = _seen(stars, star, sky)
    variance_rad2 = stars[star, PLACE_SIGMA] ** 2 + (stars[star, MOTION_SIGMA] * sky.years) ** 2
    pair[PAIR_VARIANCE] = variance_rad2 * focal_px**2
    pair[PAIR_DETECTION], pair[PAIR_STAR] = -1.0, star


@inner_kernel
def join(pair: Floats, predicted: Floats, stars: Floats, detection: int) -> None:
    """Make `pair` from a star in view and a detection."""
    pair[0], pair[1], pair[2] = predicted[0], predicted[1], predicted[2]
    pair[PAIR_X], pair[PAIR_Y] = stars[detection, X], stars[detection, Y]
    pair[PAIR_VARIANCE] = predicted[PAIR_VARIANCE] + stars[detection, SIGMA] ** 2
    pair[PAIR_DETECTION], pair[PAIR_STAR] = detection, predicted[PAIR_STAR]


@inner_kernel
def _seen(stars: Floats, star: int, sky: Sky) -> Vector:
    motion = vector_at(stars[star], MOTION)
    return apparent(sky, place_of_date(sky, row(stars, star), motion, stars[star, PARALLAX]))


@inner_kernel
def _run(chart: Chart, band: int, start_ra: float, end_ra: float) -> tuple[int, int]:
    """The entries of the whole cells that a span of right ascension touches."""
    cells = chart.grid_start.shape[1] - 1
    start = math.floor((start_ra / (2 * math.pi) + 0.5) * cells)
    end = math.floor((end_ra / (2 * math.pi) + 0.5) * cells) + 1
    return chart.grid_start[band, min(max(start, 0), cells)], chart.grid_start[
        band, min(max(end, 0), cells)
    ]


@inner_kernel
def depth_for(stars: Floats) -> int:
    """How many stars a view needs to hold those of a centroid table, whose order is not Gaia's."""
    return 8 + 4 * len(stars) // 3
