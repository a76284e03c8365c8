"""A frame's identification from end to end: a search, then the refinement of what it found."""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.compiled import kernel
from rtattitude.geometry.camera import POSE_SIZE, Lens
from rtattitude.geometry.median import median
from rtattitude.identify import blind, direct
from rtattitude.identify.chart import Chart
from rtattitude.identify.evidence import Evidence, weigh
from rtattitude.identify.patterns import Patterns
from rtattitude.identify.pose import PAIR_VARIANCE, Belief, Pose, fit, residual_px
from rtattitude.identify.view import Scene, log_crowding, stars_in_view
from rtattitude.identify.wahba import without_bad_stars
from rtattitude.sky.astrometry import Sky

# Fainter detections than these add little to a fit, and are the likeliest to be false.
MOST_STARS = 100
_MOST_BLIND_STARS = 50
# Gates are this much wider than the stated errors, so that it is TASTE that judges a star.
_GATE_SLACK_PX = 0.15


class Index(NamedTuple):
    chart: Chart
    patterns: Patterns


class Match(NamedTuple):
    belief: Belief
    pairs: Floats  # their variances include `scatter_px`
    scatter_px: float  # the error per star and axis that the stated sigmas leave unexplained
    log_odds: float


def identify_blind(
    stars: Floats, index: Index, sky: Sky, lens: Lens, focal_sigma: float
) -> Match | None:
    """`stars` is a centroid table. The image may be mirrored, whatever `lens` says."""
    if len(stars) < blind.LEAST_STARS:
        return None
    stars = stars[:MOST_STARS]
    crowding = log_crowding(stars, lens.width_px * lens.height_px)
    bright = Scene(stars[:_MOST_BLIND_STARS], crowding, index.chart, sky)
    evidence = blind.match_blind(bright, index.patterns, lens, focal_sigma)
    if evidence.log_odds < blind.LEAST_LOG_ODDS:
        return None
    scene = Scene(stars, crowding, index.chart, sky)
    view = stars_in_view(index.chart, sky, evidence.pose, 0.02 * lens.width_px, _depth(stars))
    match = _refine(scene, view, evidence, blind.blind_prior(evidence.pose, lens, focal_sigma))
    return match if len(match.pairs) >= blind.LEAST_STARS else None


def identify_direct(
    stars: Floats, searched_px2: float, chart: Chart, sky: Sky, prior: Belief
) -> Match | None:
    """None also if the prior is too vague to help: a gate of half the image."""
    margin_px = direct.gate_radius_px(prior)
    if len(stars) == 0 or not margin_px < prior.pose.lens.width_px / 2:
        return None
    stars = stars[:MOST_STARS]
    scene = Scene(stars, log_crowding(stars, searched_px2), chart, sky)
    view = stars_in_view(chart, sky, prior.pose, margin_px, _depth(stars))
    evidence = direct.match_direct(scene, view, prior, _GATE_SLACK_PX)
    if evidence.log_odds < direct.LEAST_LOG_ODDS:
        return None
    match = _refine(scene, view, evidence, prior)
    return match if len(match.pairs) else None


def _depth(stars: Floats) -> int:
    return 20 + 3 * len(stars) // 2


@kernel
def _refine(scene: Scene, view: Floats, evidence: Evidence, prior: Belief) -> Match:
    """Fit, match again about the fit with gates that allow for its scatter, and test the stars."""
    first = fit(evidence.pairs, prior, evidence.pose)
    slack_px = math.hypot(_scatter_px(evidence.pairs, first.pose), _GATE_SLACK_PX)
    # Roomy, so that the stars of the first fit don't count twice and a wrong one can be undone.
    roomy = first.covariance.copy()
    for i in range(POSE_SIZE):
        for j in range(POSE_SIZE):
            roomy[i, j] *= 9.0
    none = evidence.pairs[:0]
    pairs = weigh(scene, view, none, Belief(first.pose, roomy), first.pose, slack_px).pairs

    pose = fit(pairs, prior, first.pose).pose
    scatter_px = _scatter_px(pairs, pose)
    for pair in range(len(pairs)):
        pairs[pair, PAIR_VARIANCE] += scatter_px**2
    pairs = without_bad_stars(pairs, fit(pairs, prior, pose).pose.lens)
    return Match(fit(pairs, prior, pose), pairs, scatter_px, evidence.log_odds)


@kernel
def _scatter_px(pairs: Floats, pose: Pose) -> float:
    """The extra error that brings the median residual down to what chance could give."""
    count = len(pairs)
    if count < 4:
        return 0.0
    # The median of χ² with two degrees of freedom, less the fit's share, plus two of its sigmas.
    allowed = 2 * math.log(2.0) * (1 - POSE_SIZE / (2 * count)) * (1 + 3 / math.sqrt(count))
    excess = np.empty(count)
    for pair in range(count):
        miss_x, miss_y = residual_px(pairs, pair, pose)
        excess[pair] = (miss_x**2 + miss_y**2) / allowed - pairs[pair, PAIR_VARIANCE]
    return math.sqrt(max(median(excess), 0.0))
