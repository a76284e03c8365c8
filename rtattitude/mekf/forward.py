"""The smoother's forward pass: the live filter's own steps, with a trace (theory.md, "Smoother").

Its fixes are known to be sound, and are at their true times. So it has no time offsets and no gate:
where the gyro disagrees with a fix, it is the gyro that gets more noise.
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Ints, Record
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.matrix import copy, put
from rtattitude.geometry.quaternion import IDENTITY, quaternion_at
from rtattitude.geometry.vector import ZERO, norm, vector_at
from rtattitude.mekf import tuning
from rtattitude.mekf.adaptation import adapt, adapt_noise
from rtattitude.mekf.coarse import renew_velocity, update_coarse, widen_field
from rtattitude.mekf.layout import BIAS, FROZEN, INTRINSICS, LOCAL_SIZE, MOUNT, TIME_OFFSET
from rtattitude.mekf.preintegration import corrected_rate, preintegrate, sample_after
from rtattitude.mekf.propagation import enter_gyro_model, forget, predict
from rtattitude.mekf.records import MEASUREMENT, NO_GYRO, TRANSITION
from rtattitude.mekf.update import update

NO_FIX = -1

# An instant at which the smoother has a state, and the measurement there unless `rank` is NO_FIX.
STEP = np.dtype(
    [
        *MEASUREMENT.descr,
        ("t_ns", "i8"),
        ("rank", "i8"),
        ("stars", "i8"),
        ("time_sigma_s", "f8"),  # an error that all fixes share
        ("slipped", "i8"),  # the rank of a sensor whose mount moved here, or zero
        # How the way here was noisier than the config says.
        ("noise_scale", "f8"),
        ("wander_scale", "f8"),
        ("extra_rad2", "f8"),
        ("extra_bias", "f8"),
        ("extra_intrinsics", "f8"),
        ("is_jump", "i8"),
        ("is_restart", "i8"),  # the coarse sensors overruled the filter here
    ]
)
EXTRAS = ["extra_rad2", "extra_bias", "extra_intrinsics"]

# Where the pass stands after a step.
PROGRESS = np.dtype(
    [
        ("t_ns", "i8"),
        ("fix_ns", "i8"),  # of the last fix
        ("precise_ns", "i8"),  # of the last that was not coarse
        ("model", "i8"),  # of the gyro, from here on
        ("is_anchored", "i8"),  # the gyro has carried the attitude all the way from a fix
        ("is_cut", "i8"),  # the attitude began anew, and says nothing of the one before
        ("renewed_to", "i8"),  # likewise the gyro's states, up to this one
    ]
)


class SmootherModel(NamedTuple):
    """The flight's `GYRO_TERMS`, and the `Layout` as kernels take it."""

    terms: Array
    states: Ints
    first_considered: Ints
    dynamics: Array
    precise: int  # so many of the sensors are not coarse


class Forward(NamedTuple):
    """The pass between two runs of steps. The last consider column is for the fixes' times."""

    auxiliary: Array
    mean: Floats
    covariance: Floats
    progress: Array


class Estimates(NamedTuple):
    """One, or a row for each step."""

    q: Floats
    mean: Floats
    covariance: Floats


class Trace(NamedTuple):
    """What the backward pass needs. The first two begin with the state before the steps."""

    filtered: Estimates
    progress: Array
    predicted: Estimates
    transitions: Array

    @classmethod
    def empty(cls, steps: int, like: Forward) -> "Trace":
        shapes = (4,), like.mean.shape, like.covariance.shape
        filtered, predicted = (
            Estimates(*(np.empty((rows, *shape)) for shape in shapes))
            for rows in (steps + 1, steps)
        )
        return cls(filtered, np.empty(steps + 1, PROGRESS), predicted, np.empty(steps, TRANSITION))


def as_steps(measurements: Array, t_ns: Ints | int, rank: int, stars: Ints | int = 0) -> Array:
    steps = np.zeros(len(measurements), STEP)
    own, given = (each.view(np.uint8).reshape(-1, each.itemsize) for each in (steps, measurements))
    own[:, : MEASUREMENT.itemsize] = given  # a step begins with its measurement
    steps["t_ns"], steps["rank"], steps["stars"] = t_ns, rank, stars
    return steps


@kernel
def run_forward(
    now: Forward, model: SmootherModel, steps: Array, samples: Array, trace: Trace, adapts: bool
) -> None:
    """If it `adapts`, it writes into the steps what noise they needed. If not, it obeys them.

    A trace that is shorter than the steps is only room to work in.
    """
    progress, is_traced = now.progress[0], len(trace.transitions) >= len(steps)
    for k in range(len(steps) + 1):
        if is_traced:
            _keep(now, trace.filtered, k)
            trace.progress[k] = progress
        if k == len(steps):
            return
        step, row = steps[k], k * is_traced
        if adapts:
            step["noise_scale"] = now.auxiliary[0]["noise_scale"]
            step["wander_scale"] = now.auxiliary[0]["wander_scale"]
        _predict(now, model, step, samples, trace.transitions[row])
        if is_traced or adapts:
            _keep(now, trace.predicted, row)
        if step["is_coarse"]:
            columns = model.states[step["rank"]], model.first_considered[step["rank"]]
            update_coarse(now.auxiliary, now.mean, now.covariance, steps[k:], *columns)
        elif step["rank"] != NO_FIX:
            nis = _update(now, model, steps[k:], samples)
            if adapts and not progress["is_cut"]:
                _adapt(now, model, steps[k:], samples, nis, trace.predicted, row)
            progress["precise_ns"] = step["t_ns"]
        if step["rank"] != NO_FIX:
            progress["fix_ns"], progress["is_anchored"] = step["t_ns"], True


@kernel
def _predict(
    now: Forward, model: SmootherModel, step: Record, samples: Array, transition: Record
) -> None:
    aux, progress, covariance = now.auxiliary[0], now.progress[0], now.covariance
    terms, span_ns = model.terms[progress["model"]], (progress["t_ns"], step["t_ns"])
    aux["noise_scale"], aux["wander_scale"] = step["noise_scale"], step["wander_scale"]
    sample = sample_after(samples, span_ns[0])
    preintegrate(samples, sample, span_ns, now.mean, transition, aux, terms)
    transition["extra_rad2"] += step["extra_rad2"]
    transition["extra_bias"] = step["extra_bias"]
    predict(aux, now.mean, covariance, transition, terms, model.dynamics)
    velocity = step["velocity_variance"], step["follows_on"]
    renew_velocity(now.mean, covariance, model.states[step["rank"]], *velocity)
    widen_field(covariance, model.states[step["rank"]], step["field_step"])
    _widen(
        covariance, model.states[: model.precise], INTRINSICS, LOCAL_SIZE, step["extra_intrinsics"]
    )
    if step["slipped"]:
        own = model.states[step["slipped"] : step["slipped"] + 1]
        stop = TIME_OFFSET if step["slipped"] < model.precise else LOCAL_SIZE
        _widen(covariance, own, MOUNT, stop, tuning.MOUNT_STEP**2)

    progress["t_ns"], has_fix = step["t_ns"], step["rank"] != NO_FIX
    progress["is_anchored"] &= not transition["flags"] & NO_GYRO
    is_lost = covariance[0, 0] + covariance[1, 1] + covariance[2, 2] > (2 * tuning.LOST) ** 2
    progress["is_cut"] = not progress["is_anchored"] or (
        step["is_restart"] if step["is_coarse"] else has_fix and is_lost
    )
    if progress["is_cut"]:
        forget(covariance, 0, BIAS)
        sigma_rad = tuning.UNKNOWN_ATTITUDE if step["is_coarse"] else tuning.LOST
        _widen(covariance, model.states[:1], 0, MOUNT, sigma_rad**2)
        put(aux["innovation_mean"], ZERO)
        put(aux["q"], quaternion_at(step["q"], 0) if has_fix else IDENTITY)

    coming, progress["renewed_to"] = samples[sample_after(samples, step["t_ns"])]["model"], BIAS
    if coming != progress["model"]:
        arrays = now.auxiliary, now.mean, covariance
        progress["renewed_to"] = enter_gyro_model(*arrays, model.terms[coming:])
        progress["model"] = coming


@kernel
def _update(now: Forward, model: SmootherModel, steps: Array, samples: Array) -> float:
    """With the first of `steps`. A fix at the wrong time is off along the rate, so the consider
    column is shifted by that for the update, and takes its share of it."""
    step, auxiliary, mean, covariance = steps[0], now.auxiliary, now.mean, now.covariance
    rate = corrected_rate(vector_at(samples[sample_after(samples, step["t_ns"])]["rate"], 0), mean)
    for axis in range(3):
        covariance[axis, -1] -= rate[axis] * step["time_sigma_s"]
    columns = model.states[step["rank"]], model.first_considered[step["rank"]]
    nis, _ = update(auxiliary, mean, covariance, steps, *columns)
    for axis in range(3):
        covariance[axis, -1] += rate[axis] * step["time_sigma_s"]
    return nis


@kernel
def _adapt(
    now: Forward,
    model: SmootherModel,
    steps: Array,
    samples: Array,
    nis: float,
    predicted: Estimates,
    k: int,
) -> None:
    step, q_before = steps[0], quaternion_at(predicted.q[k], 0)
    since_s = (step["t_ns"] - now.progress[0]["precise_ns"]) * 1e-9
    if nis > tuning.NIS_GATE:  # the first suspect is the tail of the fix's own noise
        step["jitter_s2"] *= tuning.NOISE_TAIL**2
        step["scatter2"] *= tuning.NOISE_TAIL**2
        _restore(now, predicted, k)
        nis = _update(now, model, steps, samples)
    if nis <= tuning.NIS_GATE:
        fused = now.auxiliary, now.covariance, q_before, predicted.covariance[k]
        step["extra_rad2"], step["extra_bias"] = adapt(*fused, since_s)
        return
    # A jump. It is put down to the attitude and the bias, and failing that to the lenses too.
    jump_rad = norm(quaternion.rotvec_between(q_before, quaternion_at(step["q"], 0)))
    step["extra_rad2"], step["is_jump"] = 4 * jump_rad**2, True
    step["extra_bias"] = (
        min(jump_rad / max(since_s, tuning.LEAST_FIX_INTERVAL), tuning.MOST_DRIFT) ** 2
    )
    for variance in (0.0, tuning.FOCAL_STEP**2):
        _restore(now, predicted, k)
        for axis in range(3):
            now.covariance[axis, axis] += step["extra_rad2"]
            now.covariance[BIAS + axis, BIAS + axis] += step["extra_bias"]
        step["extra_intrinsics"] = variance
        _widen(now.covariance, model.states[: model.precise], INTRINSICS, LOCAL_SIZE, variance)
        if _update(now, model, steps, samples) <= tuning.NIS_GATE:
            break
    adapt_noise(now.auxiliary, math.inf)


@inner_kernel
def _widen(covariance: Floats, states: Ints, first: int, stop: int, variance: float) -> None:
    """Those local states of each of these sensors."""
    for sensor in range(len(states)):
        for state in states[sensor, first:stop]:
            if state != FROZEN:
                covariance[state, state] += variance


@kernel
def _keep(now: Forward, estimates: Estimates, k: int) -> None:
    put(estimates.q[k], quaternion_at(now.auxiliary[0]["q"], 0))
    copy(estimates.mean[k], now.mean)
    copy(estimates.covariance[k], now.covariance)


@kernel
def _restore(now: Forward, estimates: Estimates, k: int) -> None:
    put(now.auxiliary[0]["q"], quaternion_at(estimates.q[k], 0))
    copy(now.mean, estimates.mean[k])
    copy(now.covariance, estimates.covariance[k])
