"""Small matrices, where a call to LAPACK costs more than the arithmetic."""

import math

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.geometry.vector import scaled

# A pivot that has lost this much of its diagonal entry is rounding error.
_LOST_PIVOT = 1e-12


@kernel
def cholesky(matrix: Floats) -> Floats:
    """Lower-triangular L with L Lᵀ = matrix. Each null direction leaves a column of zeros."""
    size = len(matrix)
    lower = np.zeros((size, size))
    for column in range(size):
        for row in range(column, size):
            rest = matrix[row, column]
            for k in range(column):
                rest -= lower[row, k] * lower[column, k]
            if row > column:
                lower[row, column] = rest / lower[column, column]
            elif rest > _LOST_PIVOT * matrix[row, row]:
                lower[row, row] = math.sqrt(rest)
            else:
                break
    return lower


@kernel
def solve_lower(lower: Floats, values: Floats) -> Floats:
    """x with L x = values, and zero where L has a column of zeros."""
    solution = np.zeros(len(values))
    for row in range(len(values)):
        if lower[row, row] > 0.0:
            rest = values[row]
            for k in range(row):
                rest -= lower[row, k] * solution[k]
            solution[row] = rest / lower[row, row]
    return solution


@kernel
def inverted(matrix: Floats) -> Floats:
    """The inverse of a symmetric, positive definite matrix. It is not finite for any other.

    By the sweep operator (Goodnight 1979), whose pivots are the squares of Cholesky's. It works on
    the lower triangle, negated.
    """
    size = len(matrix)
    room = np.empty((size + 1, size))
    swept, column = room[:size], room[size]
    for i in range(size):
        for j in range(i + 1):
            swept[i, j] = -matrix[i, j]
    for k in range(size):
        pivot = -swept[k, k]
        per_pivot = 1.0 / pivot if pivot > _LOST_PIVOT * abs(matrix[k, k]) else math.nan
        for i in range(size):
            column[i] = swept[max(i, k), min(i, k)]
        for i in range(size):
            factor = column[i] * per_pivot
            for j in range(i + 1):
                swept[i, j] += factor * column[j]
        for i in range(size):
            swept[max(i, k), min(i, k)] = column[i] * per_pivot
        swept[k, k] = per_pivot
    for i in range(size):
        for j in range(i):
            swept[j, i] = swept[i, j]
    return swept


@kernel
def add_rotated(
    total: Floats, q_left: Quaternion, block: Floats, q_right: Quaternion, factor: float
) -> None:
    """total += factor × L B Rᵀ, for the first 3 × 3 of `block`: a covariance in other axes."""
    first = quaternion.rotate(q_right, (block[0, 0], block[0, 1], block[0, 2]))
    second = quaternion.rotate(q_right, (block[1, 0], block[1, 1], block[1, 2]))
    third = quaternion.rotate(q_right, (block[2, 0], block[2, 1], block[2, 2]))
    for j in range(3):
        column = scaled(quaternion.rotate(q_left, (first[j], second[j], third[j])), factor)
        for i in range(3):
            total[i, j] += column[i]


@kernel
def put(target: Floats, values: tuple[float, ...]) -> None:
    for i, value in enumerate(values):
        target[i] = value


@inner_kernel
def copy(target: Floats, source: Floats) -> None:
    """For contiguous arrays. numba takes seconds to compile each assignment to a slice."""
    to, values = target.reshape(target.size), source.reshape(source.size)
    for i in range(len(to)):
        to[i] = values[i]
