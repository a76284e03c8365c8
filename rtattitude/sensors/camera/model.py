"""A camera as the filter sees it: between the filter's state and a frame's pose."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.camera import Lens
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.geometry.vector import vector_at
from rtattitude.mekf.layout import RATE
from rtattitude.mekf.state import State
from rtattitude.sensors.aiding import AidingSensor, Extrinsics
from rtattitude.sky.astrometry import Sky
from rtattitude.starid.chart import Chart
from rtattitude.starid.direct import gate_radius_px
from rtattitude.starid.pose import PAIR_X, PAIR_Y, Pose, PoseEstimate
from rtattitude.starid.view import pixel_velocities, stars_in_view

_GUIDE_STARS = 100
# A fit needs a covariance that it can invert, even if the lens is frozen.
_LEAST_COVARIANCE = np.diag([0.0, 0.0, 0.0, 1e-16, 1e-16])


class Forecast(NamedTuple):
    """Where a camera's brightest stars are, and how fast they move."""

    places_px: Floats
    velocities_px_s: Floats
    radius_px: float  # within which they lie


@dataclass(frozen=True)
class Camera:
    seat: AidingSensor
    lens: Lens  # as configured
    focal_sigma: float  # for a blind solve
    chart: Chart
    colour: float  # see `decolour`

    @property
    def number(self) -> int:
        return self.seat.rank

    @property
    def q_body_from_camera(self) -> Quaternion:
        """As configured."""
        return self.seat.q_body_from_sensor

    def lens_in(self, state: State) -> Lens:
        return camera.adjusted(self.lens, *state.mean[self.seat.lens_states].tolist())

    def estimate(self, state: State, placing: Extrinsics) -> PoseEstimate:
        mount, matrix = placing
        pose = Pose(quaternion.multiply(state.q_icrs_from_body, mount), self.lens_in(state))
        covariance = matrix @ state.covariance[:, : len(state.mean)] @ matrix.T
        return PoseEstimate(pose, covariance + _LEAST_COVARIANCE)

    def as_state(self, pose: Pose, state: State, placing: Extrinsics) -> tuple[Quaternion, Floats]:
        """The body's attitude and the state's mean that would put the camera at `pose`."""
        mean = state.mean.copy()
        log_focal = math.log(pose.lens.focal_px / self.lens.focal_px)
        mean[self.seat.lens_states] = log_focal, pose.lens.k1 - self.lens.k1
        to_body = quaternion.inverse(placing.q_body_from_sensor)
        return quaternion.multiply(pose.q_icrs_from_camera, to_body), mean

    def forecast(self, state: State, sky: Sky, is_timed: bool = False) -> Forecast:
        """For an exposure at the state's own time, or for the fix that it `is_timed` for."""
        placing = self.seat.placing(state, is_timed)
        estimate, to_camera = self.estimate(state, placing), quaternion.inverse(placing[0])
        view = stars_in_view(self.chart, sky, estimate.pose, 0.0, _GUIDE_STARS)
        rate = np.array(quaternion.rotate(to_camera, vector_at(state.track, RATE)))
        velocities = pixel_velocities(view, estimate.pose, rate)
        return Forecast(view[:, PAIR_X : PAIR_Y + 1], velocities, gate_radius_px(estimate))
