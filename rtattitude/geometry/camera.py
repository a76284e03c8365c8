"""The camera model: a pinhole with one radial term, about the image centre.

Camera axes are OpenCV's: +Z along the optical axis, +X toward higher columns, +Y toward higher
rows. Pixel (0, 0) is the centre of the first stored pixel.
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.compiled import kernel
from rtattitude.geometry.quaternion import Quaternion, rotate
from rtattitude.geometry.vector import Vector, unit

# Body from camera: looking along +X, with image-up along +Z.
DEFAULT_MOUNT: Quaternion = (-0.5, 0.5, -0.5, 0.5)

FOV_LIMITS_DEG = (0.5, 90.0)
WIDEST_IMAGE_DEG = 120.0  # for a single image, which can have a lens fitted to it
_USUAL_FOV_ERROR = 0.02

# What one frame measures: three small turns about the camera's axes, log focal length, and k1.
POSE_SIZE = 5
FOCAL, K1 = 3, 4
Gradient = tuple[float, float, float, float, float]


class Lens(NamedTuple):
    width_px: float
    height_px: float
    focal_px: float
    k1: float  # scales a pinhole offset r by 1 + k1 (r / (width / 2))²
    parity: float  # -1 if mirrored: columns run toward -X

    @classmethod
    def pinhole(
        cls, width_px: int, height_px: int, fov_deg: float, mirrored: bool = False
    ) -> "Lens":
        focal_px = width_px / 2 / math.tan(math.radians(fov_deg) / 2)
        return cls(float(width_px), float(height_px), focal_px, 0.0, -1.0 if mirrored else 1.0)

    @property
    def fov_deg(self) -> float:
        return math.degrees(2 * math.atan(self.width_px / 2 / self.focal_px))

    @property
    def mirrored(self) -> bool:
        return self.parity < 0


def focal_sigma(fov_deg: float, fov_error_deg: float | None) -> float:
    """The error of the log focal length, from that of the field."""
    error_deg = _USUAL_FOV_ERROR * fov_deg if fov_error_deg is None else fov_error_deg
    return max(math.radians(error_deg) / math.sin(math.radians(fov_deg)), 1e-5)


@kernel
def adjusted(lens: Lens, log_focal_step: float, k1_step: float) -> Lens:
    focal_px = lens.focal_px * math.exp(log_focal_step)
    return Lens(lens.width_px, lens.height_px, focal_px, lens.k1 + k1_step, lens.parity)


@kernel
def corner_angle_rad(lens: Lens) -> float:
    """From the optical axis to the image's corners."""
    return math.acos(back_project(lens, -0.5, -0.5)[2])


@kernel
def is_on_sensor(lens: Lens, x_px: float, y_px: float, margin_px: float) -> bool:
    reach = 0.5 + margin_px
    is_across = (-reach < x_px) & (x_px < lens.width_px - 1 + reach)
    return is_across & (-reach < y_px) & (y_px < lens.height_px - 1 + reach)


@kernel
def are_on_sensor(lens: Lens, places_px: Floats, margin_px: float) -> Array:
    """For a table whose first columns are x and y."""
    inside = np.empty(len(places_px), np.bool_)
    for k in range(len(places_px)):
        inside[k] = is_on_sensor(lens, places_px[k, 0], places_px[k, 1], margin_px)
    return inside


@kernel
def project(lens: Lens, direction: Vector) -> tuple[float, float]:
    """The pixel at which a direction in front of the camera is seen."""
    scale = lens.focal_px / direction[2]
    u, v = direction[0] * scale, direction[1] * scale
    stretch = 1.0 + lens.k1 * (u * u + v * v) * 4 / lens.width_px**2
    return (
        (lens.width_px - 1) / 2 + lens.parity * u * stretch,
        (lens.height_px - 1) / 2 + v * stretch,
    )


@kernel
def back_project(lens: Lens, x_px: float, y_px: float) -> Vector:
    """The unit direction that is seen at a pixel: `project` undone by Newton's method."""
    u = lens.parity * (x_px - (lens.width_px - 1) / 2)
    v = y_px - (lens.height_px - 1) / 2
    bend = lens.k1 * (u * u + v * v) * 4 / lens.width_px**2
    shrink = 1.0 - bend
    for _ in range(3 if abs(bend) > 3e-3 else 1):
        shrink -= (shrink + bend * shrink**3 - 1.0) / (1.0 + 3 * bend * shrink**2)
    return unit((u * shrink, v * shrink, lens.focal_px))


@kernel
def pixel_gradients(lens: Lens, direction: Vector) -> tuple[Gradient, Gradient]:
    """How a star's x and y change with each of the five pose errors."""
    a, b = direction[0] / direction[2], direction[1] / direction[2]
    f = lens.focal_px
    per_half_width2 = 4 * f * f / lens.width_px**2
    radius2 = (a * a + b * b) * per_half_width2
    stretch, shear = 1.0 + lens.k1 * radius2, 2 * lens.k1 * per_half_width2
    xa, xb = lens.parity * f * (stretch + shear * a * a), lens.parity * f * shear * a * b
    ya, yb = f * shear * a * b, f * (stretch + shear * b * b)
    return (
        _through_pinhole(a, b, xa, xb, lens.parity * f * a * radius2),
        _through_pinhole(a, b, ya, yb, f * b * radius2),
    )


@kernel
def _through_pinhole(a: float, b: float, per_a: float, per_b: float, per_k1: float) -> Gradient:
    """The chain rule from the tangent-plane coordinates (a, b) to the pose errors."""
    return (
        per_a * a * b + per_b * (1 + b * b),
        -per_a * (1 + a * a) - per_b * a * b,
        per_a * b - per_b * a,
        per_a * a + per_b * b,
        per_k1,
    )


@kernel
def carried(
    lens: Lens, q_new_from_old: Quaternion, x_px: float, y_px: float
) -> tuple[float, float]:
    """Where a star at this pixel is once the camera has turned; far off the sensor if behind it."""
    x, y, z = rotate(q_new_from_old, back_project(lens, x_px, y_px))
    if z < math.cos(min(1.3 * corner_angle_rad(lens), 1.5)):
        return -1e6, -1e6
    return project(lens, (x, y, z))


@kernel
def carried_all(lens: Lens, q_new_from_old: Quaternion, places_px: Floats) -> Floats:
    """For the first two columns of a table."""
    moved = np.empty((len(places_px), 2))
    for i in range(len(moved)):
        moved[i, 0], moved[i, 1] = carried(lens, q_new_from_old, places_px[i, 0], places_px[i, 1])
    return moved


def projected(lens: Lens, rays: Floats, least_cosine: float) -> tuple[Floats, Floats]:
    """`project`, for an array whose first axis is x, y and z. Far off if too far aside."""
    is_ahead = rays[2] > least_cosine
    u, v = rays[:2] * (lens.focal_px / np.where(is_ahead, rays[2], 1.0))
    stretch = 1 + lens.k1 * 4 / lens.width_px**2 * (u * u + v * v) if lens.k1 else 1.0
    x_px = (lens.width_px - 1) / 2 + lens.parity * stretch * u
    return np.where(is_ahead, x_px, -1e6), (lens.height_px - 1) / 2 + stretch * v
