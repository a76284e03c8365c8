"""Cholesky's method on small matrices, where a call to LAPACK costs more than the arithmetic."""

import math

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.compiled import kernel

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
    """The inverse of a symmetric, positive definite matrix."""
    size = len(matrix)
    lower = cholesky(matrix)
    root = np.zeros((size, size))
    for column in range(size):
        for row in range(column, size):
            rest = 1.0 if row == column else 0.0
            for k in range(column, row):
                rest -= lower[row, k] * root[k, column]
            root[row, column] = rest / lower[row, row]
    result = np.zeros((size, size))
    for row in range(size):
        for column in range(size):
            for k in range(max(row, column), size):
                result[row, column] += root[k, row] * root[k, column]
    return result
