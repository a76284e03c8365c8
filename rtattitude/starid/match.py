"""A frame's identification from end to end: a search, then the refinement of what it found."""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.compiled import kernel
from rtattitude.geometry.camera import POSE_SIZE, Lens
from rtattitude.geometry.median import median
from rtattitude.sky.astrometry import Sky
from rtattitude.starid import direct
from rtattitude.starid.chart import Chart
from rtattitude.starid.evidence import Evidence, weigh
from rtattitude.starid.lost_in_space import blind
from rtattitude.starid.lost_in_space.blind import WHOLE_SKY, Cap
from rtattitude.starid.lost_in_space.patterns import Patterns
from rtattitude.starid.pose import (
    PAIR_COLUMNS,
    PAIR_VARIANCE,
    Pose,
    PoseEstimate,
    fit,
    residual_px,
    widened,
)
from rtattitude.starid.single_frame import NO_ATTITUDE, FrameAttitude, misfit_px, summarise
from rtattitude.starid.view import Scene, bright_places_px, depth_for, log_crowding, stars_in_view
from rtattitude.starid.wahba import q_method, without_bad_stars

# Fainter detections than these add little to a fit, and are the likeliest to be false.
MOST_STARS = 100
_MOST_BLIND_STARS = 50
# A detection is in a crowd at this multiple of the mean density.
_CROWDED, _MOST_CLUTTER = 2.5, 300
# Gates are this much wider than the stated errors, so that it is TASTE that judges a star.
GATE_SLACK_PX = 0.15


class Index(NamedTuple):
    chart: Chart
    patterns: Patterns


class Match(NamedTuple):
    estimate: PoseEstimate
    pairs: Floats  # their variances include `scatter_px`
    scatter_px: float  # the error per star and axis that the stated sigmas leave unexplained
    log_odds: float
    summary: FrameAttitude  # meaningless for a single star
    misfit_px: float  # the part of the residuals that a better lens model would take away


def identify_blind(
    stars: Floats,
    index: Index,
    sky: Sky,
    lens: Lens,
    focal_sigma: float,
    guesses: float = 1,
    cap: Cap = WHOLE_SKY,
) -> Match | None:
    """`stars` is a centroid table. The image may be mirrored, whatever `lens` says.

    If this is one of several `guesses` at the lens, each needs that much better odds.
    A match whose centre is within a `cap` has better odds, as that is a hint.
    """
    least_stars = blind.LEAST_STARS - (cap.share < 1)
    if len(stars) < least_stars:
        return None
    # The chance of a false match is shared out: a tenth of it goes to the second try.
    match = _solve_blind(stars, stars, index, sky, lens, focal_sigma, cap, guesses / 0.9)
    if len(match.pairs) < least_stars and (clear := _outside_clutter(stars, lens)) is not None:
        match = _solve_blind(stars, clear, index, sky, lens, focal_sigma, cap, guesses / 0.1)
    return match if len(match.pairs) >= least_stars else None


def _outside_clutter(stars: Floats, lens: Lens) -> Floats | None:
    """Foliage, masts and glare make crowds of detections. None if there is no crowd."""
    area_px2 = lens.width_px * lens.height_px
    is_clear = log_crowding(stars[:_MOST_CLUTTER], area_px2) < math.log(_CROWDED / area_px2)
    return stars[:_MOST_CLUTTER][is_clear] if is_clear[:_MOST_BLIND_STARS].mean() < 0.6 else None


@kernel
def _solve_blind(
    stars: Floats,
    bright: Floats,
    index: Index,
    sky: Sky,
    lens: Lens,
    focal_sigma: float,
    cap: Cap,
    tries: float,
) -> Match:
    """Search among the `bright` stars, and then match all. It has no pairs if the search fails."""
    chart, patterns = index
    area_px2 = lens.width_px * lens.height_px
    stars, bright = stars[:MOST_STARS], bright[:_MOST_BLIND_STARS]
    least_log_odds = blind.LEAST_LOG_ODDS + math.log(tries)
    scene = Scene(bright, log_crowding(bright, area_px2), chart, sky)
    evidence = blind.match_blind(scene, patterns, lens, focal_sigma, cap, least_log_odds)
    prior = blind.blind_prior(evidence.pose, lens, focal_sigma)
    if evidence.log_odds < least_log_odds:
        return _no_match(prior)
    view = evidence.in_view
    if len(stars) > len(bright):
        view = stars_in_view(chart, sky, evidence.pose, 0.01 * lens.width_px, depth_for(stars))
    evidence = Evidence(evidence.log_odds - math.log(tries), evidence.pairs, evidence.pose, view)
    return _refine(Scene(stars, _uniform(stars, area_px2), chart, sky), evidence, prior)


@kernel
def expected(
    last: PoseEstimate, chart: Chart, sky: Sky, sigma_px: float, count: int
) -> tuple[PoseEstimate, Floats]:
    """The prior for a next frame that may have moved so far, and where its brightest stars lie."""
    prior = widened(last, sigma_px)
    return prior, bright_places_px(chart, sky, prior.pose, count)


def identify_direct(
    stars: Floats,
    searched_px2: float,
    chart: Chart,
    sky: Sky,
    prior: PoseEstimate,
    least_log_odds: float = direct.LEAST_LOG_ODDS,
) -> Match | None:
    """None also if the prior is too vague to help: a gate of half the image."""
    match = solve_direct(stars[:MOST_STARS], searched_px2, chart, sky, prior, least_log_odds)
    return match if len(match.pairs) else None


@kernel
def solve_direct(
    stars: Floats,
    searched_px2: float,
    chart: Chart,
    sky: Sky,
    prior: PoseEstimate,
    least_log_odds: float,
) -> Match:
    """`identify_direct`, for other kernels. It has no pairs if it fails."""
    margin_px = direct.gate_radius_px(prior)
    if len(stars) and margin_px < prior.pose.lens.width_px / 2:
        scene = Scene(stars, log_crowding(stars, searched_px2), chart, sky)
        view = stars_in_view(chart, sky, prior.pose, margin_px, depth_for(stars))
        evidence = direct.match_direct(scene, view, prior, GATE_SLACK_PX)
        if evidence.log_odds > least_log_odds:
            return _refine(scene, evidence, prior)
    return _no_match(prior)


@kernel
def _no_match(prior: PoseEstimate) -> Match:
    return Match(prior, np.empty((0, PAIR_COLUMNS)), 0.0, -np.inf, NO_ATTITUDE, 0.0)


@kernel
def _uniform(stars: Floats, area_px2: float) -> Floats:
    """Once the pose is proved, crowding has nothing more to guard against."""
    return np.full(len(stars), -math.log(area_px2))


@kernel
def _refine(scene: Scene, evidence: Evidence, prior: PoseEstimate) -> Match:
    """Fit, match again about the fit with gates that allow for its scatter, and test the stars."""
    estimate = fit(evidence.pairs, prior, evidence.pose)
    slack_px = math.hypot(_scatter_px(evidence.pairs, estimate.pose), GATE_SLACK_PX)
    pairs = _rematched(scene, evidence.in_view, estimate, slack_px)
    # Gates that are too tight keep only the stars that happen to fit, and so hide a poor lens.
    for _ in range(2):
        if len(pairs) < blind.LEAST_STARS or len(pairs) > 0.9 * len(scene.stars):
            break
        slack_px *= 2.5
        more = _rematched(scene, evidence.in_view, estimate, slack_px)
        if len(more) <= 1.08 * len(pairs) + 1:
            break
        pairs = more

    return fitted(pairs, prior, estimate.pose, scene.sky, evidence.log_odds)


@kernel
def fitted(pairs: Floats, prior: PoseEstimate, start: Pose, sky: Sky, log_odds: float) -> Match:
    """Of stars that are named. Their variances are widened, in place."""
    estimate = fit(pairs, prior, start)
    scatter_px = _scatter_px(pairs, estimate.pose)
    for pair in range(len(pairs)):
        pairs[pair, PAIR_VARIANCE] += scatter_px**2
    kept, attitude = without_bad_stars(pairs, estimate.pose.lens)
    if scatter_px > 0.0 or len(kept) < len(pairs):
        estimate = fit(kept, prior, estimate.pose)
        attitude = q_method(kept, estimate.pose.lens)
    misfit = misfit_px(kept, estimate.pose)
    summary = summarise(kept, estimate, attitude, sky, misfit)
    return Match(estimate, kept, scatter_px, log_odds, summary, misfit)


@kernel
def _rematched(scene: Scene, view: Floats, estimate: PoseEstimate, slack_px: float) -> Floats:
    # Roomy, so that the stars of the first fit don't count twice and a wrong one can be undone.
    roomy = PoseEstimate(estimate.pose, 9.0 * estimate.covariance)
    return weigh(scene, view, view[:0], roomy, estimate.pose, slack_px).pairs


@kernel
def _scatter_px(pairs: Floats, pose: Pose) -> float:
    """The extra error that brings the median residual down to what chance could give."""
    count = len(pairs)
    if count < 4:
        return 0.0
    # The median of χ² with two degrees of freedom, less the fit's share, plus two of its sigmas.
    allowed = 2 * math.log(2.0) * (1 - POSE_SIZE / (2 * count)) * (1 + 3 / math.sqrt(count))
    excess, above = np.empty(count), 0
    for pair in range(count):
        residual_x, residual_y = residual_px(pairs, pair, pose)
        excess[pair] = (residual_x**2 + residual_y**2) / allowed - pairs[pair, PAIR_VARIANCE]
        above += excess[pair] > 0.0
    return math.sqrt(max(median(excess), 0.0)) if 2 * above > count else 0.0
