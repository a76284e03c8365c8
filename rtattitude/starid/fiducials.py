"""Lights on an instrument's focal plane, which the optics relay into a star camera.

The model is that of Chandra's `asp_solve` (Aspect Toolbook, 2000). A light is seen in the direction
of a star that the telescope would focus on it, so the image of the focal plane is inverted.
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.camera import Lens
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.geometry.vector import ZERO, Vector


class Rig(NamedTuple):
    lights_mm: Floats  # y and z on the focal plane
    focal_length_mm: float  # the telescope's
    q_camera_from_instrument: Quaternion  # as seen through the relay
    search_px: float

    def places_px(self, lens: Lens, drift: Vector = ZERO) -> Floats:
        """`drift` is dy and dz in mm, and dtheta in radians."""
        return np.array([camera.project(lens, ray) for ray in self._rays(drift)])

    def is_seen_by(self, lens: Lens) -> bool:
        least_cosine = math.cos(camera.corner_angle_rad(lens))
        is_ahead = all(z > least_cosine * math.hypot(x, y, z) for x, y, z in self._rays(ZERO))
        return is_ahead and bool(camera.are_on_sensor(lens, self.places_px(lens), 0.0).all())

    def _rays(self, drift: Vector) -> list[Vector]:
        (dy, dz, dtheta), relay = drift, self.q_camera_from_instrument
        cosine, sine = math.cos(dtheta), math.sin(dtheta)
        moved = self.lights_mm @ [[cosine, -sine], [sine, cosine]] + [dy, dz]
        return [quaternion.rotate(relay, (self.focal_length_mm, -y, -z)) for y, z in moved.tolist()]


class Lights(NamedTuple):
    """Where a camera sees them. Nothing within the radius is taken for a star."""

    places_px: Floats
    radius_px: float

    def are_at(self, table: Array) -> Array:
        """For tables whose first columns are x and y."""
        apart = table[..., None, :2] - self.places_px
        return ((apart**2).sum(axis=-1) < self.radius_px**2).any(axis=-1)
