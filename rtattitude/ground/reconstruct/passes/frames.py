"""Names every frame's stars from the smoothed attitude.

That is usually good to a small part of a pixel, so each star is simply the one that is there. A
frame that this doesn't account for goes to the live filter's own direct match.
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Record
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.stars import FLUX, SIGMA, X, Y
from rtattitude.detection.streaks.smear import unrolled
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.camera import FOCAL, POSE_SIZE, Lens
from rtattitude.geometry.median import median
from rtattitude.geometry.quaternion import Quaternion, quaternion_at
from rtattitude.geometry.vector import norm, vector_at
from rtattitude.ground.reconstruct.inputs.skies import Skies, sky_at
from rtattitude.ground.reconstruct.passes.preintegration import add_rotated, put
from rtattitude.ground.reconstruct.records import UNKNOWN
from rtattitude.sensors.camera.measurement import PLENTY, residual_table
from rtattitude.sensors.camera.noise import RESIDUAL_X, RESIDUAL_Y
from rtattitude.starid import direct
from rtattitude.starid.chart import MAGNITUDE, Chart
from rtattitude.starid.colour import decolour
from rtattitude.starid.lost_in_space import blind
from rtattitude.starid.match import GATE_SLACK_PX, solve_direct
from rtattitude.starid.pose import (
    PAIR_COLUMNS,
    PAIR_DETECTION,
    PAIR_STAR,
    PAIR_VARIANCE,
    PAIR_X,
    PAIR_Y,
    Pose,
    PoseEstimate,
    residual_px,
)
from rtattitude.starid.view import join, predict_pixels, stars_in_view

FRAME = np.dtype(
    [
        ("first", "i8"),  # of its pairs
        ("count", "i8"),
        ("q", "f8", 4),  # the camera's pose, near enough to linearise about
        ("lens", "f8", 2),
        ("prior_q", "f8", 4),
        ("prior_lens", "f8", 2),
        ("prior_covariance", "f8", (POSE_SIZE, POSE_SIZE)),
        ("gate_px", "f8"),
    ]
)

# A star this far from its place is still named, so that its offset can be reported.
_REACH_PX = 2.5
_BAD_STAR = 16.0  # χ², as in a single frame's fit
_SHIFT_SIGMA_PX = 0.02
_LEAST_SHARE = 0.6
# The smoothed covariance is taken this many times over, since it too may be misjudged.
CAUTION = 4.0
_LEAST_LENS_VARIANCE = 5e-5**2
_VIEW_STARS, _VIEW_MARGIN_PX, _VIEW_NS = 170, 40.0, 10**9
_STRIPS = 256


class CameraModel(NamedTuple):
    lens: Lens
    q_body_from_camera: Quaternion
    chart: Chart
    colour: float
    line_time_s: float
    white: float
    repeating_px2: float


class Named(NamedTuple):
    """The last four have a row for each named star, frame after frame."""

    frames: Array
    pairs: Floats
    residuals: Floats
    fainter_mag: Floats  # than the catalogue has it, against the frame's other stars
    is_kept: Array


def name_stars(
    lists: Array, carried: Array, lenses: Floats, skies: Skies, camera_model: CameraModel
) -> Named:
    """For each list: the history there, and a row of `lenses`: two means, and their variances."""
    most = int(lists["count"].sum())
    named = Named(
        np.zeros(len(lists), FRAME),
        np.empty((most, PAIR_COLUMNS)),
        np.empty((most, 6)),
        np.empty(most),
        np.empty(most, bool),
    )
    count = _name_all(lists, carried, lenses, skies, camera_model, named)
    return Named(named.frames, *(column[:count] for column in named[1:]))


@kernel
def _name_all(
    lists: Array,
    carried: Array,
    lenses: Floats,
    skies: Skies,
    camera_model: CameraModel,
    named: Named,
) -> int:
    view, view_q, view_ns = np.empty((0, PAIR_COLUMNS)), (0.0, 0.0, 0.0, 1.0), -(2**62)
    count, misses, single_matched = 0, 0, False
    for k in range(len(lists)):
        listed, frame = lists[k], named.frames[k]
        frame["first"] = count
        if listed["count"] == 0 or carried[k]["flags"] & UNKNOWN:
            continue
        prior, sky = (
            _prior(frame, carried[k], lenses[k], camera_model),
            sky_at(skies, listed["t_ns"]),
        )
        # A stack's brightest stars have been counted once already, frame by frame.
        stars = _table(
            listed, carried[k], camera_model, 2.0 if listed["stacked"] and single_matched else 1.0
        )
        pose, scatter_px, pairs = prior.pose, 0.0, view[:0]
        frame["gate_px"] = direct.gate_radius_px(prior)
        if frame["gate_px"] < _REACH_PX and len(stars) >= PLENTY:
            moved_rad = norm(quaternion.rotvec_between(view_q, pose.q_icrs_from_camera))
            moved_px = moved_rad * math.hypot(pose.lens.focal_px, pose.lens.width_px)
            if moved_px > _VIEW_MARGIN_PX or listed["t_ns"] - view_ns > _VIEW_NS:
                view = stars_in_view(camera_model.chart, sky, pose, _VIEW_MARGIN_PX, _VIEW_STARS)
                view_q, view_ns = pose.q_icrs_from_camera, listed["t_ns"]
            pairs = _nearest(stars, view, pose)
        agreeing = _note(named, count, pairs, pose, 0.0, stars, camera_model)
        if agreeing < max(PLENTY, _LEAST_SHARE * len(stars)):
            # As in flight, each frame that matches nothing raises the odds that the next needs.
            log_odds = min(direct.LEAST_LOG_ODDS + math.log1p(misses), blind.LEAST_LOG_ODDS)
            match = solve_direct(
                stars, listed["searched_px2"], camera_model.chart, sky, prior, log_odds
            )
            pose, scatter_px, pairs = match.estimate.pose, match.scatter_px, match.pairs
            _note(named, count, pairs, pose, scatter_px, stars, camera_model)

        put(frame["q"], pose.q_icrs_from_camera)
        log_focal = math.log(pose.lens.focal_px / camera_model.lens.focal_px)
        put(frame["lens"], (log_focal, pose.lens.k1 - camera_model.lens.k1))
        frame["count"], count = len(pairs), count + len(pairs)
        misses = 0 if len(pairs) else misses + 1
        single_matched = single_matched if listed["stacked"] else len(pairs) > 0
    return count


@kernel
def _prior(frame: Record, carried: Record, lens: Floats, camera_model: CameraModel) -> PoseEstimate:
    q = quaternion.multiply(quaternion_at(carried["q"], 0), camera_model.q_body_from_camera)
    covariance, back = (
        np.zeros((POSE_SIZE, POSE_SIZE)),
        quaternion.inverse(camera_model.q_body_from_camera),
    )
    add_rotated(covariance, back, carried["covariance"], back, CAUTION)
    for i in range(2):
        covariance[FOCAL + i, FOCAL + i] = CAUTION * lens[2 + i] + _LEAST_LENS_VARIANCE
        frame["prior_lens"][i] = lens[i]
    put(frame["prior_q"], q)
    for i in range(POSE_SIZE):
        for j in range(POSE_SIZE):
            frame["prior_covariance"][i, j] = covariance[i, j]
    return PoseEstimate(Pose(q, camera.adjusted(camera_model.lens, lens[0], lens[1])), covariance)


@kernel
def _table(listed: Record, carried: Record, camera_model: CameraModel, inflation: float) -> Floats:
    """A centroid table, with the sigmas that the residuals have shown."""
    stars = np.empty((listed["count"], 4))
    for star in range(len(stars)):
        for column in range(4):
            stars[star, column] = listed["stars"][star, column]
        variance = (
            inflation * camera_model.white * stars[star, SIGMA] ** 2 + camera_model.repeating_px2
        )
        stars[star, SIGMA] = math.sqrt(variance)
    if camera_model.line_time_s:
        back = quaternion.inverse(camera_model.q_body_from_camera)
        rate = quaternion.rotate(back, vector_at(carried["rate"], 0))
        unrolled(stars, camera_model.lens, rate, camera_model.line_time_s)
    return stars


@kernel
def _nearest(stars: Floats, view: Floats, pose: Pose) -> Floats:
    """Pairs each detection, brightest first, with the nearest free star within reach."""
    predict_pixels(view, pose)
    # The stars of each upright strip of the image are chained together.
    per_px = _STRIPS / pose.lens.width_px
    heads, chain = np.full(_STRIPS, -1), np.empty(len(view), np.int64)
    for slot in range(len(view)):
        strip = _strip(view[slot, PAIR_X] * per_px)
        chain[slot], heads[strip] = heads[strip], slot

    pairs, count = np.empty((len(stars), PAIR_COLUMNS)), 0
    for detection in range(len(stars)):
        x, y = stars[detection, X], stars[detection, Y]
        best, best_px2 = -1, (_REACH_PX + 2 * stars[detection, SIGMA]) ** 2
        reach = math.sqrt(best_px2)
        for strip in range(_strip((x - reach) * per_px), _strip((x + reach) * per_px) + 1):
            slot = heads[strip]
            while slot >= 0:
                apart_px2 = (view[slot, PAIR_X] - x) ** 2 + (view[slot, PAIR_Y] - y) ** 2
                if apart_px2 < best_px2:
                    best, best_px2 = slot, apart_px2
                slot = chain[slot]
        if best >= 0:
            join(pairs[count], view[best], stars, detection)
            view[best, PAIR_Y], count = math.inf, count + 1
    return pairs[:count]


@inner_kernel
def _strip(place: float) -> int:
    return min(max(int(place), 0), _STRIPS - 1)


@kernel
def _note(
    named: Named,
    first: int,
    pairs: Floats,
    pose: Pose,
    scatter_px: float,
    stars: Floats,
    camera_model: CameraModel,
) -> int:
    """Enter a frame's pairs from the row `first` on. Returns how many agree with each other."""
    decolour(pairs, camera_model.chart.stars, pose.lens, camera_model.colour)
    stated = stars.copy()
    for star in range(len(stars)):
        stated[star, SIGMA] = math.sqrt(
            (stars[star, SIGMA] ** 2 - camera_model.repeating_px2) / camera_model.white
        )
    table = residual_table(
        pairs, scatter_px, stated, camera_model.white, camera_model.repeating_px2
    )
    fainter, is_kept = named.fainter_mag[first : first + len(pairs)], named.is_kept[first:]
    for pair in range(len(pairs)):
        table[pair, RESIDUAL_X], table[pair, RESIDUAL_Y] = residual_px(pairs, pair, pose)
        flux = max(stars[int(pairs[pair, PAIR_DETECTION]), FLUX], 1e-30)
        fainter[pair] = (
            -2.5 * math.log10(flux)
            - camera_model.chart.stars[int(pairs[pair, PAIR_STAR]), MAGNITUDE]
        )
    zero_point, agreeing = median(fainter[:25]), _centre(pairs, table, is_kept)
    for pair in range(len(pairs)):
        fainter[pair] = fainter[pair] - zero_point if len(pairs) > 2 else math.nan
        for column in range(PAIR_COLUMNS):
            named.pairs[first + pair, column] = pairs[pair, column]
        for column in range(table.shape[1]):
            named.residuals[first + pair, column] = table[pair, column]
    return agreeing


@inner_kernel
def _centre(pairs: Floats, table: Floats, is_kept: Array) -> int:
    """Take out the shift that the stars share, and keep those that are then where they belong."""
    for pair in range(len(pairs)):
        is_kept[pair] = True
    if len(pairs) < PLENTY:
        return len(pairs)
    agreeing = 0
    for _ in range(3):
        # With the slack, no one star can carry the rest with it.
        _shift(pairs, table, is_kept, GATE_SLACK_PX**2)
        agreeing = 0
        for pair in range(len(pairs)):
            residual_px2 = table[pair, RESIDUAL_X] ** 2 + table[pair, RESIDUAL_Y] ** 2
            is_kept[pair] = residual_px2 < _BAD_STAR * (
                pairs[pair, PAIR_VARIANCE] + _SHIFT_SIGMA_PX**2
            )
            agreeing += is_kept[pair]
    # Now with the stars' own weights. Each miss is scaled up for its share in that.
    weights = _shift(pairs, table, is_kept, 0.0)
    for pair in range(len(pairs)):
        left = max(1.0 - is_kept[pair] / (pairs[pair, PAIR_VARIANCE] * weights), 0.1)
        table[pair, RESIDUAL_X] /= math.sqrt(left)
        table[pair, RESIDUAL_Y] /= math.sqrt(left)
    return agreeing


@inner_kernel
def _shift(pairs: Floats, table: Floats, is_kept: Array, slack_px2: float) -> float:
    """Take the weighted mean from the misses. Returns the sum of the weights."""
    x, y, weights = 0.0, 0.0, 1e-300
    for pair in range(len(pairs)):
        weight = is_kept[pair] / (pairs[pair, PAIR_VARIANCE] + slack_px2)
        x, y = x + weight * table[pair, RESIDUAL_X], y + weight * table[pair, RESIDUAL_Y]
        weights += weight
    for pair in range(len(pairs)):
        table[pair, RESIDUAL_X] -= x / weights
        table[pair, RESIDUAL_Y] -= y / weights
    return weights
