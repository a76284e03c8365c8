"""A frame's stars as a fix: named from the filter's own prediction, at the frame's own time."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.stars import SIGMA
from rtattitude.geometry import camera
from rtattitude.geometry.camera import POSE_SIZE, Lens
from rtattitude.geometry.matrix import cholesky, solve_lower
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.mekf.kalman import Measurement
from rtattitude.mekf.state import AidStatus, State
from rtattitude.sensors.aiding import AidingSensor, Extrinsics
from rtattitude.sensors.camera import noise as star_noise
from rtattitude.sensors.camera.model import Camera
from rtattitude.sensors.camera.noise import StarNoise
from rtattitude.sensors.tracker import Fix, Observation
from rtattitude.sky.observer import Observer
from rtattitude.starid.colour import decolour
from rtattitude.starid.direct import LEAST_LOG_ODDS as DIRECT_LOG_ODDS
from rtattitude.starid.lost_in_space.blind import LEAST_LOG_ODDS as BLIND_LOG_ODDS
from rtattitude.starid.match import Match, Plain, identify_direct
from rtattitude.starid.pose import (
    K1_SIGMA,
    PAIR_DETECTION,
    PAIR_STAR,
    PAIR_VARIANCE,
    PAIR_X,
    PAIR_Y,
    Pose,
    normal_equations,
    pose_prior,
    residual_px,
)
from rtattitude.starid.wahba import leverage, q_method

# A blind solution is made without refraction, which near the horizon is worth this much.
_BLIND_SIGMA_RAD = math.radians(0.1)
_BLIND_FOCAL_SIGMA = 0.003
# One from near a guess may rest on a single star, so its gate must be too narrow to hold another.
_NEAR_SIGMA_RAD = math.radians(0.03)
# A direct match that names far fewer stars than the blind one has only caught some by chance.
_LEAST_SHARE_OF_BLIND = 0.6
# With this many stars named, and that share of the list, a blind solution would add nothing.
PLENTY = 8
# The filter averages over some tens of frames, and a star with a close neighbour is off by the same
# amount in all of them. So its catalogue error costs it this many times more weight.
_REPEATS = 15.0


class BlindSolution(NamedTuple):
    pose: Pose
    matched: int
    scatter_px: float
    is_near_guess: bool = False  # such as a load. Other cameras' stars helped to prove it.


@dataclass(frozen=True)
class StarFix:
    t_ns: int
    camera: Camera
    stars: Floats  # a centroid table
    searched_px2: float
    observer: Observer
    blind: BlindSolution | None
    exposure_s: float
    is_stacked: bool
    is_copy: bool
    is_unchecked: bool

    @property
    def seat(self) -> AidingSensor:
        return self.camera.seat

    @property
    def rank(self) -> int:
        return self.camera.number

    @property
    def size(self) -> int:
        return len(self.stars)

    def supersedes(self, other: Fix) -> bool:
        if self.size > other.size or not isinstance(other, StarFix):
            return self.size > other.size
        is_now_checked = other.is_unchecked and not self.is_unchecked
        return is_now_checked or bool(self.blind and self.blind.is_near_guess and not other.blind)

    def is_explained_by(self, pairs: Floats | None) -> bool:
        return pairs is not None and len(pairs) >= max(PLENTY, _LEAST_SHARE_OF_BLIND * self.size)

    def read(self, state: State, attitude_known: bool) -> Observation | None:
        noise = state.statuses.get(self.rank, AidStatus()).star_noise
        if self.blind is not None and noise.frames == 1:
            guess_px2 = max(noise.repeating_px2, self.blind.scatter_px**2)
            noise = noise._replace(mean_repeating_px2=guess_px2)
        placing = self.seat.placing(state)
        match = self._identify(state if attitude_known else None, placing, noise)
        if match is None:
            return None

        (q, lens), _ = match.estimate
        residuals, repeating_share, lower, values = _condensed(
            match.pairs,
            self.camera.chart.stars,
            self.camera.colour,
            q,
            tuple(lens),
            match.scatter_px,
            self.stars,
            noise.white,
            noise.repeating_px2,
        )
        rows = lower.T @ placing.pose_from_state
        if not self.seat.prior.k1:
            values *= rows.any(axis=1)  # what speaks only of a frozen lens is no surprise
        q, mean = self.camera.as_state(match.estimate.pose, state, placing)
        measurement = Measurement(q, mean, rows, values, repeating_share, POSE_SIZE * self.rank)
        return Observation(measurement, self.blind is not None, match.pairs, noise.after(residuals))

    def _identify(self, state: State | None, placing: Extrinsics, noise: StarNoise) -> Match | None:
        stars = self.stars.copy()
        stars[:, SIGMA] = np.sqrt(noise.white * stars[:, SIGMA] ** 2 + noise.repeating_px2)
        scene = stars, self.searched_px2, self.camera.chart, self.observer.sky_at(self.t_ns)
        match = None
        if state is not None:
            prior = self.camera.estimate(state, placing)
            match = identify_direct(*scene, prior, self._least_log_odds(state))
        blind = self.blind
        if blind is None or (match and len(match.pairs) >= _LEAST_SHARE_OF_BLIND * blind.matched):
            return match
        sigma_rad, least_log_odds = (
            (_NEAR_SIGMA_RAD, 0.0) if blind.is_near_guess else (_BLIND_SIGMA_RAD, DIRECT_LOG_ODDS)
        )
        prior = pose_prior(blind.pose, sigma_rad, _BLIND_FOCAL_SIGMA, K1_SIGMA / 4)
        return identify_direct(*scene, prior, least_log_odds)

    def _least_log_odds(self, state: State) -> float:
        """Each blind frame is another chance for a speck to fall in a gate, so the bar rises."""
        if state.is_assumed:
            return BLIND_LOG_ODDS
        misses = state.statuses.get(self.rank, AidStatus()).misses
        return min(DIRECT_LOG_ODDS + math.log1p(misses), BLIND_LOG_ODDS)


@kernel
def _condensed(
    pairs: Floats,
    chart_stars: Floats,
    colour: float,
    q_icrs_from_camera: Quaternion,
    lens: Plain,
    scatter_px: float,
    stars: Floats,
    white: float,
    repeating_px2: float,
) -> tuple[Floats, float, Floats, Floats]:
    """A residual table for `StarNoise`, and then what `condense` gives."""
    pose = Pose(q_icrs_from_camera, Lens(*lens))
    decolour(pairs, chart_stars, pose.lens, colour)
    table = residual_table(pairs, scatter_px, stars, white, repeating_px2)
    if len(pairs) >= POSE_SIZE:
        _measure_misses(pairs, pose.lens, table)
    share, lower, values = condense(pairs, pose, table, white)
    return table, share, lower, values


@kernel
def residual_table(
    pairs: Floats, scatter_px: float, stars: Floats, white: float, repeating_px2: float
) -> Floats:
    """With each star's variance taken apart, and the misses left at zero."""
    table = np.zeros((len(pairs), 6))
    for pair in range(len(pairs)):
        stated = stars[int(pairs[pair, PAIR_DETECTION]), SIGMA] ** 2
        total = pairs[pair, PAIR_VARIANCE]
        table[pair, star_noise.STAR] = pairs[pair, PAIR_STAR]
        table[pair, star_noise.STATED_VARIANCE] = stated
        table[pair, star_noise.TOTAL_VARIANCE] = total
        table[pair, star_noise.CATALOGUE_VARIANCE] = (
            total - white * stated - repeating_px2 - scatter_px**2
        )
    return table


@inner_kernel
def weighed_variance(residual: Floats) -> float:
    return residual[star_noise.TOTAL_VARIANCE] + _REPEATS * residual[star_noise.CATALOGUE_VARIANCE]


@kernel
def condense(
    pairs: Floats, pose: Pose, table: Floats, white: float
) -> tuple[float, Floats, Floats]:
    """The share of a frame's variance that repeats; L and z, as rows Lᵀ and values z to fuse.

    However many stars there are, these five rows say all that they say. One star leaves three of
    them zero. The variances of `pairs` become those that the stars were weighed by.
    """
    repeating = weights = 0.0
    for pair in range(len(pairs)):
        total = pairs[pair, PAIR_VARIANCE]
        pairs[pair, PAIR_VARIANCE] = weighed_variance(table[pair])
        weight = 1.0 / pairs[pair, PAIR_VARIANCE]
        repeating += (total - white * table[pair, star_noise.STATED_VARIANCE]) * weight**2
        weights += weight
    information, gradient = normal_equations(pairs, pose)
    lower = cholesky(information)
    return max(repeating / weights, 0.0), lower, solve_lower(lower, gradient)


@kernel
def _measure_misses(pairs: Floats, lens: Lens, table: Floats) -> None:
    """Against this frame's own attitude, so that the filter's error is not taken for noise."""
    attitude = q_method(pairs, lens)
    pose = Pose(attitude.q_icrs_from_camera, lens)
    for pair in range(len(pairs)):
        ray = camera.back_project(lens, pairs[pair, PAIR_X], pairs[pair, PAIR_Y])
        weight = lens.focal_px**2 / pairs[pair, PAIR_VARIANCE]
        left = math.sqrt(max(1.0 - leverage(attitude.covariance, ray, weight), 0.05))
        residual_x, residual_y = residual_px(pairs, pair, pose)
        table[pair, star_noise.RESIDUAL_X] = residual_x / left
        table[pair, star_noise.RESIDUAL_Y] = residual_y / left
