"""A camera with its lens and its part of the catalogue, and where its stars should be."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.compiled import kernel
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.camera import Lens
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.geometry.vector import row, vector_at
from rtattitude.mekf.state import State
from rtattitude.sensors.aiding import AidingSensor
from rtattitude.sensors.camera import lens as optical
from rtattitude.sensors.camera.lens import K1, LOG_FOCAL
from rtattitude.sensors.camera.measurement import CameraModel, predicted_pose
from rtattitude.sensors.extrinsics import mount_of
from rtattitude.sky.astrometry import Sky
from rtattitude.starid.chart import Chart
from rtattitude.starid.direct import gate_radius_px
from rtattitude.starid.pose import PAIR_X, PAIR_Y, in_camera
from rtattitude.starid.view import pixel_velocities, stars_in_view

_GUIDE_STARS = 100


class Forecast(NamedTuple):
    """Where a camera's brightest stars are, and how fast they move."""

    places_px: Floats
    velocities_px_s: Floats
    radius_px: float  # within which they lie


@dataclass(frozen=True)
class Camera:
    sensor: AidingSensor
    lens: Lens  # as configured
    focal_sigma: float  # for a blind solve
    chart: Chart
    colour: float  # see `decolour`
    line_time_s: float

    @property
    def number(self) -> int:
        return self.sensor.rank

    @property
    def q_body_from_camera(self) -> Quaternion:
        """As configured."""
        return self.sensor.q_body_from_sensor

    @property
    def readout_ns(self) -> int:
        return round(self.line_time_s * (self.lens.height_px - 1) * 1e9)

    def model(self, white: float, repeating_px2: float) -> CameraModel:
        given = self.q_body_from_camera, self.lens, self.chart, self.colour, self.line_time_s
        return CameraModel(*given, white, repeating_px2)

    def lens_at(self, local_mean: Floats) -> Lens:
        return camera.adjusted(self.lens, local_mean.item(LOG_FOCAL), local_mean.item(K1))

    def forecast(self, state: State, sky: Sky, at_exposure: bool = False) -> Forecast:
        """For an exposure at the state's own time, or `at_exposure` of the fix in hand."""
        local = state.local(self.number, at_exposure)
        return _forecast(self.q_body_from_camera, self.lens, self.chart, sky, local)


@kernel
def _forecast(mount: Quaternion, lens: Lens, chart: Chart, sky: Sky, local: Array) -> Forecast:
    estimate, back = predicted_pose(mount, lens, local[0]), mount_of(mount, local[0]["mean"])
    view = stars_in_view(chart, sky, estimate.pose, 0.0, _GUIDE_STARS)
    rate = np.array(quaternion.rotate(quaternion.inverse(back), vector_at(local[0]["rate"], 0)))
    velocities = pixel_velocities(view, estimate.pose, rate)
    optics = optical.optics_of(lens, local[0]["mean"])
    for k in range(len(view)):
        ray = in_camera(estimate.pose, row(view, k))
        view[k, PAIR_X], view[k, PAIR_Y] = optical.project(optics, ray)
    return Forecast(view[:, PAIR_X : PAIR_Y + 1], velocities, gate_radius_px(estimate))
