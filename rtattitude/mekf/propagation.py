"""The one transition and process noise, live and in the smoother (theory.md, "Propagation").

The filter is that of Lefferts, Markley and Shuster (1982), with the calibration states of
Pittelkau (2001). The true attitude is the estimate followed by a small rotation in body axes.
"""

import math

from rtattitude.arrays import Array, Floats, Record
from rtattitude.compiled import inner_kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.matrix import put
from rtattitude.geometry.quaternion import quaternion_at
from rtattitude.geometry.vector import dot, plus, scaled, vector_at
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import BIAS, CORE_SIZE, FROZEN, SCALE, THERMAL
from rtattitude.mekf.preintegration import (
    begin_transition,
    end_transition,
    preintegrate,
    sample_after,
)
from rtattitude.mekf.records import NO_GYRO


@inner_kernel
def predict(
    aux: Record,
    mean: Floats,
    covariance: Floats,
    transition: Record,
    terms: Record,
    dynamics: Array,
) -> None:
    """q ← q Δq, x ← Φ x, and P ← Φ P Φᵀ + Q."""
    rotation = quaternion_at(transition["q_start_from_end"], 0)
    put(aux["q"], quaternion.normalised(quaternion.multiply(quaternion_at(aux["q"], 0), rotation)))
    transport(covariance, transition["jacobian"])
    follow_warming(mean, covariance, transition["warming_c"])
    for state in range(CORE_SIZE, len(dynamics)):
        if dynamics[state]["rate_state"] != FROZEN:
            _integrate(mean, covariance, state, dynamics[state]["rate_state"], transition["step_s"])
        if dynamics[state]["decay_per_s"]:
            _decay(mean, covariance, state, kept_share(dynamics[state], transition["step_s"]))
    aux["age_s"] += transition["step_s"]
    _process_noise(aux, transition, terms)
    add_process_noise(covariance, transition, terms, dynamics)


@inner_kernel
def propagate(
    auxiliary: Array,
    mean: Floats,
    covariance: Floats,
    dynamics: Array,
    terms: Array,
    samples: Array,
    start_ns: int,
    end_ns: int,
    stride_ns: int,
) -> None:
    """A stride at a time, or a sample if that is longer. Then the bits don't depend on how the
    samples were packed.
    """
    aux, transition = auxiliary[0], auxiliary[0]["transition"]
    sample = sample_after(samples, start_ns)
    while start_ns < end_ns:
        stop_ns = min(max(samples[sample]["t_ns"], start_ns + stride_ns), end_ns)
        preintegrate(samples, sample, (start_ns, stop_ns), mean, transition, aux, terms[0])
        predict(aux, mean, covariance, transition, terms[0], dynamics)
        start_ns = stop_ns
        while samples[sample]["t_ns"] <= start_ns < end_ns:
            sample += 1
    aux["rate_sigma"] = aux["unmeasured_s"] = aux["unmeasured_rad"] = 0.0


@inner_kernel
def extrapolate(
    auxiliary: Array,
    mean: Floats,
    covariance: Floats,
    dynamics: Array,
    terms: Array,
    step_s: float,
    acceleration: float,
) -> None:
    """Carry the state on at its last rate, with no gyro."""
    aux, transition = auxiliary[0], auxiliary[0]["transition"]
    rotvec = scaled(vector_at(aux["rate"], 0), step_s)
    begin_transition(transition, step_s)
    end_transition(transition, quaternion.from_rotation_vector(rotvec))
    # One acceleration may last through all the steps, so it is their sigmas that add.
    before_rad = aux["unmeasured_rad"]
    sigma_rad = min(before_rad + (aux["rate_sigma"] + acceleration * step_s / 2) * step_s, math.pi)
    transition["extra_rad2"], transition["flags"] = sigma_rad**2 - before_rad**2, NO_GYRO
    predict(aux, mean, covariance, transition, terms[0], dynamics)
    aux["unmeasured_rad"] = sigma_rad
    aux["unmeasured_s"] += step_s
    aux["rate_sigma"] += acceleration * step_s


@inner_kernel
def transport(covariance: Floats, jacobian: Floats) -> None:
    """P ← Φ P Φᵀ, and G ← Φ G for the consider columns. Only the attitude's rows of Φ are given."""
    _premultiply(covariance, jacobian)
    for i in range(BIAS):
        x = y = z = 0.0
        for k in range(THERMAL):
            x += jacobian[0, k] * covariance[i, k]
            y += jacobian[1, k] * covariance[i, k]
            z += jacobian[2, k] * covariance[i, k]
        covariance[i, 0], covariance[i, 1], covariance[i, 2] = x, y, z
    for i in range(BIAS):
        for j in range(i + 1, len(covariance)):
            covariance[j, i] = covariance[i, j]


@inner_kernel
def follow_warming(mean: Floats, covariance: Floats, warming_c: float) -> None:
    """The bias's rows of Φ."""
    for axis in range(3 if warming_c else 0):
        _integrate(mean, covariance, BIAS + axis, THERMAL + axis, warming_c)


@inner_kernel
def add_process_noise(
    covariance: Floats, transition: Record, terms: Record, dynamics: Array
) -> None:
    for i in range(SCALE):
        for j in range(SCALE):
            covariance[i, j] += transition["noise"][i, j]
    for i in range(SCALE, len(dynamics)):
        walk = terms["calibration_walk"][i - SCALE] if i < CORE_SIZE else dynamics[i]["walk"]
        step_s, decay = transition["step_s"], dynamics[i]["decay_per_s"]
        covariance[i, i] += walk * (
            -math.expm1(-2 * decay * step_s) / (2 * decay) if decay else step_s
        )


@inner_kernel
def kept_share(dynamics: Record, step_s: float) -> float:
    """A state's own entry of Φ."""
    return math.exp(-dynamics["decay_per_s"] * step_s)


@inner_kernel
def enter_gyro_model(auxiliary: Array, mean: Floats, covariance: Floats, terms: Array) -> int:
    """Start the bias afresh, and all else unless the channels are the same. Returns their end."""
    aux, new = auxiliary[0], terms[0]
    stop = SCALE if aux["channels"] == new["channels"] else CORE_SIZE
    forget(covariance, BIAS, stop)
    aux["channels"], aux["noise_scale"], aux["last_window_s"] = new["channels"], 1.0, 0.0
    for i in range(3):
        mean[BIAS + i] = new["bias"][i]
        for j in range(3):
            covariance[i, j] += new["lost_rad2"][i, j]
            covariance[BIAS + i, BIAS + j] = new["bias_covariance"][i, j]
    if stop == CORE_SIZE:
        aux["scale_tolerance"] = new["scale_tolerance"]
        aux["scale_log_odds"] = new["scale_log_odds"]
        for i in range(9):
            mean[SCALE + i] = new["scale"][i]
            for j in range(9):
                covariance[SCALE + i, SCALE + j] = new["scale_covariance"][i, j]
        for i in range(3):
            mean[THERMAL + i] = new["thermal"][i]
            for j in range(3):
                covariance[THERMAL + i, THERMAL + j] = new["thermal_covariance"][i, j]
    return stop


@inner_kernel
def forget(covariance: Floats, first: int, stop: int) -> None:
    for i in range(first, stop):
        for j in range(covariance.shape[1]):
            covariance[i, j] = 0.0
        for j in range(len(covariance)):
            covariance[j, i] = 0.0


@inner_kernel
def adapted_walks(
    noise_scale: float, wander_scale: float, angle_walk: float, bias_walk: float
) -> tuple[float, float]:
    """The variance rates of the angle and of the bias, from those of the config."""
    wander_per_s2 = (wander_scale - 1) / tuning.LEAST_WANDER_TIME**2
    return noise_scale * angle_walk, noise_scale * bias_walk + wander_per_s2 * angle_walk


@inner_kernel
def _process_noise(aux: Record, transition: Record, terms: Record) -> None:
    """Farrenkopf's (1978), and an error that adds up along the path, so that its sigma does."""
    noise, step_s, path_rad = transition["noise"], transition["step_s"], transition["path_rad"]
    scale, gyro_s = aux["noise_scale"], 0.0 if transition["flags"] & NO_GYRO else step_s
    before_rad, variance = vector_at(aux["path_rad"], 0), terms["path_variance"]
    put(aux["path_rad"], plus(before_rad, vector_at(path_rad, 0), 1.0))
    for i in range(3):
        from_path = 0.0
        for j in range(3):
            angle, bias = terms["angle_walk"][i, j], terms["bias_walk"][i, j]
            angle, bias = adapted_walks(scale, aux["wander_scale"], angle, bias)
            noise[i, j] = (angle + bias * gyro_s**2 / 3) * gyro_s
            noise[i, BIAS + j] = noise[BIAS + j, i] = -bias * gyro_s**2 / 2
            noise[BIAS + i, BIAS + j] = bias * step_s
            from_path += variance[i, j] * path_rad[j] * (2 * before_rad[j] + path_rad[j])
        noise[i, i] += scale * from_path + transition["extra_rad2"]
        noise[BIAS + i, BIAS + i] += transition["extra_bias"]


@inner_kernel
def _integrate(mean: Floats, covariance: Floats, state: int, rate_state: int, step: float) -> None:
    """The transition by which one state gains another times the step."""
    mean[state] += step * mean[rate_state]
    for j in range(covariance.shape[1]):
        covariance[state, j] += step * covariance[rate_state, j]
    covariance[state, state] += step * covariance[state, rate_state]
    for i in range(len(covariance)):
        covariance[i, state] = covariance[state, i]


@inner_kernel
def _decay(mean: Floats, covariance: Floats, state: int, kept: float) -> None:
    mean[state] *= kept
    for j in range(covariance.shape[1]):
        covariance[state, j] *= kept
    for i in range(len(covariance)):
        covariance[i, state] *= kept


@inner_kernel
def _premultiply(matrix: Floats, jacobian: Floats) -> None:
    """Along the rows, three of them at a time, so that it runs on several columns at once."""
    x, y, z = matrix[0], matrix[1], matrix[2]
    for k in range(0, THERMAL, 3):
        to_x, to_y = vector_at(jacobian[0], k), vector_at(jacobian[1], k)
        to_z, a, b, c = vector_at(jacobian[2], k), matrix[k], matrix[k + 1], matrix[k + 2]
        if k == 0:
            for j in range(len(x)):
                old = x[j], y[j], z[j]
                x[j], y[j], z[j] = dot(to_x, old), dot(to_y, old), dot(to_z, old)
        else:
            for j in range(len(x)):
                old = a[j], b[j], c[j]
                x[j], y[j] = x[j] + dot(to_x, old), y[j] + dot(to_y, old)
                z[j] += dot(to_z, old)
