"""The multiplicative extended Kalman filter (Lefferts, Markley and Shuster 1982).

The true attitude is the estimate followed by a small turn about the body's axes. `layout` has the
other states. Those that calibrate the sensors are as in Pittelkau (2001).
"""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats, Ints
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import Quaternion, quaternion_at
from rtattitude.geometry.vector import ZERO, Vector, cross, dot, norm, plus, scaled, vector_at
from rtattitude.mekf.excitation import telling_rate
from rtattitude.mekf.layout import (
    BIAS,
    MATRIX,
    NOISE_SCALE,
    PATH,
    RATE,
    RATE_SIGMA,
    SENSORS,
    TURN,
    UNMEASURED_RAD,
    UNMEASURED_S,
    Q,
)

# The columns of a table of gyro samples, in body axes. The first two each start a vector.
SAMPLE_RATE, SAMPLE_ACCELERATION, SAMPLE_DOUBT = 0, 3, 6  # doubt: extra rad² per second
SAMPLE_COLUMNS = 7

# A process noise table has a 3 × 3 block for each of the first three, in rad²/s, rad²/s³ and 1/s.
# The last row has the share of a turn by which the gyro may be wrong even so.
ANGLE_WALK, BIAS_WALK, MATRIX_WALK, PATH_ERROR = 0, 3, 6, 9


class Measurement(NamedTuple):
    """A measurement, linearised about its own best fit: rows @ error = values + unit noise."""

    q_icrs_from_body: Quaternion
    mean: Floats
    rows: Floats
    values: Floats
    repeating_share: float  # of the noise's variance
    first_repeating: int = 0  # the sensor's own columns for that, after the covariance's


@inner_kernel
def propagate(
    track: Floats,
    mean: Floats,
    covariance: Floats,
    walks: Floats,
    ends_ns: Ints,
    samples: Floats,
    first: int,
    start_ns: int,
    end_ns: int,
    noise: Floats,
) -> None:
    """Carry the state from `start_ns`, which lies in sample `first`, to `end_ns`."""
    q, sample = quaternion_at(track, Q), first
    while start_ns < end_ns:
        stop_ns = min(ends_ns[sample], end_ns)
        step_s = (stop_ns - start_ns) * 1e-9
        rate, turn = turn_in_sample(ends_ns, samples, sample, start_ns, stop_ns, mean)
        q = quaternion.perturbed(q, turn)
        telling = _telling(track, mean, samples[sample], step_s, noise)
        _transport(covariance, turn, telling, step_s)
        _diffuse(track, covariance, noise, norm(turn), step_s, samples[sample, SAMPLE_DOUBT])
        _drift(covariance, walks, step_s)
        track[RATE], track[RATE + 1], track[RATE + 2] = rate
        track[RATE_SIGMA] = track[UNMEASURED_S] = track[UNMEASURED_RAD] = 0.0
        start_ns, sample = stop_ns, sample + 1
    track[Q], track[Q + 1], track[Q + 2], track[Q + 3] = q


@inner_kernel
def turn_in_sample(
    ends_ns: Ints, samples: Floats, sample: int, start_ns: int, stop_ns: int, mean: Floats
) -> tuple[Vector, Vector]:
    """The rate and the turn over a part of it."""
    off_centre_s = ((start_ns - ends_ns[sample - 1]) + (stop_ns - ends_ns[sample])) * 0.5e-9
    return part_of_sample(
        corrected(vector_at(samples[sample], SAMPLE_RATE), mean[BIAS:]),
        vector_at(samples[sample], SAMPLE_ACCELERATION),
        off_centre_s,
        (stop_ns - start_ns) * 1e-9,
    )


@inner_kernel
def corrected(reading: Vector, gyro: Floats) -> Vector:
    """The true rate. `gyro` is the bias, and then S."""
    rate = plus(reading, vector_at(gyro, 0), -1.0)
    error = (
        dot(vector_at(gyro, 3), rate),
        dot(vector_at(gyro, 6), rate),
        dot(vector_at(gyro, 9), rate),
    )
    return plus(rate, error, -1.0)


@kernel
def part_of_sample(
    mean_rate: Vector, acceleration: Vector, off_centre_s: float, step_s: float
) -> tuple[Vector, Vector]:
    """The rate and the turn. A fix may fall inside a sample, so the rate is taken as linear."""
    rate = plus(mean_rate, acceleration, off_centre_s)
    # The second term corrects for coning, by the rotation vector's equation (Bortz 1971).
    return rate, plus(scaled(rate, step_s), cross(rate, acceleration), step_s**3 / 12)


@inner_kernel
def extrapolate(
    track: Floats,
    covariance: Floats,
    walks: Floats,
    noise: Floats,
    step_s: float,
    acceleration: float,
) -> None:
    """Carry the state on at its last rate, with no gyro."""
    turn = scaled(vector_at(track, RATE), step_s)
    q = quaternion.perturbed(quaternion_at(track, Q), turn)
    track[Q], track[Q + 1], track[Q + 2], track[Q + 3] = q
    _transport(covariance, turn, ZERO, 0.0)
    _drift(covariance, walks, step_s)
    _diffuse(track, covariance, noise, 0.0, step_s, 0.0)
    # One acceleration may last through all the steps, so it is their sigmas that add.
    before_rad = track[UNMEASURED_RAD]
    sigma_rad = min(before_rad + (track[RATE_SIGMA] + acceleration * step_s / 2) * step_s, np.pi)
    for axis in range(TURN, TURN + 3):
        covariance[axis, axis] += sigma_rad**2 - before_rad**2
    track[UNMEASURED_RAD] = sigma_rad
    track[UNMEASURED_S] += step_s
    track[RATE_SIGMA] += acceleration * step_s


@kernel
def update(track: Floats, mean: Floats, covariance: Floats, measurement: Measurement) -> float:
    """Fuse a sighting, a row at a time. Returns the sum of its squared innovations, in sigmas."""
    size = len(mean)
    error, gain, seen = np.empty(size), np.empty(size), np.empty(covariance.shape[1])
    for i in range(size):
        error[i] = mean[i] - measurement.mean[i]
    turn = quaternion.rotvec_between(measurement.q_icrs_from_body, quaternion_at(track, Q))
    error[TURN], error[TURN + 1], error[TURN + 2] = turn

    nis = 0.0
    for index in range(len(measurement.rows)):
        row = measurement.rows[index]
        innovation = measurement.values[index] - _dot(row, error)
        variance = _joseph(covariance, row, gain, seen)
        for i in range(size):
            error[i] += gain[i] * innovation
            covariance[i, size + measurement.first_repeating + index] += (
                gain[i] * measurement.repeating_share**0.5
            )
        nis += innovation**2 / variance
    for i in range(size):
        for j in range(i):
            covariance[i, j] = covariance[j, i] = (covariance[i, j] + covariance[j, i]) / 2

    q = quaternion.perturbed(measurement.q_icrs_from_body, vector_at(error, TURN))
    track[Q], track[Q + 1], track[Q + 2], track[Q + 3] = q
    track[PATH] = track[UNMEASURED_S] = track[UNMEASURED_RAD] = 0.0
    for i in range(BIAS, size):
        mean[i] = measurement.mean[i] + error[i]
    return nis


@inner_kernel
def _joseph(covariance: Floats, row: Floats, gain: Floats, seen: Floats) -> float:
    """P ← (I - k h) P (I - k h)ᵀ + k kᵀ, which stays positive whatever the rounding in k.

    Fills in the gain k, and returns the innovation's variance. `seen` is room for h P.
    """
    size, columns = len(gain), len(seen)
    for j in range(columns):
        seen[j] = 0.0
    for i in range(size):
        if row[i] != 0.0:
            for j in range(columns):
                seen[j] += row[i] * covariance[i, j]
    variance = 1.0 + _dot(seen, row)
    for i in range(size):
        gain[i] = seen[i] / variance
    for i in range(size):
        line, share = covariance[i], gain[i]
        for j in range(columns):
            line[j] -= share * seen[j]
        share -= _dot(line, row)
        for j in range(size):
            line[j] += share * gain[j]
    return variance


@inner_kernel
def _telling(track: Floats, mean: Floats, sample: Floats, step_s: float, noise: Floats) -> Vector:
    scale, (x, y, z) = track[NOISE_SCALE], vector_at(sample, SAMPLE_RATE)
    reading = (
        telling_rate(track, 0, x, step_s, scale * noise[ANGLE_WALK, 0]),
        telling_rate(track, 1, y, step_s, scale * noise[ANGLE_WALK + 1, 1]),
        telling_rate(track, 2, z, step_s, scale * noise[ANGLE_WALK + 2, 2]),
    )
    return plus(reading, vector_at(mean, BIAS), -1.0)


@inner_kernel
def _transport(covariance: Floats, turn: Vector, rate: Vector, gyro_step_s: float) -> None:
    """P ← Φ P Φᵀ. Only the turn's rows of Φ differ from the identity."""
    back = quaternion.from_rotation_vector(scaled(turn, -1.0))
    for j in range(covariance.shape[1]):
        moved = _moved(covariance[:, j], back, turn, rate, gyro_step_s)
        covariance[0, j], covariance[1, j], covariance[2, j] = moved
    for i in range(3):
        moved = _moved(covariance[i], back, turn, rate, gyro_step_s)
        covariance[i, 0], covariance[i, 1], covariance[i, 2] = moved
    for i in range(3):
        for j in range(i + 1, len(covariance)):
            covariance[j, i] = covariance[i, j]


@inner_kernel
def _moved(errors: Floats, back: Quaternion, turn: Vector, rate: Vector, step_s: float) -> Vector:
    """An attitude error one step on: seen from the new axes, with what the gyro's errors added."""
    drift = (
        errors[BIAS] + dot(vector_at(errors, MATRIX), rate),
        errors[BIAS + 1] + dot(vector_at(errors, MATRIX + 3), rate),
        errors[BIAS + 2] + dot(vector_at(errors, MATRIX + 6), rate),
    )
    turned = quaternion.rotate(back, vector_at(errors, TURN))
    return plus(turned, plus(drift, cross(turn, drift), -0.5), -step_s)


@inner_kernel
def _diffuse(
    track: Floats, covariance: Floats, noise: Floats, angle: float, step_s: float, doubt: float
) -> None:
    scale = track[NOISE_SCALE]
    # What S can't describe adds up along the path, so its sigma grows as that does.
    from_path = noise[PATH_ERROR, 0] ** 2 * angle * (2 * track[PATH] + angle)
    track[PATH] += angle
    for i in range(3):
        covariance[i, i] += scale * from_path + doubt * step_s
        for j in range(3):
            covariance[i, j] += scale * noise[ANGLE_WALK + i, j] * step_s
            covariance[BIAS + i, BIAS + j] += scale * noise[BIAS_WALK + i, j] * step_s
            part = MATRIX + 3 * i + j
            covariance[part, part] += noise[MATRIX_WALK + i, j] * step_s


@inner_kernel
def _drift(covariance: Floats, walks: Floats, step_s: float) -> None:
    for i in range(SENSORS, len(walks)):
        covariance[i, i] += walks[i] * step_s


@inner_kernel
def _dot(a: Floats, b: Floats) -> float:
    """Over the length of `b`."""
    total = 0.0
    for i in range(len(b)):
        total += a[i] * b[i]
    return total
