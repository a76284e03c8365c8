"""The lens that the filter learns: two radial terms, about an axis that may be off the centre.

Lengths are in half widths of the image, along its columns and rows. With r the pinhole's offset
from the centre and c that of the axis, a star is at

    g(s) - g(-c),  where  s = (r - c) / (1 + ε c·r)  and  g(s) = (1 + k1 s² + k2 s⁴) s.

s is the pinhole's offset about the lens's own axis, and √ε the tangent of half the field. So the
camera's +Z stays the ray through the image's centre, wherever the axis is.
"""

from typing import NamedTuple

from rtattitude.arrays import Floats
from rtattitude.compiled import inner_kernel
from rtattitude.geometry import camera
from rtattitude.geometry.camera import FOCAL, Lens
from rtattitude.geometry.vector import Vector
from rtattitude.mekf.layout import INTRINSICS

# Among a camera's local states.
LOG_FOCAL, K1, K2, CENTRE_X, CENTRE_Y = range(INTRINSICS, INTRINSICS + 5)
PARAMETERS = 8  # three of attitude, and those five

Pair = tuple[float, float]


class FullLens(NamedTuple):
    plain: Lens  # with k1 alone, by which stars are named
    k2: float
    centre: Pair


@inner_kernel
def optics_of(configured: Lens, local_mean: Floats) -> FullLens:
    plain = camera.adjusted(configured, local_mean[LOG_FOCAL], local_mean[K1])
    return FullLens(plain, local_mean[K2], (local_mean[CENTRE_X], local_mean[CENTRE_Y]))


@inner_kernel
def project(optics: FullLens, ray: Vector) -> Pair:
    """The pixel at which a direction in camera axes is seen."""
    return _pixel(optics.plain, _image(optics, _pinhole(optics.plain, ray)))


@inner_kernel
def as_plain(optics: FullLens, x_px: float, y_px: float) -> Pair:
    """Where the plain lens would have put the star that is at this pixel."""
    lens, half_px = optics.plain, optics.plain.width_px / 2
    u, v = (x_px - (lens.width_px - 1) / 2) / half_px, (y_px - (lens.height_px - 1) / 2) / half_px
    radius2 = u * u + v * v
    shrink = 1 / (1 + radius2 * (lens.k1 + optics.k2 * radius2))
    x, y = u * shrink, v * shrink
    for _ in range(2):
        (seen_u, seen_v), radius2 = _image(optics, (x, y)), x * x + y * y
        per_slope = 1 / (1 + radius2 * (3 * lens.k1 + 5 * optics.k2 * radius2))
        x, y = x + (u - seen_u) * per_slope, y + (v - seen_v) * per_slope
    # What the iteration leaves is the same through both lenses, and so cancels.
    (seen_u, seen_v), (plain_u, plain_v) = _image(optics, (x, y)), _radial(lens.k1, 0.0, (x, y))
    return x_px + (plain_u - seen_u) * half_px, y_px + (plain_v - seen_v) * half_px


@inner_kernel
def pixel_jacobian(optics: FullLens, ray: Vector, out: Floats) -> None:
    """Fill in how x and y change with a rotation about each axis, and with each lens state."""
    lens, k2, (cx, cy) = optics
    half_px, (x, y) = lens.width_px / 2, _pinhole(lens, ray)
    epsilon = (half_px / lens.focal_px) ** 2
    q = 1 / (1 + epsilon * (cx * x + cy * y))
    s = sx, sy = (x - cx) * q, (y - cy) * q
    pinhole = Lens(lens.width_px, lens.height_px, lens.focal_px, 0.0, lens.parity)
    of_x, of_y = camera.pixel_gradients(pinhole, ray)
    for i in range(FOCAL + 1):
        tilt = epsilon * (cx * of_x[i] + cy * of_y[i])
        tilt = -tilt if i == FOCAL else tilt  # ε itself shrinks twice as fast as r grows
        moved = q * (of_x[i] - tilt * sx), q * (of_y[i] - tilt * sy)
        out[0, i], out[1, i] = _radial_slope(lens.k1, k2, s, moved)

    s2, c2, k1_column = sx * sx + sy * sy, cx * cx + cy * cy, FOCAL + 1
    for axis, (own, centre) in enumerate(((sx, cx), (sy, cy))):
        out[axis, k1_column] = half_px * (own * s2 + centre * c2)
        out[axis, k1_column + 1] = half_px * (own * s2**2 + centre * c2**2)
    for axis, (along, step) in enumerate(((x, (half_px, 0.0)), (y, (0.0, half_px)))):
        tilt = epsilon * along * half_px
        moved = -q * (step[0] + tilt * sx), -q * (step[1] + tilt * sy)
        star, origin = (
            _radial_slope(lens.k1, k2, s, moved),
            _radial_slope(lens.k1, k2, (cx, cy), step),
        )
        out[0, k1_column + 2 + axis], out[1, k1_column + 2 + axis] = (
            star[0] + origin[0],
            star[1] + origin[1],
        )


@inner_kernel
def _pinhole(lens: Lens, ray: Vector) -> Pair:
    scale = 2 * lens.focal_px / (lens.width_px * ray[2])
    return lens.parity * ray[0] * scale, ray[1] * scale


@inner_kernel
def _pixel(lens: Lens, offset: Pair) -> Pair:
    half_px = lens.width_px / 2
    return (lens.width_px - 1) / 2 + offset[0] * half_px, (lens.height_px - 1) / 2 + offset[
        1
    ] * half_px


@inner_kernel
def _image(optics: FullLens, pinhole: Pair) -> Pair:
    (lens, k2, (cx, cy)), (x, y) = optics, pinhole
    q = 1 / (1 + (lens.width_px / 2 / lens.focal_px) ** 2 * (cx * x + cy * y))
    star, origin = (
        _radial(lens.k1, k2, ((x - cx) * q, (y - cy) * q)),
        _radial(lens.k1, k2, (cx, cy)),
    )
    return star[0] + origin[0], star[1] + origin[1]


@inner_kernel
def _radial(k1: float, k2: float, s: Pair) -> Pair:
    """g(s)."""
    s2 = s[0] ** 2 + s[1] ** 2
    stretch = 1 + s2 * (k1 + k2 * s2)
    return s[0] * stretch, s[1] * stretch


@inner_kernel
def _radial_slope(k1: float, k2: float, s: Pair, step: Pair) -> Pair:
    """The derivative of g at s, along the step."""
    s2 = s[0] ** 2 + s[1] ** 2
    stretch, shear = (
        1 + s2 * (k1 + k2 * s2),
        2 * (k1 + 2 * k2 * s2) * (s[0] * step[0] + s[1] * step[1]),
    )
    return stretch * step[0] + shear * s[0], stretch * step[1] + shear * s[1]
