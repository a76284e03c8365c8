"""Unit quaternions: [x, y, z, w], Hamilton.

`q_a_from_b` turns a vector's components in frame b into its components in frame a, so a product
can be checked by reading it: `multiply(q_a_from_b, q_b_from_c)` is `q_a_from_c`.
"""

import math
from collections.abc import Iterable

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.compiled import kernel
from rtattitude.geometry.vector import AXES, Vector, cross, dot, norm, plus, scaled, unit

Quaternion = tuple[float, float, float, float]

IDENTITY: Quaternion = (0.0, 0.0, 0.0, 1.0)


def as_quaternion(values: Iterable[float]) -> Quaternion:
    x, y, z, w = map(float, values)
    return normalised((x, y, z, w))


@kernel
def quaternion_at(array: Floats, start: int) -> Quaternion:
    return array[start], array[start + 1], array[start + 2], array[start + 3]


@kernel
def normalised(q: Quaternion) -> Quaternion:
    scale = 1.0 / math.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3])
    return q[0] * scale, q[1] * scale, q[2] * scale, q[3] * scale


@kernel
def inverse(q: Quaternion) -> Quaternion:
    return -q[0], -q[1], -q[2], q[3]


@kernel
def multiply(a: Quaternion, b: Quaternion) -> Quaternion:
    return (
        a[3] * b[0] + a[0] * b[3] + a[1] * b[2] - a[2] * b[1],
        a[3] * b[1] + a[1] * b[3] + a[2] * b[0] - a[0] * b[2],
        a[3] * b[2] + a[2] * b[3] + a[0] * b[1] - a[1] * b[0],
        a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2],
    )


@kernel
def between(q_a_from_b: Quaternion, q_a_from_c: Quaternion) -> Quaternion:
    """q_b_from_c."""
    return multiply(inverse(q_a_from_b), q_a_from_c)


@kernel
def rotate(q: Quaternion, v: Vector) -> Vector:
    axis = (q[0], q[1], q[2])
    twice_cross = scaled(cross(axis, v), 2.0)
    return plus(plus(v, twice_cross, q[3]), cross(axis, twice_cross), 1.0)


@kernel
def from_rotation_vector(rotvec_rad: Vector) -> Quaternion:
    angle = norm(rotvec_rad)
    scale = math.sin(angle / 2) / angle if angle > 0.0 else 0.5
    return rotvec_rad[0] * scale, rotvec_rad[1] * scale, rotvec_rad[2] * scale, math.cos(angle / 2)


@kernel
def perturbed(q: Quaternion, rotvec_rad: Vector) -> Quaternion:
    """`q` after a turn about its own (right-hand frame's) axes."""
    return normalised(multiply(q, from_rotation_vector(rotvec_rad)))


@kernel
def rotvec_between(start: Quaternion, end: Quaternion) -> Vector:
    """The shortest rotation vector for which `perturbed(start, rotvec)` is the attitude `end`."""
    x, y, z, w = between(start, end)
    sine = norm((x, y, z))
    scale = 2 * math.atan2(sine, abs(w)) / sine if sine > 0.0 else 2.0
    return scaled((x, y, z), scale if w >= 0.0 else -scale)


@kernel
def from_axes(x: Vector, y: Vector, z: Vector) -> Quaternion:
    """The rotation whose matrix has these columns, by Shepperd's method: sound at 180°."""
    trace = x[0] + y[1] + z[2]
    largest = max(trace, x[0], y[1], z[2])
    if largest == trace:
        return normalised((y[2] - z[1], z[0] - x[2], x[1] - y[0], 1 + trace))
    if largest == x[0]:
        return normalised((1 + 2 * x[0] - trace, x[1] + y[0], x[2] + z[0], y[2] - z[1]))
    if largest == y[1]:
        return normalised((x[1] + y[0], 1 + 2 * y[1] - trace, y[2] + z[1], z[0] - x[2]))
    return normalised((x[2] + z[0], y[2] + z[1], 1 + 2 * z[2] - trace, x[1] - y[0]))


@kernel
def from_pair(first: Vector, second: Vector) -> Quaternion:
    """The frame with +X midway between two directions and +Z normal to both."""
    x = unit(plus(first, second, 1.0))
    z = unit(cross(first, second))
    return from_axes(x, cross(z, x), z)


@kernel
def shortest_arc(start: Vector, end: Vector) -> Quaternion:
    """The least rotation that takes one direction to another, which must not be its opposite."""
    x, y, z = cross(start, end)
    return normalised((x, y, z, 1.0 + dot(start, end)))


@kernel
def ra_dec_roll_deg(q_icrs_from_body: Quaternion) -> Vector:
    """The angles of Rz(ra) Ry(-dec) Rx(roll). RA and roll are in [0, 360).

    At a pole RA is arbitrary, and the roll that goes with it still gives back the attitude.
    """
    ahead = rotate(q_icrs_from_body, (1.0, 0.0, 0.0))
    left = rotate(q_icrs_from_body, (0.0, 1.0, 0.0))
    ra = math.atan2(ahead[1], ahead[0])
    dec = math.atan2(ahead[2], math.hypot(ahead[0], ahead[1]))
    east = (-math.sin(ra), math.cos(ra), 0.0)
    roll = math.atan2(dot(left, cross(ahead, east)), dot(left, east))
    return compass_deg(ra), math.degrees(dec), compass_deg(roll)


@kernel
def compass_deg(angle_rad: float) -> float:
    """An angle of ±π as degrees in [0, 360). Adding first keeps -1e-17 from becoming 360."""
    return (math.degrees(angle_rad) + 360.0) % 360.0


@kernel
def as_matrix(q: Quaternion) -> Floats:
    matrix = np.empty((3, 3))
    for k, axis in enumerate(AXES):
        matrix[0, k], matrix[1, k], matrix[2, k] = rotate(q, axis)
    return matrix
