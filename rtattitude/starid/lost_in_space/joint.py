"""Solves blind from stars spread over several cameras, none of which has enough by itself.

The Instrument Pointing System of Spacelab acquired with three narrow trackers in this way. Two
stars of one camera are tried against every catalogue pair that far apart. Each such hypothesis says
where the other cameras look, and the few that put stars on their detections are weighed in full.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from rtattitude.arrays import Floats, Ints
from rtattitude.detection.stars import SIGMA, X, Y
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.camera import Lens
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.geometry.vector import ARCSEC
from rtattitude.sky.astrometry import Sky
from rtattitude.starid.chart import Chart
from rtattitude.starid.lost_in_space.blind import LEAST_LOG_ODDS, LEAST_STARS, pose_from_pair
from rtattitude.starid.match import identify_direct
from rtattitude.starid.pose import K1_SIGMA, PAIR_COLUMNS, Pose, PoseEstimate, fit, pose_prior
from rtattitude.starid.view import describe_star, join

_STARS_PER_CAMERA = 5
_BASE_PAIRS = 3
_WEIGHED = 12
_MOST_DEPTH = 2**17
MOUNT_SIGMA_RAD = 20 * ARCSEC
# The screening works on catalogue places, which aberration moves by this much against each other.
_ABERRATION_RAD = 40 * ARCSEC
# Narrow lenses are all but pinholes, and two stars can't tell k1 from the focal length.
NARROW_K1_SIGMA = K1_SIGMA / 8


class CameraStars(NamedTuple):
    """One camera's stars. Its mount also allows for any turn between its frame and the others'."""

    stars: Floats  # a centroid table
    lens: Lens
    focal_sigma: float
    q_body_from_camera: Quaternion
    chart: Chart


def identify_jointly(fields: Sequence[CameraStars], sky: Sky) -> tuple[Pose, int] | None:
    """The first field's pose, and how many of its stars were named. It must have at least two."""
    fields = [each._replace(stars=each.stars[:_STARS_PER_CAMERA]) for each in fields]
    base, total = fields[0], sum(len(each.stars) for each in fields)
    if len(base.stars) < 2 or total < LEAST_STARS or total == len(base.stars):
        return None
    # Cameras that see this many stars see down to about this rank in the whole sky.
    sky_share = sum(f.lens.width_px * f.lens.height_px / f.lens.focal_px**2 for f in fields) / (
        4 * math.pi
    )
    typical_rank = total / sky_share
    tree = scipy.spatial.cKDTree(
        base.chart.stars[: min(int(3 * typical_rank), _MOST_DEPTH), :3], balanced_tree=False
    )

    for two in itertools.islice(_pairs_brightest_first(len(base.stars)), _BASE_PAIRS):
        for named, log_prior in _likeliest(fields, two, tree, typical_rank):
            estimate = _estimate_from(base, two, named, sky)
            log_odds, matched = log_prior - math.log(_BASE_PAIRS), 2
            for field in fields:
                stars = np.delete(field.stars, two, axis=0) if field is base else field.stars
                prior = estimate if field is base else _carried(estimate, base, field)
                area_px2 = field.lens.width_px * field.lens.height_px
                match = identify_direct(
                    stars, area_px2, field.chart, sky, prior, least_log_odds=0.0
                )
                # A camera may see only cloud or hot pixels, so a failure merely halves the odds.
                log_odds += np.logaddexp(0.0, match.log_odds if match else -np.inf) - math.log(2)
                matched += len(match.pairs) if match and field is base else 0
            if log_odds > LEAST_LOG_ODDS:
                return estimate.pose, matched
    return None


def _pairs_brightest_first(count: int) -> Iterator[tuple[int, int]]:
    return ((first, second) for second in range(count) for first in range(second))


def _likeliest(
    fields: Sequence[CameraStars],
    two: tuple[int, int],
    tree: "scipy.spatial.cKDTree",
    typical_rank: float,
) -> Iterator[tuple[Ints, float]]:
    """Catalogue pairs for the base pair, best backed first, each with its log prior chance."""
    rays, sigmas = (
        np.concatenate(parts) for parts in zip(*map(_rays_and_sigmas, fields), strict=True)
    )
    apart = float(np.linalg.norm(rays[two[0]] - rays[two[1]]))
    noise = float(np.hypot(*fields[0].stars[list(two), SIGMA])) / fields[0].lens.focal_px
    give = 2 * fields[0].focal_sigma * apart + 4 * noise
    if apart < 30 * noise:
        return
    pairs = tree.query_pairs(apart + give, output_type="ndarray")
    pairs = pairs[
        np.linalg.norm(tree.data[pairs[:, 0]] - tree.data[pairs[:, 1]], axis=1) > apart - give
    ]
    pairs = np.vstack([pairs, pairs[:, ::-1]])
    log_prior = _log_brightness(pairs, typical_rank).sum(axis=1)
    log_prior -= np.logaddexp.reduce(log_prior)

    axes_icrs, axes_body = _axes(*tree.data[pairs.T]), _axes(*rays[list(two), None])[0]
    backing = np.zeros(len(pairs))
    for other in set(range(len(rays))) - set(two):
        lever = np.linalg.norm(rays[other] - rays[two[0]])
        radius = (
            3 * math.hypot(sigmas[other], sigmas[two[0]], noise / apart * lever) + _ABERRATION_RAD
        )
        gap, star = tree.query((axes_body @ rays[other]) @ axes_icrs, distance_upper_bound=radius)
        chance_log = math.log(min(typical_rank * radius**2 / 4, 1.0))
        backing += np.isfinite(gap) * np.maximum(
            _log_brightness(star, typical_rank) - chance_log, 0.1
        )
    for best in np.argsort(-(backing + log_prior))[:_WEIGHED]:
        yield pairs[best], float(log_prior[best])


def _log_brightness(ranks: Ints, typical_rank: float) -> Floats:
    """How likely a star of this rank is to have been detected, but for a constant."""
    return -2 * np.log1p(ranks / typical_rank)


def _rays_and_sigmas(field: CameraStars) -> tuple[Floats, Floats]:
    """Directions in the body, and their sigmas in radians."""
    seen = np.array(
        [camera.back_project(field.lens, *star[X : Y + 1]) for star in field.stars]
    ).reshape(-1, 3)
    from_lens = field.focal_sigma * np.hypot(seen[:, 0], seen[:, 1])
    sigmas = np.sqrt(
        from_lens**2 + (field.stars[:, SIGMA] / field.lens.focal_px) ** 2 + MOUNT_SIGMA_RAD**2
    )
    return seen @ quaternion.as_matrix(field.q_body_from_camera).T, sigmas


def _axes(first: Floats, second: Floats) -> Floats:
    """For each pair of directions, three orthogonal unit rows."""
    middle, normal = first + second, np.cross(first, second)
    axes = np.stack([middle, np.cross(normal, middle), normal], axis=1)
    return axes / np.linalg.norm(axes, axis=2, keepdims=True)


def _estimate_from(base: CameraStars, two: tuple[int, int], named: Ints, sky: Sky) -> PoseEstimate:
    seeds = np.empty((2, PAIR_COLUMNS))
    for seed, detection, star in zip(seeds, two, named.tolist(), strict=True):
        describe_star(seed, base.chart.stars, star, sky, base.lens.focal_px)
        join(seed, seed, base.stars, detection)
    start = pose_from_pair(seeds, base.lens)
    prior = pose_prior(start._replace(lens=base.lens), 0.1, base.focal_sigma, NARROW_K1_SIGMA)
    return fit(seeds, prior, start)


def _carried(estimate: PoseEstimate, base: CameraStars, other: CameraStars) -> PoseEstimate:
    q_base_from_other = quaternion.between(base.q_body_from_camera, other.q_body_from_camera)
    q = quaternion.multiply(estimate.pose.q_icrs_from_camera, q_base_from_other)
    prior = pose_prior(Pose(q, other.lens), MOUNT_SIGMA_RAD, other.focal_sigma, NARROW_K1_SIGMA)
    rotvec = quaternion.as_matrix(q_base_from_other)
    prior.covariance[:3, :3] += rotvec.T @ estimate.covariance[:3, :3] @ rotvec
    return prior
