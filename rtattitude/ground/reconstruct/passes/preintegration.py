"""The gyro from one instant to another: the turn, and how errors come along with it."""

from typing import NamedTuple

from rtattitude.arrays import Array, Floats
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import IDENTITY, Quaternion
from rtattitude.geometry.vector import ZERO, Vector, norm, plus, scaled, vector_at
from rtattitude.mekf.kalman import corrected, part_of_sample
from rtattitude.mekf.layout import (
    BIAS,
    MATRIX,
    SENSORS,
)


class Stride(NamedTuple):
    q_start_from_end: Quaternion
    swept_rad: Vector  # the sum of the turns about each axis
    extra_rad2: float
    flags: int
    path_rad: float


@inner_kernel
def sample_after(samples: Array, t_ns: int) -> int:
    """The first that ends after this time."""
    low, high = 0, len(samples) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if samples[middle]["t_ns"] > t_ns else (middle + 1, high)
    return low


@inner_kernel
def turn_within(
    samples: Array, sample: int, start_ns: int, stop_ns: int, gyro: Floats
) -> tuple[Vector, Vector]:
    """The rate and the turn over a part of one sample. `gyro` is the bias, and then S."""
    here = samples[sample]
    off_centre_ns = (start_ns - samples[sample - 1]["t_ns"]) + (stop_ns - here["t_ns"])
    return part_of_sample(
        corrected(vector_at(here["rate"], 0), gyro),
        vector_at(here["acceleration"], 0),
        off_centre_ns * 0.5e-9,
        (stop_ns - start_ns) * 1e-9,
    )


@inner_kernel
def stride(samples: Array, start_ns: int, end_ns: int, gyro: Floats, rows: Floats) -> Stride:
    """Fills in `rows`, which give the attitude's error at the end from the errors at the start."""
    for i in range(3):
        for j in range(SENSORS):
            rows[i, j] = 1.0 if i == j else 0.0
    q, swept, extra_rad2, flags, path_rad = IDENTITY, ZERO, 0.0, 0, 0.0
    sample = sample_after(samples, start_ns)
    while start_ns < end_ns:
        stop_ns = min(samples[sample]["t_ns"], end_ns)
        step_s = (stop_ns - start_ns) * 1e-9
        _, turn = turn_within(samples, sample, start_ns, stop_ns, gyro)
        before, q = q, quaternion.perturbed(q, turn)
        _add_errors(rows, before, q, turn, step_s)
        swept, path_rad = plus(swept, turn, 1.0), path_rad + norm(turn)
        extra_rad2 += samples[sample]["doubt"] * step_s
        flags |= samples[sample]["flags"]
        start_ns, sample = stop_ns, sample + 1
    back = quaternion.inverse(q)
    for j in range(SENSORS):
        column = (rows[0, j], rows[1, j], rows[2, j])
        rows[0, j], rows[1, j], rows[2, j] = quaternion.rotate(back, column)
    return Stride(q, swept, extra_rad2, flags, path_rad)


@inner_kernel
def _add_errors(
    rows: Floats, before: Quaternion, after: Quaternion, turn: Vector, step_s: float
) -> None:
    """What errors in the bias and S add over one sample, in the axes of the stride's start."""
    x, y, z, w = (
        before[0] + after[0],
        before[1] + after[1],
        before[2] + after[2],
        before[3] + after[3],
    )
    scale = 2.0 / (x * x + y * y + z * z + w * w)
    # The body's axes in the middle of the sample.
    axes = (
        plus((1.0, 0.0, 0.0), (-y * y - z * z, x * y + z * w, x * z - y * w), scale),
        plus((0.0, 1.0, 0.0), (x * y - z * w, -x * x - z * z, y * z + x * w), scale),
        plus((0.0, 0.0, 1.0), (x * z + y * w, y * z - x * w, -x * x - y * y), scale),
    )
    for axis in range(3):
        for i in range(3):
            rows[i, BIAS + axis] -= axes[axis][i] * step_s
            for j in range(3):
                rows[i, MATRIX + 3 * axis + j] -= axes[axis][i] * turn[j]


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


@kernel
def copy(target: Floats, source: Floats) -> None:
    """For contiguous arrays. numba takes seconds to compile each assignment to a slice."""
    to, values = target.reshape(target.size), source.reshape(source.size)
    for i in range(len(to)):
        to[i] = values[i]
