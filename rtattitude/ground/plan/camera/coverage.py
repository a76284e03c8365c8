"""A camera over the whole sky: the service's own matchers, on the stars that it would find."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, solve_discrete_are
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


def filtered_rad(
    frame_rad: Floats, gyro: Gyro, scan_rad_s: float, period_s: float, latency_s: float
) -> Floats:
    """The steady error about each body axis (Farrenkopf's model), at a fix's mean age.

    The scan is about Z. It carries the error in roll across the boresight, where frames show it.
    """
    # In units of the frame's least error, which keeps the solver well scaled.
    unit_rad, identity, sensed = frame_rad.min(), np.eye(3), np.eye(6, 3)
    walks = np.array([gyro.angle_walk_rad_rts, gyro.bias_walk_rad_s_rts]) / unit_rad
    density = np.diag(np.repeat(np.maximum(walks**2, 1e-14), 3))
    dynamics = np.block([[np.cross([0, 0, scan_rad_s], identity), -identity], [np.zeros((3, 6))]])

    def step(span_s: float) -> tuple[Floats, Floats]:
        """The transition and the process noise, by Van Loan's (1978) method."""
        both = expm(np.block([[-dynamics, density], [np.zeros((6, 6)), dynamics.T]]) * span_s)
        noise = both[6:, 6:].T @ both[:6, 6:]
        return both[6:, 6:].T, (noise + noise.T) / 2

    (transition, noise), frame = step(period_s), np.diag(frame_rad / unit_rad) ** 2
    before = solve_discrete_are(transition.T, sensed, noise, frame)
    after = before - before[:, :3] @ np.linalg.solve(before[:3, :3] + frame, before[:3])
    transition, noise = step(latency_s + period_s / 2)
    return unit_rad * np.sqrt((transition @ after @ transition.T + noise).diagonal()[:3])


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
