"""Matches stars under one hypothesis about the pose, and weighs the evidence for it.

The weight is a Bayes factor: how much likelier the detections are if they are these catalogue
stars than if they lie where they do by chance. It sums over every attitude and naming that could
have been tried, so under chance its mean is 1, and by Ville's inequality odds of N arise by chance
at most once in N frames, however long the search. Verification by odds is from astrometry.net
(Lang, Hogg, Mierle, Blanton and Roweis 2010). Here each matched star also refines the pose, as in
a Kalman filter, so that the gates close in and every later match says more.
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.stars import SIGMA, X, Y
from rtattitude.geometry import camera
from rtattitude.geometry.camera import POSE_SIZE, Gradient
from rtattitude.geometry.matrix import copy
from rtattitude.geometry.vector import row
from rtattitude.starid.pose import (
    PAIR_COLUMNS,
    PAIR_DETECTION,
    PAIR_STAR,
    PAIR_VARIANCE,
    PAIR_X,
    PAIR_Y,
    Pose,
    PoseEstimate,
    in_camera,
    residual_px,
    step_between,
)
from rtattitude.starid.view import Scene, join, predict_pixels

# Squared sigmas in two dimensions. A true star lies outside once in 270,000.
GATE = 25.0
# Once a hypothesis has these odds, about eight stars' worth, weighing more is a waste of time.
_CERTAIN_LOG_ODDS = math.log(1e25)


class Evidence(NamedTuple):
    log_odds: float
    pairs: Floats
    pose: Pose  # near enough to start a fit from
    in_view: Floats


class PixelCovariance(NamedTuple):
    """The covariance of a predicted pixel."""

    xx: float
    yy: float
    xy: float


@kernel
def weigh(
    scene: Scene, view: Floats, seeds: Floats, prior: PoseEstimate, near: Pose, slack_px: float
) -> Evidence:
    """Take the `seeds` pairs as given, and match the other detections, brightest first.

    `near` is a pose close to the answer, about which all is linearised. `slack_px` is the error
    per star that neither its centroid's sigma nor the lens model accounts for.
    """
    stars = scene.stars
    predict_pixels(view, near)
    shift, covariance = step_between(near, prior.pose), prior.covariance.copy()
    pairs = np.empty((len(stars), PAIR_COLUMNS))
    reserved, named = np.zeros(len(view) + 1, np.bool_), np.zeros(len(view) + 1, np.bool_)

    # The seeds' places count first; their brightness counts in its turn below.
    log_odds, last_seed = 0.0, 0
    for seed in range(len(seeds)):
        log_odds += _absorb(seeds, seed, near, slack_px, shift, covariance)
        reserved[_slot_of(view, seeds[seed, PAIR_STAR])] = True
        last_seed = max(last_seed, int(seeds[seed, PAIR_DETECTION]))

    best, count = -np.inf, 0
    for detection in range(len(stars)):
        probability_real = (count + 1) / (detection + 2)  # Laplace's rule of succession
        if_real = math.log(probability_real) - scene.log_crowding[detection]
        slot = -1
        for seed in range(len(seeds)):
            if seeds[seed, PAIR_DETECTION] == detection:
                slot = _slot_of(view, seeds[seed, PAIR_STAR])
                copy(pairs[count], seeds[seed])
        if slot < 0:
            x, y, predicted_px2 = _undone(stars, detection, near, shift, covariance)
            own = stars[detection, SIGMA] ** 2 + slack_px**2
            slot, log_probability = _likeliest(
                view, reserved, named, count, x, y, predicted_px2, own
            )
            if if_real + log_probability > math.log(1.0 - probability_real):
                join(pairs[count], view[slot], stars, detection)
                if_real += _absorb(pairs, count, near, slack_px, shift, covariance)
            else:
                slot = -1
        if slot >= 0:
            log_odds += if_real + math.log(_rank_probability(named, slot, count))
            reserved[slot] = named[slot] = True
            count += 1
        else:
            log_odds += math.log(1.0 - probability_real)
        if detection >= last_seed:
            best = max(best, log_odds)
        if len(seeds) and best > _CERTAIN_LOG_ODDS:
            break
    return Evidence(best, pairs[:count], near, view)


@inner_kernel
def pixel_covariance(of_x: Gradient, of_y: Gradient, covariance: Floats) -> PixelCovariance:
    xx = yy = xy = 0.0
    for i in range(POSE_SIZE):
        with_x = with_y = 0.0
        for j in range(POSE_SIZE):
            with_x += covariance[i, j] * of_x[j]
            with_y += covariance[i, j] * of_y[j]
        xx, yy, xy = xx + of_x[i] * with_x, yy + of_y[i] * with_y, xy + of_x[i] * with_y
    return PixelCovariance(xx, yy, xy)


@kernel
def squared_sigmas(
    residual_x: float, residual_y: float, predicted_px2: PixelCovariance, variance: float
) -> float:
    xx, yy, xy = predicted_px2.xx + variance, predicted_px2.yy + variance, predicted_px2.xy
    weighted = yy * residual_x**2 - 2 * xy * residual_x * residual_y + xx * residual_y**2
    return weighted / (xx * yy - xy**2)


@inner_kernel
def _undone(
    stars: Floats, detection: int, near: Pose, shift: Floats, covariance: Floats
) -> tuple[float, float, PixelCovariance]:
    """Where a detection would lie if the pose were `near`, and how surely."""
    x, y = stars[detection, X], stars[detection, Y]
    of_x, of_y = camera.pixel_gradients(near.lens, camera.back_project(near.lens, x, y))
    for i in range(POSE_SIZE):
        x, y = x - of_x[i] * shift[i], y - of_y[i] * shift[i]
    return x, y, pixel_covariance(of_x, of_y, covariance)


@inner_kernel
def _likeliest(
    view: Floats,
    reserved: Array,
    named: Array,
    count: int,
    x: float,
    y: float,
    predicted_px2: PixelCovariance,
    variance: float,
) -> tuple[int, float]:
    """The free star in the gate that best explains a detection, and the log density it gives it."""
    best_slot, best = -1, -np.inf
    for slot in range(len(view)):
        total = variance + view[slot, PAIR_VARIANCE]
        residual_x, residual_y = x - view[slot, PAIR_X], y - view[slot, PAIR_Y]
        if residual_x**2 > GATE * (predicted_px2.xx + total) or reserved[slot]:
            continue
        distance2 = squared_sigmas(residual_x, residual_y, predicted_px2, total)
        if distance2 < GATE:
            xx, yy, xy = predicted_px2
            area = 2 * math.pi * math.sqrt((xx + total) * (yy + total) - xy**2)
            log_probability = math.log(_rank_probability(named, slot, count) / area) - distance2 / 2
            if log_probability > best:
                best_slot, best = slot, log_probability
    return best_slot, best


@inner_kernel
def _rank_probability(named: Array, slot: int, count: int) -> float:
    """The chance that the next real detection is this star, given the brighter ones passed over.

    The chances sum to 1. Their long tail allows for cloud, colour and saturation.
    """
    passed = 0
    for brighter in range(slot):
        passed += not named[brighter]
    reach = 2.0 + count / 2
    return reach / ((passed + reach) * (passed + reach + 1))


@inner_kernel
def _absorb(
    pairs: Floats, pair: int, near: Pose, slack_px: float, shift: Floats, covariance: Floats
) -> float:
    """Update the pose's `shift` and `covariance` with a pair; return its log density per px²."""
    residual_x, residual_y = residual_px(pairs, pair, near)
    of_x, of_y = camera.pixel_gradients(near.lens, in_camera(near, row(pairs, pair)))
    variance = pairs[pair, PAIR_VARIANCE] + slack_px**2
    nis_x, x_px2 = _absorb_axis(residual_x, of_x, variance, shift, covariance)
    nis_y, y_px2 = _absorb_axis(residual_y, of_y, variance, shift, covariance)
    return -(nis_x + nis_y + math.log((2 * math.pi) ** 2 * x_px2 * y_px2)) / 2


@inner_kernel
def _absorb_axis(
    residual: float, gradient: Gradient, variance: float, shift: Floats, covariance: Floats
) -> tuple[float, float]:
    """Returns the NIS, and the innovation's variance."""
    link = (
        _row_times(covariance, 0, gradient),
        _row_times(covariance, 1, gradient),
        _row_times(covariance, 2, gradient),
        _row_times(covariance, 3, gradient),
        _row_times(covariance, 4, gradient),
    )
    for i in range(POSE_SIZE):
        residual -= gradient[i] * shift[i]
        variance += gradient[i] * link[i]
    weight = 1.0 / variance
    for i in range(POSE_SIZE):
        shift[i] += link[i] * residual * weight
        for j in range(POSE_SIZE):
            covariance[i, j] -= link[i] * link[j] * weight
    return residual * residual * weight, variance


@inner_kernel
def _row_times(matrix: Floats, index: int, gradient: Gradient) -> float:
    total = 0.0
    for j in range(POSE_SIZE):
        total += matrix[index, j] * gradient[j]
    return total


@inner_kernel
def _slot_of(view: Floats, star: float) -> int:
    """Where a star is in the view; one past its end if it is too faint to be there."""
    for slot in range(len(view)):
        if view[slot, PAIR_STAR] == star:
            return slot
    return len(view)
