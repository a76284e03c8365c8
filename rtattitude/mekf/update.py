"""The one measurement update, live and in the smoother (theory.md, "Update")."""

import math

import numpy as np

from rtattitude.arrays import Array, Floats, Ints, Record
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.matrix import cholesky, copy, put
from rtattitude.geometry.quaternion import quaternion_at
from rtattitude.geometry.vector import ZERO, dot, plus, vector_at
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import ATTITUDE, BIAS, FROZEN, LOCAL_SIZE, MOUNT, TIME_OFFSET
from rtattitude.mekf.records import ATTITUDE_ROWS, AUXILIARY, MOST_ROWS

# The columns of a whitened row, after its Jacobian. The last are for each row's repeating error.
_INNOVATION, _REPEATING = LOCAL_SIZE, LOCAL_SIZE + 1


@kernel
def update(
    auxiliary: Array,
    mean: Floats,
    covariance: Floats,
    measurements: Array,
    states: Ints,
    first_considered: int,
) -> tuple[float, int]:
    """Fuse the first measurement, a row at a time. Returns the NIS and its degrees of freedom.

    `states` are where the sensor's local states are, and its consider columns start at the last.
    """
    aux, measurement, size = auxiliary[0], measurements[0], len(mean)
    correction, row, gain = np.zeros(size), np.zeros(size), np.empty(size)
    departure, room = departure_from(measurement, aux, mean, states), np.empty(covariance.shape[1])

    nis, dof, rows = 0.0, 0, _whitened(measurement, departure)
    for index in range(MOST_ROWS):
        whitened, is_informative = rows[index], False
        for k in range(LOCAL_SIZE):
            if states[k] != FROZEN:
                row[states[k]] = whitened[k]
                is_informative |= whitened[k] != 0.0
        if not is_informative:
            continue
        innovation = whitened[_INNOVATION] - _dot(row, correction)
        variance = _joseph(covariance, row, gain, room)
        for i in range(size):
            correction[i] += gain[i] * innovation
        for j in range(MOST_ROWS):
            for i in range(size if whitened[_REPEATING + j] else 0):
                covariance[i, first_considered + j] += gain[i] * whitened[_REPEATING + j]
        nis, dof = nis + innovation**2 / variance, dof + 1
    for i in range(size):
        for j in range(i):
            covariance[i, j] = covariance[j, i] = (covariance[i, j] + covariance[j, i]) / 2

    rotvec = plus(vector_at(departure, ATTITUDE), vector_at(correction, ATTITUDE), 1.0)
    put(aux["q"], quaternion.perturbed(quaternion_at(measurement["q"], 0), rotvec))
    for i in range(BIAS, size):
        mean[i] += correction[i]
    put(aux["path_rad"], ZERO)
    aux["unmeasured_s"] = aux["unmeasured_rad"] = 0.0
    return nis, dof


@kernel
def departure_from(measurement: Record, aux: Record, mean: Floats, states: Ints) -> Floats:
    """That of the filter's local states from where the measurement is linearised."""
    departure, about = np.empty(LOCAL_SIZE), quaternion_at(measurement["q"], 0)
    put(departure, quaternion.rotvec_between(about, quaternion_at(aux["q"], 0)))
    for k in range(MOUNT, LOCAL_SIZE):
        departure[k] = (0.0 if states[k] == FROZEN else mean[states[k]]) - measurement["mean"][k]
    return departure


@kernel
def marginalise(
    auxiliary: Array, mean: Floats, covariance: Floats, states: Ints, has_fix: bool, out: Array
) -> None:
    """Fill in one `LOCAL`, which is zero, with what is known of these states."""
    aux, local = auxiliary[0], out[0]
    put(local["q"], quaternion_at(aux["q"], 0))
    put(local["rate"], vector_at(aux["rate"], 0))
    if has_fix:
        local["motion"] = aux["motion"]
    put(local["motion"]["sensitivity_rad_s"], vector_at(aux["motion"]["sensitivity_rad_s"], 0))
    for i in range(LOCAL_SIZE):
        for j in range(LOCAL_SIZE if states[i] != FROZEN else 0):
            local["mean"][i] = mean[states[i]]
            if states[j] != FROZEN:
                local["covariance"][i, j] = covariance[states[i], states[j]]


@kernel
def nis_against(measurements: Array, estimates: Array, states: Ints) -> Floats:
    """That of each measurement against its own `LOCAL`, which is left as it is."""
    nis, auxiliary = np.empty(len(measurements)), np.zeros(1, AUXILIARY)
    mean, covariance = np.empty(LOCAL_SIZE), np.zeros((LOCAL_SIZE, LOCAL_SIZE + MOST_ROWS))
    local_states = np.arange(LOCAL_SIZE)
    for k in range(LOCAL_SIZE):
        local_states[k] = FROZEN if states[k] == FROZEN else k
    for k, estimate in enumerate(estimates):
        put(auxiliary[0]["q"], quaternion_at(estimate["q"], 0))
        copy(mean, estimate["mean"])
        for i in range(LOCAL_SIZE):
            copy(covariance[i, :LOCAL_SIZE], estimate["covariance"][i])
        nis[k] = update(auxiliary, mean, covariance, measurements[k:], local_states, LOCAL_SIZE)[0]
    return nis


def attitudes_alone(measurements: Array, means: Floats) -> tuple[Floats, Floats]:
    """What each says of the attitude, given the other local states: a rotation vector from its `q`,
    and the information. About an axis that it doesn't sense, it is left where it is."""
    jacobian = measurements["jacobian"] / measurements["sigma"][..., None]
    given = jacobian[..., MOUNT:] @ (means - measurements["mean"])[:, MOUNT:, None]
    residual = (measurements["residual"] / measurements["sigma"])[..., None] - given
    of_attitude = jacobian[..., :MOUNT]
    information = of_attitude.mT @ of_attitude + np.eye(3) / tuning.LOST**2
    return np.linalg.solve(information, of_attitude.mT @ residual)[..., 0], information


@kernel
def _whitened(measurement: Record, departure: Floats) -> Floats:
    """L⁻¹ of the rows, where R = L Lᵀ. Their noise is then independent, and of unit variance."""
    jacobian, sigma, scatter = measurement["jacobian"], measurement["sigma"], measurement["scatter"]
    noise, curvature = np.empty((ATTITUDE_ROWS, ATTITUDE_ROWS)), measurement["curvature_rad"]
    for i in range(ATTITUDE_ROWS):
        for j in range(ATTITUDE_ROWS):
            total = measurement["jitter_s2"] * jacobian[i, TIME_OFFSET] * jacobian[j, TIME_OFFSET]
            total += measurement["scatter2"] * dot(
                vector_at(scatter[i], 0), vector_at(scatter[j], 0)
            )
            for axis in range(3):
                total += jacobian[i, axis] * jacobian[j, axis] * curvature[axis] ** 2
            noise[i, j] = total + (sigma[i] ** 2 if i == j else 0.0)
    lower, rows = cholesky(noise), np.zeros((MOST_ROWS, _REPEATING + MOST_ROWS))
    for i in range(MOST_ROWS):
        row = rows[i]
        copy(row[:LOCAL_SIZE], jacobian[i])
        row[_INNOVATION] = measurement["residual"][i] - _dot(row, departure)
        row[_REPEATING + i] = math.sqrt(measurement["repeating_share"]) * sigma[i]
        # A pivot that is lost in rounding is that of a row whose own noise is all that is left.
        scale = 1 / max(lower[i, i] if i < ATTITUDE_ROWS else 0.0, sigma[i])
        for j in range(len(row)):
            for k in range(i if i < ATTITUDE_ROWS else 0):
                row[j] -= lower[i, k] * rows[k, j]
            row[j] *= scale
    return rows


@inner_kernel
def _joseph(covariance: Floats, row: Floats, gain: Floats, room: Floats) -> float:
    """P ← (I - k h) P (I - k h)ᵀ + k kᵀ, which stays positive whatever the rounding in k.

    Fills in the gain k, and returns the innovation's variance. `room` is for h P.
    """
    size, columns = len(gain), len(room)
    for j in range(columns):
        room[j] = 0.0
    for i in range(size):
        if row[i] != 0.0:
            for j in range(columns):
                room[j] += row[i] * covariance[i, j]
    variance = 1.0 + _dot(room, row)
    for i in range(size):
        gain[i] = room[i] / variance
    for i in range(size):
        line, share = covariance[i], gain[i]
        for j in range(columns):
            line[j] -= share * room[j]
        share -= _dot(line, row)
        for j in range(size):
            line[j] += share * gain[j]
    return variance


@inner_kernel
def _dot(a: Floats, b: Floats) -> float:
    """Over the length of `b`."""
    total = 0.0
    for i in range(len(b)):
        total += a[i] * b[i]
    return total
