"""Names a frame's stars from a predicted pose, for the live filter and the smoother alike.

A prediction that is good to a fraction of a pixel needs no search: each star is the one that is
there. A frame which that doesn't account for goes to the direct match (theory.md, "Association").
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.stars import SIGMA, X, Y
from rtattitude.sky.astrometry import Sky
from rtattitude.starid import direct
from rtattitude.starid.chart import Chart
from rtattitude.starid.colour import decolour
from rtattitude.starid.evidence import GATE
from rtattitude.starid.lost_in_space import blind
from rtattitude.starid.match import GATE_SLACK_PX, solve_direct
from rtattitude.starid.pose import (
    PAIR_COLUMNS,
    PAIR_VARIANCE,
    PAIR_X,
    PAIR_Y,
    Pose,
    PoseEstimate,
    residual_px,
)
from rtattitude.starid.view import depth_for, join, predict_pixels, stars_in_view
from rtattitude.starid.wahba import BAD_STAR

# With this many stars named, and that share of the list, a search would add nothing.
PLENTY, _LEAST_SHARE = 8, 0.6
# A star this far from its place is still named, as an outlier, so that its offset can be reported.
_REACH_PX = 2.5
_MOST_OUTLIERS, _MOST_OUTLIER_SHARE = 2, 0.15
_WIDEST_GATE_PX = 1.0  # of a prediction that needs no search
_STRIPS = 256


class Association(NamedTuple):
    pose: Pose  # near enough to linearise about
    pairs: Floats  # with lateral colour taken out. There are none if it has failed.
    is_inlier: Array
    scatter_px: float  # which the pairs' variances include


@kernel
def associate(
    stars: Floats,
    searched_px2: float,
    chart: Chart,
    sky: Sky,
    colour: float,
    prior: PoseEstimate,
    least_log_odds: float,
    nearby: Floats,
) -> Association:
    """`stars` is a centroid table. `nearby` has the stars in view, if the caller has kept them."""
    gate_px = direct.gate_radius_px(prior)
    if len(stars) >= PLENTY and gate_px < _WIDEST_GATE_PX:
        if not len(nearby):
            nearby = stars_in_view(chart, sky, prior.pose, _REACH_PX, depth_for(stars))
        pairs = _nearest(stars, nearby, prior.pose)
        decolour(pairs, chart.stars, prior.pose.lens, colour)
        is_inlier, shift_px = _agreeing(pairs, prior.pose, gate_px**2 / GATE)
        inliers, log_odds = 0, -len(stars) * math.log(2.0)
        for pair in range(len(pairs)):
            # Against its falling so near any of the stars by chance.
            area_px2 = len(nearby) * math.pi * BAD_STAR * pairs[pair, PAIR_VARIANCE]
            log_odds += is_inlier[pair] * math.log(searched_px2 / area_px2)
            inliers += is_inlier[pair]
        if (
            is_plenty(inliers, len(stars))
            and len(pairs) - inliers <= max(_MOST_OUTLIERS, _MOST_OUTLIER_SHARE * len(pairs))
            and shift_px < math.hypot(gate_px, 3 * GATE_SLACK_PX)
            and log_odds > least_log_odds
        ):
            return Association(prior.pose, pairs, is_inlier, 0.0)
    match = solve_direct(stars, searched_px2, chart, sky, prior, least_log_odds)
    pose, pairs = match.estimate.pose, match.pairs
    decolour(pairs, chart.stars, pose.lens, colour)
    return Association(pose, pairs, np.ones(len(pairs), np.bool_), match.scatter_px)


@kernel
def is_plenty(named: int, listed: int) -> bool:
    return named >= max(PLENTY, _LEAST_SHARE * listed)


@kernel
def least_log_odds_after(unidentified: int) -> float:
    """Each blind frame is another chance for a speck to fall in a gate, so the bar rises."""
    return min(direct.LEAST_LOG_ODDS + math.log1p(unidentified), blind.LEAST_LOG_ODDS)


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
        reach = _REACH_PX + 2 * stars[detection, SIGMA]
        best, best_px2 = -1, reach**2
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
def _agreeing(pairs: Floats, pose: Pose, predicted_px2: float) -> tuple[Array, float]:
    """Which stars are where they belong, but for a shift that they share; and its size."""
    residuals, is_inlier = np.empty((len(pairs), 2)), np.ones(len(pairs), np.bool_)
    for pair in range(len(pairs)):
        residuals[pair, X], residuals[pair, Y] = residual_px(pairs, pair, pose)
    x = y = 0.0
    for _ in range(3):
        x, y, weights = 0.0, 0.0, 1e-300
        for pair in range(len(pairs)):
            # With the slack, no one star can carry the rest with it.
            weight = is_inlier[pair] / (pairs[pair, PAIR_VARIANCE] + GATE_SLACK_PX**2)
            x, y = x + weight * residuals[pair, X], y + weight * residuals[pair, Y]
            weights += weight
        x, y = x / weights, y / weights
        for pair in range(len(pairs)):
            left_px2 = (residuals[pair, X] - x) ** 2 + (residuals[pair, Y] - y) ** 2
            is_inlier[pair] = left_px2 < BAD_STAR * (pairs[pair, PAIR_VARIANCE] + predicted_px2)
    return is_inlier, math.hypot(x, y)
