"""The ring of sky that a camera sweeps as the body rolls about a target."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.geometry.camera import Lens, corner_angle_rad, projected
from rtattitude.geometry.distortion import Distortion
from rtattitude.geometry.quaternion import Quaternion, as_quaternion
from rtattitude.ground.plan.count_rates import Response


@dataclass(frozen=True)
class GuideCamera:
    """A camera, as the planner sees it. The aim is the frame whose +X is put on the target."""

    name: str
    lens: Lens
    camera_from_aim: Floats
    focal_sigma: float
    mount_sigma_rad: float
    distortion: Distortion | None = None
    response: Response | None = None

    @cached_property
    def off_axis_rad(self) -> float:
        return math.acos(min(max(self.camera_from_aim[2, 0], -1.0), 1.0))

    @cached_property
    def q_aim_from_camera(self) -> Quaternion:
        return as_quaternion(Rotation.from_matrix(self.camera_from_aim.T).as_quat().tolist())

    @cached_property
    def corner_rad(self) -> float:
        return corner_angle_rad(self.lens)

    @property
    def half_field_rad(self) -> float:
        return math.atan(min(self.lens.width_px, self.lens.height_px) / 2 / self.lens.focal_px)

    @property
    def is_on_axis(self) -> bool:
        """Whether it sees the target, or what lies opposite, at every roll."""
        return min(self.off_axis_rad, math.pi - self.off_axis_rad) < self.half_field_rad

    def cosines(self, reach_rad: float) -> tuple[float, float]:
        """The limits, from the target, of a ring so far to each side of the camera's axis."""
        outer, inner = self.off_axis_rad + reach_rad, self.off_axis_rad - reach_rad
        return math.cos(outer) if outer < math.pi else -2.0, math.cos(inner) if inner > 0 else 2.0

    def pixels(self, rays: Array) -> tuple[Floats, Floats]:
        return projected(self.lens, rays, math.cos(min(1.05 * self.corner_rad, 1.5)))

    def depths_px(self, x_px: Floats, y_px: Floats) -> Floats:
        """How far inside the sensor's edge. Negative outside."""
        half_x, half_y = self.lens.width_px / 2, self.lens.height_px / 2
        return np.minimum(half_x - abs(x_px + 0.5 - half_x), half_y - abs(y_px + 0.5 - half_y))


@dataclass(frozen=True)
class Sweep:
    guide_camera: GuideCamera
    stars: Ints  # by their numbers in the almanac
    rays: Floats  # in the aim's axes, at roll 0

    def only(self, chosen: Ints) -> "Sweep":
        return Sweep(self.guide_camera, self.stars[chosen], self.rays.take(chosen, axis=0))

    def pixels(self, rolls_deg: Floats) -> tuple[Array, Array]:
        """A row for each star, and a column for each roll. Singles are good to 0.03″."""
        x, y, z = self.rays.T
        ahead, left, up = self.guide_camera.camera_from_aim.T[..., None]
        parts = np.stack([ahead * x, left * y + up * z, left * z - up * y], axis=-1)
        rolls = np.radians(rolls_deg)
        terms = np.array([np.ones(len(rolls)), np.cos(rolls), np.sin(rolls)], np.float32)
        return self.guide_camera.pixels(parts.astype(np.float32) @ terms)

    def depths_px(self, rolls_deg: Floats) -> Floats:
        return self.guide_camera.depths_px(*self.pixels(rolls_deg))

    @property
    def bearings_deg(self) -> Floats:
        """Position angles about the target."""
        return np.degrees(np.arctan2(self.rays[:, 1], self.rays[:, 2]))
