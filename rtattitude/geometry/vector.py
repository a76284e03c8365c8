"""Three-vectors as tuples, which kernels keep in registers."""

import math

from rtattitude.arrays import Array
from rtattitude.compiled import kernel

Vector = tuple[float, float, float]

ZERO: Vector = (0.0, 0.0, 0.0)
AXES = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
ARCSEC = math.radians(1 / 3600)


@kernel
def row(array: Array, index: int) -> Vector:
    return array[index, 0], array[index, 1], array[index, 2]


@kernel
def vector_at(array: Array, start: int) -> Vector:
    return array[start], array[start + 1], array[start + 2]


@kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def times(matrix: Array, v: Vector) -> Vector:
    return dot(row(matrix, 0), v), dot(row(matrix, 1), v), dot(row(matrix, 2), v)


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def scaled(a: Vector, factor: float) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@kernel
def plus(a: Vector, b: Vector, factor: float) -> Vector:
    """a + factor * b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@kernel
def norm(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@kernel
def unit(a: Vector) -> Vector:
    return scaled(a, 1.0 / norm(a))


@kernel
def chord(a: Vector, b: Vector) -> float:
    """The straight distance between two directions: for near ones, their angle in radians."""
    return norm(plus(a, b, -1.0))
