"""The one measurement update, live and in the smoother (theory.md, "Update")."""

import math

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.matrix import copy, put
from rtattitude.geometry.quaternion import quaternion_at
from rtattitude.geometry.vector import ZERO, plus, vector_at
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import ATTITUDE, BIAS, FROZEN, LOCAL_SIZE, MOUNT, TIME_OFFSET
from rtattitude.mekf.records import AUXILIARY, MOST_ROWS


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
    departure, room = np.empty(LOCAL_SIZE), np.empty(covariance.shape[1])
    about = quaternion_at(measurement["q"], 0)
    put(departure, quaternion.rotvec_between(about, quaternion_at(aux["q"], 0)))
    for k in range(MOUNT, LOCAL_SIZE):
        departure[k] = (0.0 if states[k] == FROZEN else mean[states[k]]) - measurement["mean"][k]

    nis, dof = 0.0, 0
    for index in range(MOST_ROWS):
        innovation, is_informative = measurement["residual"][index], False
        for k in range(LOCAL_SIZE):
            slope = measurement["jacobian"][index, k]
            innovation -= slope * departure[k]
            if states[k] != FROZEN:
                row[states[k]] = slope / measurement["sigma"][index]
                is_informative |= slope != 0.0
        if not is_informative:
            continue
        innovation = innovation / measurement["sigma"][index] - _dot(row, correction)
        variance = _joseph(covariance, row, gain, room)
        for i in range(size):
            correction[i] += gain[i] * innovation
        for i in range(size if measurement["repeating_share"] else 0):
            repeating = math.sqrt(measurement["repeating_share"])
            covariance[i, first_considered + index] += gain[i] * repeating
        nis, dof = nis + innovation**2 / variance, dof + 1
    for i in range(size):
        for j in range(i):
            covariance[i, j] = covariance[j, i] = (covariance[i, j] + covariance[j, i]) / 2

    rotvec = plus(vector_at(departure, ATTITUDE), vector_at(correction, ATTITUDE), 1.0)
    put(aux["q"], quaternion.perturbed(about, rotvec))
    for i in range(BIAS, size):
        mean[i] += correction[i]
    put(aux["path_rad"], ZERO)
    aux["unmeasured_s"] = aux["unmeasured_rad"] = 0.0
    return nis, dof


@kernel
def marginalise(
    auxiliary: Array, mean: Floats, covariance: Floats, states: Ints, has_lag: bool, out: Array
) -> None:
    """Fill in one `LOCAL`, which is zero, with what is known of these states."""
    aux, local = auxiliary[0], out[0]
    put(local["q"], quaternion_at(aux["q"], 0))
    put(local["rate"], vector_at(aux["rate"], 0))
    put(local["sensitivity_rad_s"], vector_at(aux["sensitivity_rad_s"], 0))
    if has_lag and states[TIME_OFFSET] != FROZEN:
        put(local["lag_rad"], vector_at(aux["lag_rad"], 0))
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
