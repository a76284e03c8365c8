"""The chart stars that a camera should see, and the detections that they are matched to."""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.compiled import inner_kernel, kernel, prefetch
from rtattitude.detection.stars import SIGMA, X, Y
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.vector import AXES, Vector, dot, row, vector_at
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
_WIDEST_RAD = 1.4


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
    room = np.empty((5, len(stars)))
    crowding, uniform = _third_gaps_px2(stars, room), math.log(1 / area_px2)
    for i in range(len(stars)):
        density = 2 / (len(stars) * math.pi * (crowding[i] + 1.0))
        crowding[i] = math.log(density) if density > 1 / area_px2 else uniform
    return crowding


@kernel
def _third_gaps_px2(stars: Floats, room: Floats) -> Floats:
    """From each star to its third nearest. With no branch, it runs on many stars at once."""
    x, y, first, second, third = room[0], room[1], room[2], room[3], room[4]
    for i in range(len(stars)):
        x[i], y[i], first[i], second[i], third[i] = stars[i, X], stars[i, Y], np.inf, np.inf, np.inf
    for j in range(len(stars)):
        other_x, other_y = stars[j, X], stars[j, Y]
        for i in range(len(stars)):
            gap2 = (x[i] - other_x) ** 2 + (y[i] - other_y) ** 2 if i != j else np.inf
            third[i] = min(third[i], max(second[i], gap2))
            second[i] = min(second[i], max(first[i], gap2))
            first[i] = min(first[i], gap2)
    return third


@kernel
def stars_in_view(chart: Chart, sky: Sky, pose: Pose, margin_px: float, limit: int) -> Floats:
    """The brightest `limit` stars on the sensor, as a pair table with their predicted pixels.

    The variance column holds the catalogue's own error.
    """
    lens = pose.lens
    shift_px = (_SHIFT_RAD + _REFRACTION_REACH * sky.refraction_a) * lens.focal_px
    runs = _runs_near(chart, pose, margin_px + shift_px)
    room = np.empty((2, runs[-1, 0] + 1), np.int32)
    numbers, on_sensor = room[0], room[1]
    view, count = np.empty((min(limit, runs[-1, 0]), PAIR_COLUMNS)), 0
    # Most of the chart is far too faint. Start where the average field has enough, and go on down.
    share_of_sky = lens.width_px * lens.height_px / lens.focal_px**2 / (4 * math.pi)
    first, last = 0, int(1.2 * limit / share_of_sky) + 1
    while count < len(view) and first < len(chart.stars):
        near = _in_runs(chart.grid_star, runs[:-1], first, last, numbers)
        near = _on_sensor(chart.stars, numbers[:near], pose, margin_px + shift_px, on_sensor)
        _sort(on_sensor[:near], numbers)
        count = _describe(chart.stars, numbers[:near], sky, pose, margin_px, view, count)
        first, last = last, int(last * min(1.25 * limit / (count + 0.1), 4.0))
    return view[:count]


@kernel
def _runs_near(chart: Chart, pose: Pose, margin_px: float) -> Ints:
    """The runs of the grid's entries that cover the field. The last row is their total length."""
    lens, axis = pose.lens, quaternion.rotate(pose.q_icrs_from_camera, (0.0, 0.0, 1.0))
    radius = min(camera.corner_angle_rad(lens) + 1.5 * margin_px / lens.focal_px, _WIDEST_RAD)
    ra, dec = math.atan2(axis[1], axis[0]), math.asin(min(max(axis[2], -1.0), 1.0))
    west, span = -math.pi, 2 * math.pi - 1e-9
    if abs(dec) + radius < math.pi / 2:
        span = 2 * math.asin(math.sin(radius) / math.cos(dec))
        west = (ra - span / 2 + math.pi) % (2 * math.pi) - math.pi

    bands = len(chart.grid_start)
    lowest = max(int(((dec - radius) / math.pi + 0.5) * bands), 0)
    count = max(min(int(((dec + radius) / math.pi + 0.5) * bands) + 1, bands) - lowest, 0)
    runs, total = np.empty((2 * count + 1, 2), np.int64), 0
    # Two in each band, for a field that lies across its end.
    for k in range(2 * count):
        start_ra = west - 2 * math.pi * (k % 2)
        runs[k, 0], runs[k, 1] = _run(chart, lowest + k // 2, start_ra, start_ra + span)
        if k % 2:  # in the widest of fields, both may touch one cell
            runs[k, 1] = min(runs[k, 1], runs[k - 1, 0])
        total += max(runs[k, 1] - runs[k, 0], 0)
    runs[-1, 0] = total
    return runs


# Whether a star passes each of these steps is a toss-up, so they have no branch to guess at.
@inner_kernel
def _in_runs(grid_star: Array, runs: Ints, first: int, last: int, out: Array) -> int:
    count = np.uint64(0)
    for run in range(len(runs)):
        for entry in range(runs[run, 0], runs[run, 1]):
            out[count] = star = grid_star[np.uint64(entry)]
            count += np.uint64(np.uint64(star - first) < np.uint64(last - first))
    return int(np.int64(count))


@inner_kernel
def _on_sensor(stars: Floats, numbers: Array, pose: Pose, margin_px: float, out: Array) -> int:
    """By their catalogue places. They are put in `out`, and counted."""
    for star in numbers:  # they are scattered, so all are fetched at once
        prefetch(stars, star * stars.strides[0])
        prefetch(stars, (star + 1) * stars.strides[0] - 1)
    lens, q, count = pose.lens, pose.q_icrs_from_camera, np.uint64(0)
    right, down = quaternion.rotate(q, AXES[0]), quaternion.rotate(q, AXES[1])
    ahead = quaternion.rotate(q, AXES[2])
    radius = min(camera.corner_angle_rad(lens) + 1.5 * margin_px / lens.focal_px, _WIDEST_RAD)
    least_cosine = math.cos(radius)
    for star in numbers:
        place = row(stars, np.uint64(star))  # type: ignore[arg-type]
        ray = dot(place, right), dot(place, down), dot(place, ahead)
        x, y = camera.project(lens, ray)
        out[count] = star
        count += np.uint64((ray[2] >= least_cosine) & camera.is_on_sensor(lens, x, y, margin_px))
    return int(np.int64(count))


@inner_kernel
def _sort(numbers: Array, out: Array) -> None:
    """They all differ, so each one's place is the count of those below it."""
    for number in numbers:
        place = np.int32(0)
        for k in range(len(numbers)):
            place = np.int32(place + np.int32(numbers[k] < number))
        out[place] = number


@inner_kernel
def _describe(
    stars: Floats, numbers: Array, sky: Sky, pose: Pose, margin_px: float, view: Floats, count: int
) -> int:
    """Add those that are seen on the sensor to the view, until it is full."""
    for star in numbers:
        if count == len(view):
            break
        describe_star(view[count], stars, int(np.int64(star)), sky, pose.lens.focal_px)
        x, y = camera.project(pose.lens, in_camera(pose, row(view, count)))
        view[count, PAIR_X], view[count, PAIR_Y] = x, y
        count += camera.is_on_sensor(pose.lens, x, y, margin_px)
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
