"""Names the stars with no knowledge of the attitude."""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.stars import X, Y
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.camera import K1, Lens
from rtattitude.geometry.vector import Vector, chord, row
from rtattitude.sky.catalogue import directions
from rtattitude.starid.evidence import Evidence, weigh
from rtattitude.starid.lost_in_space.patterns import Patterns
from rtattitude.starid.lost_in_space.triangles import LEAD_PARITY, LEAD_STARS, Tolerance, find_leads
from rtattitude.starid.pose import (
    K1_SIGMA,
    PAIR_COLUMNS,
    Pose,
    PoseEstimate,
    measured_ray,
    pose_prior,
)
from rtattitude.starid.view import Scene, depth_for, describe_star, join, stars_in_view

LEAST_STARS = 4
# A frame of no real stars is wrongly accepted less than once in this many.
LEAST_LOG_ODDS = math.log(1e7)

# The weighing needs a Gaussian prior for the attitude. It gets a wide one, and the odds are then
# corrected to a prior that is uniform over all rotations (volume 8π²), both parities and the three
# grades of lens below.
_WIDE_RAD = 0.1
_LOG_TO_UNIFORM = 1.5 * math.log(2 * math.pi * _WIDE_RAD**2) - math.log(8 * math.pi**2 * 2 * 3)
# A fair lens, a fine one and a poor one: the unmodelled error per star, as a share of the image's
# width, and the sigma of k1.
_LENS_GRADES = ((3e-4, K1_SIGMA), (0.0, K1_SIGMA / 8), (1.2e-3, K1_SIGMA))
_HINT_WEIGHT = 0.25  # a prior over the cap is added to the uniform one, and weighs this much
_MOST_LEADS = 1500
_MOST_WITH_NO_WITNESS = 5  # detections; within a cap, three of so few may prove enough


class Cap(NamedTuple):
    """The part of the sky in which the image's centre is said to lie."""

    centre: Vector
    share: float  # of the whole sky

    @classmethod
    def of(cls, ra_rad: float, dec_rad: float, radius_rad: float) -> "Cap":
        x, y, z = directions(np.array(ra_rad), np.array(dec_rad)).tolist()
        return cls((x, y, z), math.sin(min(radius_rad, math.pi) / 2) ** 2)


WHOLE_SKY = Cap((0.0, 0.0, 1.0), 1.0)


class _Pass(NamedTuple):
    anchors: int  # the brightest this many detections
    among: int  # corners come from those brighter than the anchor, or from this many if more
    corners: int
    place_px: float
    shape: float


# The cheapest and likeliest first; then for stars out of order, then for a distorting lens.
_PASSES = (
    _Pass(anchors=36, among=0, corners=12, place_px=0.8, shape=0.002),
    _Pass(anchors=8, among=10, corners=9, place_px=1.0, shape=0.003),
    _Pass(anchors=16, among=6, corners=6, place_px=1.5, shape=0.010),
)


@kernel
def blind_prior(pose: Pose, lens: Lens, focal_sigma: float) -> PoseEstimate:
    """Next to nothing about the attitude, and the nominal `lens` with the parity of `pose`."""
    seen = Lens(lens.width_px, lens.height_px, lens.focal_px, lens.k1, pose.lens.parity)
    return pose_prior(Pose(pose.q_icrs_from_camera, seen), _WIDE_RAD, focal_sigma, K1_SIGMA)


@kernel
def match_blind(
    scene: Scene,
    patterns: Patterns,
    lens: Lens,
    focal_sigma: float,
    cap: Cap,
    least_log_odds: float,
) -> Evidence:
    """The first naming whose odds are high enough, or else the best that was tried."""
    stars = scene.stars
    rays = np.empty((len(stars), 3))
    for i in range(len(stars)):
        rays[i, 0], rays[i, 1], rays[i, 2] = camera.back_project(lens, stars[i, X], stars[i, Y])

    nothing = np.empty((0, PAIR_COLUMNS))
    best = Evidence(-np.inf, nothing, Pose((0.0, 0.0, 0.0, 1.0), lens), nothing)
    tried, needs_witness = 0, cap.share >= 1 or len(stars) > _MOST_WITH_NO_WITNESS
    for search in _PASSES:
        place_rad = search.place_px * max(1.0, lens.width_px / 1500) / lens.focal_px
        tolerance = Tolerance(place_rad, search.shape, 1.6 * focal_sigma, needs_witness)
        for anchor in range(0 if search.among else 2, min(search.anchors, len(stars))):
            among = max(anchor, search.among)
            leads = find_leads(patterns, rays, anchor, among, search.corners, tolerance)
            for lead in range(len(leads)):
                seeds, near = _seeded(scene, leads[lead], lens)
                centre = quaternion.rotate(near.q_icrs_from_camera, (0.0, 0.0, 1.0))
                log_prior = _LOG_TO_UNIFORM
                if chord(centre, cap.centre) ** 2 / 4 < cap.share < 1:
                    log_prior += math.log1p(_HINT_WEIGHT / cap.share)
                evidence = _follow(scene, seeds, near, lens, focal_sigma, log_prior, least_log_odds)
                best, tried = evidence if evidence.log_odds > best.log_odds else best, tried + 1
                if best.log_odds > least_log_odds or tried == _MOST_LEADS:
                    return best
    return best


@kernel
def _seeded(scene: Scene, lead: Array, nominal: Lens) -> tuple[Floats, Pose]:
    """A lead's three pairs, and the pose that they suggest."""
    parity = nominal.parity * lead[LEAD_PARITY]
    lens = Lens(nominal.width_px, nominal.height_px, nominal.focal_px, nominal.k1, parity)
    seeds = np.empty((3, PAIR_COLUMNS))
    for k in range(3):
        describe_star(seeds[k], scene.chart.stars, lead[LEAD_STARS + k], scene.sky, lens.focal_px)
        join(seeds[k], seeds[k], scene.stars, lead[k])
    return seeds, pose_from_pair(seeds, lens)


@kernel
def _follow(
    scene: Scene,
    seeds: Floats,
    near: Pose,
    lens: Lens,
    focal_sigma: float,
    log_prior: float,
    least_log_odds: float,
) -> Evidence:
    prior = blind_prior(near, lens, focal_sigma)
    view = stars_in_view(scene.chart, scene.sky, near, 0.01 * lens.width_px, depth_for(scene.stars))
    best = Evidence(-np.inf, seeds, near, view)
    for slack, k1_sigma in _LENS_GRADES:
        prior.covariance[K1, K1] = k1_sigma**2
        evidence = weigh(scene, view, seeds, prior, near, slack * lens.width_px)
        if evidence.log_odds + log_prior > best.log_odds:
            best = Evidence(evidence.log_odds + log_prior, evidence.pairs, near, view)
        if best.log_odds > least_log_odds or best.log_odds < 0.0:
            break
    return best


@inner_kernel
def pose_from_pair(pairs: Floats, lens: Lens) -> Pose:
    """The attitude and focal length that put the first two stars just where they were seen."""
    for attempt in range(3):
        first, second = measured_ray(pairs, 0, lens), measured_ray(pairs, 1, lens)
        stretch = chord(first, second) / chord(row(pairs, 0), row(pairs, 1))
        if attempt == 2 or abs(stretch - 1) < 1e-3:
            break
        lens = camera.adjusted(lens, math.log(stretch), 0.0)
    q_camera_from_pair = quaternion.from_pair(first, second)
    q_icrs_from_pair = quaternion.from_pair(row(pairs, 0), row(pairs, 1))
    return Pose(quaternion.multiply(q_icrs_from_pair, quaternion.inverse(q_camera_from_pair)), lens)
