"""A camera as the filter sees it: between the filter's state and a frame's pose."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.estimation.star_noise import StarNoise
from rtattitude.estimation.state import LENS_SIZE, LENSES, RATE, TURN, Standing, State
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.camera import FOCAL, POSE_SIZE, Lens
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.identify.chart import Chart
from rtattitude.identify.direct import gate_radius_px
from rtattitude.identify.pose import K1_SIGMA, PAIR_X, PAIR_Y, Belief, Pose
from rtattitude.identify.view import pixel_velocities, stars_in_view
from rtattitude.sky.astrometry import Sky

_GUIDE_STARS = 100
_SETTLED_FRAMES = 5
# How far the log focal length and k1 may move, with temperature, while the service is off.
_UNWATCHED_DRIFT = (3e-4, 1e-4)


class Forecast(NamedTuple):
    """Where a camera's brightest stars are, and how fast they move."""

    places_px: Floats
    velocities_px_s: Floats
    radius_px: float  # within which they lie


class Learned(NamedTuple):
    """What the stars have shown of a camera, which is worth keeping over a restart."""

    lens: Floats  # the means of its states
    covariance: Floats
    star_noise: StarNoise


@dataclass(frozen=True)
class Camera:
    number: int  # also its rank
    lens: Lens  # as configured
    focal_sigma: float
    q_body_from_camera: Quaternion
    chart: Chart
    _pose_matrices: dict[int, Floats] = field(default_factory=dict)

    @cached_property
    def lens_states(self) -> slice:
        """Where the state holds this lens's departure from the configured one."""
        return slice(LENSES + LENS_SIZE * self.number, LENSES + LENS_SIZE * (self.number + 1))

    @property
    def open_lens_covariance(self) -> Floats:
        return np.diag([self.focal_sigma**2, K1_SIGMA**2])

    def prime(self, state: State, learned: Learned | None) -> None:
        if learned is None:
            state.reopen(self.lens_states, self.open_lens_covariance)
            return
        state.mean[self.lens_states] = learned.lens
        state.reopen(self.lens_states, learned.covariance + np.diag(_UNWATCHED_DRIFT) ** 2)
        state.standings[self.number] = Standing(star_noise=learned.star_noise)

    def learned_in(self, state: State) -> Learned | None:
        standing, lens = state.standings.get(self.number, Standing()), self.lens_states
        if standing.agreements < _SETTLED_FRAMES or state.doubt:
            return None
        noise = standing.star_noise
        return Learned(state.mean[lens].copy(), state.covariance[lens, lens].copy(), noise)

    def pose_from_state(self, size: int) -> Floats:
        """The matrix that takes the filter's errors to this camera's five."""
        if size not in self._pose_matrices:
            self._pose_matrices[size] = matrix = np.zeros((POSE_SIZE, size))
            matrix[:3, TURN : TURN + 3] = self._camera_from_body
            matrix[FOCAL:, self.lens_states] = np.eye(LENS_SIZE)
        return self._pose_matrices[size]

    def lens_in(self, state: State) -> Lens:
        return camera.adjusted(self.lens, *state.mean[self.lens_states].tolist())

    def belief(self, state: State) -> Belief:
        q = quaternion.multiply(state.q_icrs_from_body, self.q_body_from_camera)
        size = len(state.mean)
        matrix = self.pose_from_state(size)
        return Belief(Pose(q, self.lens_in(state)), matrix @ state.covariance[:, :size] @ matrix.T)

    def as_state(self, pose: Pose, state: State) -> tuple[Quaternion, Floats]:
        """The body's attitude and the state's mean that would put the camera at `pose`."""
        mean = state.mean.copy()
        log_focal = math.log(pose.lens.focal_px / self.lens.focal_px)
        mean[self.lens_states] = log_focal, pose.lens.k1 - self.lens.k1
        to_body = quaternion.inverse(self.q_body_from_camera)
        return quaternion.multiply(pose.q_icrs_from_camera, to_body), mean

    def forecast(self, state: State, sky: Sky) -> Forecast:
        belief = self.belief(state)
        view = stars_in_view(self.chart, sky, belief.pose, 0.0, _GUIDE_STARS)
        rate = self._camera_from_body @ state.track[RATE : RATE + 3]
        velocities = pixel_velocities(view, belief.pose, rate)
        return Forecast(view[:, PAIR_X : PAIR_Y + 1], velocities, gate_radius_px(belief))

    @cached_property
    def _camera_from_body(self) -> Floats:
        return quaternion.as_matrix(self.q_body_from_camera).T
