"""A camera over the whole sky: the service's own matchers, on the stars that it would find."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Floats
from rtattitude.detection.stars import SIGMA, X, Y, brightest_first
from rtattitude.geometry.camera import Lens
from rtattitude.geometry.quaternion import as_quaternion
from rtattitude.ground.plan.camera.sensitivity import Design
from rtattitude.sensors.gyro.model import Gyro
from rtattitude.sky.astrometry import CATALOGUE_SKY
from rtattitude.starid.chart import MAGNITUDE
from rtattitude.starid.match import MOST_STARS, Index, identify_blind, identify_direct
from rtattitude.starid.pose import PAIR_STAR, PAIR_X, PAIR_Y, Pose, PoseEstimate, pose_prior
from rtattitude.starid.view import stars_in_view

_DEPTH = 150
_COLOUR_SCATTER_MAG = 0.15  # no camera has Gaia's passband
_TRACKING_PX = 0.3
_GOLDEN_RAD = math.pi * (3 - 5**0.5)


class Patch(NamedTuple):
    pose: Pose
    places_px: Floats
    magnitude: Floats
    luck: Floats  # for each star: a uniform draw for being found, and two normal ones for its place


class Reach(NamedTuple):
    """A value for each patch of sky."""

    stars: Floats
    is_solved_blind: Floats
    is_tracked: Floats
    across_rad: Floats  # one frame's sigma on each axis across the boresight; inf with no fix
    roll_rad: Floats


def patches_of_sky(index: Index, lens: Lens, count: int) -> list[Patch]:
    """Evenly spread, on a Fibonacci spiral. The draws are fixed, so that exposures compare."""
    rng, steps = np.random.default_rng(0), np.arange(count)
    polar = np.arccos(1 - 2 * (steps + 0.5) / count)
    angles = np.column_stack([steps * _GOLDEN_RAD, polar, rng.uniform(0, 2 * math.pi, count)])
    patches = []
    for q in Rotation.from_euler("ZYZ", angles).as_quat().tolist():
        pose = Pose(as_quaternion(q), lens)
        view = stars_in_view(index.chart, CATALOGUE_SKY, pose, 0.0, _DEPTH)
        magnitude = index.chart.stars[view[:, PAIR_STAR].astype(np.int64), MAGNITUDE]
        magnitude = magnitude + _COLOUR_SCATTER_MAG * rng.standard_normal(len(view))
        luck = np.column_stack([rng.random(len(view)), rng.standard_normal((len(view), 2))])
        patches.append(Patch(pose, view[:, PAIR_X : PAIR_Y + 1], magnitude, luck))
    return patches


def reach_of(design: Design, patches: list[Patch], index: Index, focal_sigma: float) -> Reach:
    lens, rows, (mean_impostors, fluxes) = design.lens, [], design.impostors()
    draws = np.random.default_rng(1)
    for pose, places_px, magnitude, luck in patches:
        electrons, probability, sigma_px = design.sightings(magnitude, places_px)
        table = np.column_stack([places_px + sigma_px[:, None] * luck[:, 1:], electrons, sigma_px])
        stars = brightest_first(table[luck[:, 0] < probability])[:MOST_STARS]
        x, y, level = draws.random((3, min(draws.poisson(mean_impostors), MOST_STARS)))
        flux, sharp_px = fluxes[0] * (fluxes[1] / fluxes[0]) ** level, np.full(len(x), 0.1)
        impostors = np.column_stack([x * lens.width_px, y * lens.height_px, flux, sharp_px])
        found = brightest_first(np.vstack([stars, impostors]))[:MOST_STARS]
        is_solved = identify_blind(found, index, CATALOGUE_SKY, lens, focal_sigma) is not None
        scene = found, lens.width_px * lens.height_px, index.chart, CATALOGUE_SKY
        is_tracked = is_solved or identify_direct(*scene, tracking_prior(pose)) is not None
        errors = (
            _frame_errors_rad(stars, lens) if is_tracked and len(stars) else (math.inf, math.inf)
        )
        rows.append((len(stars), is_solved, is_tracked, *errors))
    return Reach(*np.array(rows, np.float64).T)


def tracking_prior(pose: Pose) -> PoseEstimate:
    """What the filter knows of a camera that it has been tracking."""
    share = _TRACKING_PX / pose.lens.width_px
    return pose_prior(pose, _TRACKING_PX / pose.lens.focal_px, share, share)


def filtered_rad(frame_rad: float, gyro: Gyro, period_s: float, latency_s: float) -> float:
    """One axis's steady error with a gyro (Farrenkopf's model), at a fix's mean age."""
    if not math.isfinite(frame_rad):
        return math.inf
    # In units of the frame's error, which keeps the solver well scaled.
    walk2, bias_walk2 = (
        np.array([gyro.angle_walk_rad_rts, gyro.bias_walk_rad_s_rts]) / frame_rad
    ) ** 2

    def step(span_s: float) -> tuple[Floats, Floats]:
        of_bias = np.array([[span_s**2 / 3, -span_s / 2], [-span_s / 2, 1.0]]) * max(
            bias_walk2, 1e-14
        )
        return np.array([[1, -span_s], [0, 1]]), (np.diag([walk2, 0.0]) + of_bias) * span_s

    transition, noise = step(period_s)
    before = solve_discrete_are(transition.T, np.eye(2, 1), noise, np.eye(1))
    after = before - np.outer(before[0], before[0]) / (before[0, 0] + 1)
    transition, noise = step(latency_s + period_s / 2)
    return frame_rad * math.sqrt((transition @ after @ transition.T + noise)[0, 0])


def _frame_errors_rad(stars: Floats, lens: Lens) -> tuple[float, float]:
    """Of a weighted fit of a shift and a twist. One star gives no twist."""
    weights = stars[:, SIGMA] ** -2
    offsets_px = stars[:, X : Y + 1] - (np.array(lens[:2]) - 1) / 2
    centre_px = weights @ offsets_px / weights.sum()
    if len(stars) == 1:
        return stars.item(0, SIGMA) / lens.focal_px, math.inf
    roll2 = 1 / (weights @ ((offsets_px - centre_px) ** 2).sum(axis=1))
    across_px2 = 1 / weights.sum() + roll2 * (centre_px @ centre_px) / 2
    return math.sqrt(across_px2) / lens.focal_px, math.sqrt(roll2)
