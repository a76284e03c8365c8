"""A frame's stars as a fix: named from the filter's own prediction, at the frame's own time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.compiled import kernel
from rtattitude.geometry.vector import ZERO, Vector
from rtattitude.mekf import tuning
from rtattitude.mekf.records import MEASUREMENT
from rtattitude.mekf.state import State
from rtattitude.sensors import extrinsics
from rtattitude.sensors.camera.measurement import (
    CameraModel,
    linearise_stars,
    name_stars,
    predicted_pose,
    unroll,
)
from rtattitude.sensors.camera.model import Camera
from rtattitude.sensors.camera.noise import StarNoise
from rtattitude.sensors.exposure import Shutter
from rtattitude.sensors.fix import Fix, Observation
from rtattitude.sky.astrometry import Sky
from rtattitude.sky.observer import Observer
from rtattitude.starid import direct
from rtattitude.starid.association import is_plenty, least_log_odds_after
from rtattitude.starid.lost_in_space import blind
from rtattitude.starid.pose import K1_SIGMA, PAIR_COLUMNS, Pose, PoseEstimate, pose_prior


class BlindSolution(NamedTuple):
    pose: Pose
    matched: int
    scatter_px: float
    is_near_guess: bool = False  # such as a load. Other cameras' stars helped to prove it.


@dataclass(frozen=True, kw_only=True)
class StarFix(Fix):
    """Its reading is a centroid table."""

    camera: Camera
    searched_px2: float
    observer: Observer
    is_stacked: bool
    blind: BlindSolution | None = None
    exposure_s: float = 0.0
    is_unchecked: bool = False  # nobody has yet tried to solve it blind
    unrolled_rad_s: Vector = ZERO  # see `unroll`

    @property
    def shutter(self) -> Shutter:
        """A stack's frames were laid together by the gyro, and have no one exposure."""
        exposure_ns = round(min(self.exposure_s, 1e6) * 1e9) * (not self.is_stacked)
        return Shutter(exposure_ns, self.camera.readout_ns)

    @property
    def shows_noise(self) -> bool:
        return not (self.is_copy or self.is_stacked)

    def supersedes(self, other: Fix) -> bool:
        if len(self.reading) > len(other.reading) or not isinstance(other, StarFix):
            return len(self.reading) > len(other.reading)
        is_now_checked = other.is_unchecked and not self.is_unchecked
        return is_now_checked or bool(self.blind and self.blind.is_near_guess and not other.blind)

    def is_explained_by(self, pairs: Floats | None) -> bool:
        return pairs is not None and is_plenty(len(pairs), len(self.reading))

    def observe(self, state: State, attitude_known: bool) -> Observation | None:
        status, solved, camera = state.status(self.rank), self.blind, self.camera
        noise = status.noise or StarNoise()
        model, estimates = camera.model(noise.white, noise.repeating_px2), self.estimate_in(state)
        frame = self.reading, self.searched_px2, self.unrolled_rad_s
        given = *frame, model, self.observer.sky_at(self.t_ns), estimates

        pairs = np.empty(0)
        if attitude_known:
            log_odds = least_log_odds_after(status.unidentified)
            log_odds = blind.LEAST_LOG_ODDS if state.is_assumed else log_odds
            prior = predicted_pose(model.q_body_from_camera, model.lens, estimates[0])
            measurement, named, pairs = _observe(*given, prior, log_odds)
        if solved and len(pairs) < tuning.LEAST_SHARE_OF_BLIND * solved.matched:
            sigma_rad, log_odds = tuning.BLIND_ATTITUDE_ERROR, direct.LEAST_LOG_ODDS
            if solved.is_near_guess:
                sigma_rad, log_odds = tuning.LOAD_ATTITUDE_ERROR, 0.0
            prior = pose_prior(solved.pose, sigma_rad, tuning.BLIND_FOCAL_ERROR, K1_SIGMA / 4)
            measurement, named, pairs = _observe(*given, prior, log_odds)
        if not len(pairs):
            return None
        return Observation(measurement, bool(solved), pairs, noise.after(named))


@kernel
def _observe(
    stars: Floats,
    searched_px2: float,
    unrolled_rad_s: Vector,
    model: CameraModel,
    sky: Sky,
    estimates: Array,
    prior: PoseEstimate,
    least_log_odds: float,
) -> tuple[Array, Array, Floats]:
    mount, stars = model.q_body_from_camera, stars.copy()
    unroll(stars, model, estimates[0], unrolled_rad_s)
    nearby = np.empty((0, PAIR_COLUMNS))
    out = np.zeros(1, MEASUREMENT)
    extrinsics.predict_poses(mount, estimates, out)
    named = name_stars(stars, searched_px2, model, sky, prior, least_log_odds, nearby, out[0])
    pairs = linearise_stars(named, model, 1.0, out[0])
    extrinsics.refer_to_body(mount, estimates, out)
    return out, named, pairs
