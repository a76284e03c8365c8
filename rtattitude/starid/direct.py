"""Names the stars when the attitude is roughly known: direct match with a pair-angle check.

After Mo (2001), chapter 5, with gates from the prediction's covariance in place of fixed ones.
"""

import math

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.stars import SIGMA, X, Y
from rtattitude.geometry import camera
from rtattitude.geometry.camera import FOCAL, K1
from rtattitude.geometry.matrix import copy
from rtattitude.geometry.vector import chord, row
from rtattitude.starid.evidence import GATE, Evidence, pixel_covariance, squared_sigmas, weigh
from rtattitude.starid.pose import (
    PAIR_COLUMNS,
    PAIR_DETECTION,
    PAIR_STAR,
    PAIR_VARIANCE,
    PAIR_X,
    PAIR_Y,
    PoseEstimate,
    fit,
    measured_ray,
)
from rtattitude.starid.view import Scene, join

# One star in a gate a pixel wide gives odds of about 10⁵.
LEAST_LOG_ODDS = math.log(1e4)
_CERTAIN_LOG_ODDS = math.log(1e12)
_SEED_DETECTIONS = 30
_MOST_CANDIDATES = 120
_MOST_TRIES = 30


@inner_kernel
def gate_radius_px(estimate: PoseEstimate) -> float:
    """The widest gate, which is at a corner of the image."""
    lens, widest = estimate.pose.lens, 0.0
    for x in (0.0, lens.width_px):
        for y in (0.0, lens.height_px):
            of_x, of_y = camera.pixel_gradients(lens, camera.back_project(lens, x, y))
            predicted_px2 = pixel_covariance(of_x, of_y, estimate.covariance)
            widest = max(widest, predicted_px2.xx, predicted_px2.yy)
    return math.sqrt(GATE * widest)


@kernel
def match_direct(scene: Scene, view: Floats, prior: PoseEstimate, slack_px: float) -> Evidence:
    """The best naming that starts from two stars at the right angle, or failing that from one."""
    candidates = _candidates(scene.stars, view, prior, slack_px)
    best = Evidence(-np.inf, candidates[:0], prior.pose, view)
    seeds, tries = np.empty((2, PAIR_COLUMNS)), 0
    for size in (2, 1):
        for second in range(len(candidates)):
            for first in range(second if size == 2 else 1):
                copy(seeds[0], candidates[second])
                copy(seeds[1], candidates[first])
                if size == 2 and not _angle_agrees(seeds, prior, slack_px):
                    continue
                near = fit(seeds[:size], prior, prior.pose).pose
                evidence = weigh(scene, view, seeds[:size], prior, near, slack_px)
                best, tries = evidence if evidence.log_odds > best.log_odds else best, tries + 1
                if best.log_odds > _CERTAIN_LOG_ODDS or tries == _MOST_TRIES:
                    return best
    return best


@kernel
def _candidates(stars: Floats, view: Floats, prior: PoseEstimate, slack_px: float) -> Floats:
    """Every pairing of a bright detection with a star inside its gate."""
    lens = prior.pose.lens
    pairs, count = np.empty((_MOST_CANDIDATES, PAIR_COLUMNS)), 0
    for detection in range(min(len(stars), _SEED_DETECTIONS)):
        x, y = stars[detection, X], stars[detection, Y]
        of_x, of_y = camera.pixel_gradients(lens, camera.back_project(lens, x, y))
        predicted_px2 = pixel_covariance(of_x, of_y, prior.covariance)
        own = stars[detection, SIGMA] ** 2 + slack_px**2
        # In a wide gate, only stars of about the detection's rank are worth a place in the list.
        for slot in range(min(len(view), 15 + 3 * detection)):
            residual_x, residual_y = x - view[slot, PAIR_X], y - view[slot, PAIR_Y]
            variance = own + view[slot, PAIR_VARIANCE]
            if residual_x**2 > GATE * (predicted_px2.xx + variance):
                continue
            distance2 = squared_sigmas(residual_x, residual_y, predicted_px2, variance)
            if count < len(pairs) and distance2 < GATE:
                join(pairs[count], view[slot], stars, detection)
                count += 1
    return pairs[:count]


@inner_kernel
def _angle_agrees(two: Floats, prior: PoseEstimate, slack_px: float) -> bool:
    """The angle between two stars doesn't depend on the attitude, however wrong that is."""
    if two[0, PAIR_STAR] == two[1, PAIR_STAR] or two[0, PAIR_DETECTION] == two[1, PAIR_DETECTION]:
        return False
    lens = prior.pose.lens
    measured = chord(measured_ray(two, 0, lens), measured_ray(two, 1, lens))
    from_stars = two[0, PAIR_VARIANCE] + two[1, PAIR_VARIANCE] + 2 * slack_px**2
    from_lens = measured**2 * (prior.covariance[FOCAL, FOCAL] + 4 * prior.covariance[K1, K1])
    variance = from_stars / lens.focal_px**2 + from_lens
    return (measured - chord(row(two, 0), row(two, 1))) ** 2 < 16 * variance
