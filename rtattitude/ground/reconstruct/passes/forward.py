"""The smoother's forward filter, over fixes that are known to be sound.

It updates and adapts by the live filter's own kernels. Its fixes are at their true times, so it has
no time offsets. Where the gyro disagrees with a fix, it is always the gyro that takes the blame.
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Ints, Record
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.camera import POSE_SIZE
from rtattitude.geometry.quaternion import IDENTITY, quaternion_at
from rtattitude.geometry.vector import Vector, norm, scaled, vector_at
from rtattitude.ground.reconstruct.passes.preintegration import (
    Stride,
    copy,
    put,
    sample_after,
    stride,
)
from rtattitude.ground.reconstruct.records import NEVER_NS, NO_FIX, NO_GYRO
from rtattitude.mekf import kalman
from rtattitude.mekf.adaptation import adapt_noise, watch_bias
from rtattitude.mekf.excitation import telling_rate
from rtattitude.mekf.kalman import Measurement
from rtattitude.mekf.layout import (
    BIAS,
    LEAN,
    LENS_SIZE,
    MATRIX,
    MEAN_NIS,
    MOUNT_SIZE,
    NOISE_SCALE,
    PATH,
    SENSORS,
    SMOOTHER_TRACK_SIZE,
    Q,
    lens_start,
)
from rtattitude.navigation.fusion import GATE, LOST_RAD, MOST_DRIFT_RAD_S

# `Running.clock`.
_T_NS, _FIX_NS, _REGIME, _IS_ANCHORED = range(4)
# The columns of `Trace.facts`.
IS_CUT, IS_ANCHORED, HAS_GYRO, IS_RENEWED, REGIME, FIX_BEFORE_NS = range(6)

_LENS_STEP_VARIANCE, _MOUNT_STEP_VARIANCE = 0.01**2, 0.02**2
# The last column of the covariance is the response to an error in all the fixes' times.
_TO_TIME = -1


class Running(NamedTuple):
    """A filter between two runs of steps. The first four are as in the live `State`."""

    track: Floats
    mean: Floats
    covariance: Floats
    walks: Floats
    clock: Ints

    @classmethod
    def start(cls, t_ns: int, variances: Floats, walks: Floats) -> "Running":
        size = len(variances)
        sensors = (size - SENSORS + MOUNT_SIZE) // (MOUNT_SIZE + LENS_SIZE)
        track, covariance = (
            np.zeros(SMOOTHER_TRACK_SIZE),
            np.zeros((size, size + POSE_SIZE * sensors + 1)),
        )
        track[Q : Q + 4], track[NOISE_SCALE], track[MEAN_NIS] = IDENTITY, 1.0, 1.0
        np.fill_diagonal(covariance, variances)
        return cls(track, np.zeros(size), covariance, walks, np.array([t_ns, -NEVER_NS, -1, 0]))


class Trace(NamedTuple):
    """What the way back needs of each step. The first three begin with the state before them."""

    tracks: Floats
    means: Floats
    covariances: Floats
    predicted_tracks: Floats
    predicted_means: Floats
    predicted: Floats
    links: Floats  # the covariance of the prediction with the state before
    noises: Floats  # of the turn and the bias, on the way
    facts: Ints

    @classmethod
    def empty(cls, steps: int, like: Running) -> "Trace":
        track, mean, covariance = like.track.shape, like.mean.shape, like.covariance.shape
        return cls(
            np.empty((steps + 1, *track)),
            np.empty((steps + 1, *mean)),
            np.empty((steps + 1, *covariance)),
            np.empty((steps, *track)),
            np.empty((steps, *mean)),
            np.empty((steps, *covariance)),
            np.empty((steps, *covariance)),
            np.empty((steps, MATRIX, MATRIX)),
            np.empty((steps, FIX_BEFORE_NS + 1), np.int64),
        )


@kernel
def run_forward(
    now: Running, steps: Array, samples: Array, noise_models: Array, trace: Trace, adapts: bool
) -> None:
    """If it `adapts`, it writes into the steps what noise they needed. If not, it obeys them."""
    rows = np.empty((3, SENSORS))
    _keep(now, trace.tracks[0], trace.means[0], trace.covariances[0])
    for k in range(len(steps)):
        step = steps[k]
        if adapts:
            step["noise_scale"] = now.track[NOISE_SCALE]
        _predict(now, step, samples, noise_models, rows, trace, k)
        _keep(now, trace.predicted_tracks[k], trace.predicted_means[k], trace.predicted[k])
        if step["rank"] != NO_FIX:
            measurement = _sighting(step, now.mean)
            blur = _blur(samples, step, now.mean)
            # A fix at the wrong time is off by the blur, so the update draws the response to that.
            _add_to_response(now.covariance, blur, -1.0)
            nis = kalman.update(now.track, now.mean, now.covariance, measurement)
            _add_to_response(now.covariance, blur, 1.0)
            if adapts and not trace.facts[k, IS_CUT]:
                _adapt(now, step, measurement, nis, trace, k)
            now.clock[_FIX_NS], now.clock[_IS_ANCHORED] = step["t_ns"], True
        trace.facts[k, IS_ANCHORED] = now.clock[_IS_ANCHORED]
        trace.facts[k, FIX_BEFORE_NS] = now.clock[_FIX_NS]
        _keep(now, trace.tracks[k + 1], trace.means[k + 1], trace.covariances[k + 1])


@inner_kernel
def _blur(samples: Array, step: Record, mean: Floats) -> Vector:
    """The turn in one sigma of the fix's time."""
    reading = vector_at(samples[sample_after(samples, step["t_ns"])]["rate"], 0)
    return scaled(kalman.corrected(reading, mean[BIAS:]), step["time_sigma_s"])


@inner_kernel
def _add_to_response(covariance: Floats, turn: Vector, factor: float) -> None:
    for axis in range(3):
        covariance[axis, _TO_TIME] += factor * turn[axis]


@kernel
def _keep(now: Running, track: Floats, mean: Floats, covariance: Floats) -> None:
    copy(track, now.track)
    copy(mean, now.mean)
    copy(covariance, now.covariance)


@kernel
def _predict(
    now: Running,
    step: Record,
    samples: Array,
    noise_models: Array,
    rows: Floats,
    trace: Trace,
    k: int,
) -> None:
    track, mean, covariance, walks, clock = now
    t_ns, link, facts = step["t_ns"], trace.links[k], trace.facts[k]
    noise_model, step_s = noise_models[max(clock[_REGIME], 0)], (t_ns - clock[_T_NS]) * 1e-9
    way = stride(samples, clock[_T_NS], t_ns, mean[BIAS:SENSORS], rows)
    _level_steady_axes(rows, way, track, mean, noise_model, step_s)
    from_path = noise_model["path_error"] ** 2 * way.path_rad * (2 * track[PATH] + way.path_rad)
    track[PATH] += way.path_rad
    _noise_of(
        trace.noises[k], step, noise_model, way.extra_rad2 + step["noise_scale"] * from_path, step_s
    )

    put(track[Q:], quaternion.multiply(quaternion_at(track, Q), way.q_start_from_end))
    transport(covariance, rows, link)
    add_noise(covariance, trace.noises[k], noise_model, step_s)
    for i in range(SENSORS, len(mean)):
        covariance[i, i] += walks[i] * step_s
    _open_lenses(covariance, step["extra"][2])
    for axis in range(MOUNT_SIZE if step["reseated"] else 0):
        mount = lens_start(step["reseated"]) - MOUNT_SIZE + axis
        covariance[mount, mount] += _MOUNT_STEP_VARIANCE

    facts[HAS_GYRO], facts[REGIME] = not way.flags & NO_GYRO, max(clock[_REGIME], 0)
    clock[_T_NS], clock[_IS_ANCHORED] = t_ns, clock[_IS_ANCHORED] and facts[HAS_GYRO]
    variance = covariance[0, 0] + covariance[1, 1] + covariance[2, 2]
    has_fix = step["rank"] != NO_FIX
    # One star leaves the turn about it unknown. Another camera's must add to that, not start anew.
    lost_rad = 2 * LOST_RAD if step["stars"] == 1 else LOST_RAD
    facts[IS_CUT] = not clock[_IS_ANCHORED] or (has_fix and variance > lost_rad**2)
    if facts[IS_CUT]:
        _forget(covariance, link, 0, BIAS)
        for axis in range(3):
            covariance[axis, axis], track[LEAN + axis] = LOST_RAD**2, 0.0
        put(track[Q:], quaternion_at(step["q"], 0) if has_fix else IDENTITY)

    coming = samples[sample_after(samples, t_ns)]["regime"]
    facts[IS_RENEWED] = coming != clock[_REGIME]
    if facts[IS_RENEWED]:
        is_same = (
            clock[_REGIME] >= 0 and noise_models[coming]["channels"] == noise_model["channels"]
        )
        clock[_REGIME], track[NOISE_SCALE] = coming, 1.0
        _forget(covariance, link, BIAS, MATRIX if is_same else SENSORS)
        _enter(mean, covariance, noise_models[coming], is_same)


@inner_kernel
def _level_steady_axes(
    rows: Floats, way: Stride, track: Floats, mean: Floats, noise_model: Record, step_s: float
) -> None:
    """As in the live filter, S learns nothing from the noise of an axis whose rate is steady."""
    if step_s == 0.0 or way.flags & NO_GYRO:
        return
    for axis in range(3):
        reading = way.swept_rad[axis] / step_s + mean[BIAS + axis]
        walk = track[NOISE_SCALE] * noise_model["angle_walk"][axis, axis]
        steady = telling_rate(track, axis, reading, step_s, walk)
        if steady != reading:
            for i in range(3):
                for sensed in range(3):
                    per_rate = rows[i, BIAS + sensed]
                    rows[i, MATRIX + 3 * sensed + axis] = per_rate * (steady - mean[BIAS + axis])


@inner_kernel
def _open_lenses(covariance: Floats, variance: float) -> None:
    """But for those that are frozen."""
    for first in range(SENSORS, len(covariance), MOUNT_SIZE + LENS_SIZE):
        for lens in range(first, first + LENS_SIZE):
            covariance[lens, lens] += variance * (covariance[lens, lens] > 0.0)


@inner_kernel
def _noise_of(
    noise: Floats, step: Record, noise_model: Record, extra_rad2: float, step_s: float
) -> None:
    for i in range(3):
        for j in range(3):
            angle = step["noise_scale"] * noise_model["angle_walk"][i, j] * step_s
            bias = step["noise_scale"] * noise_model["bias_walk"][i, j] * step_s
            noise[i, j], noise[BIAS + i, BIAS + j] = angle + bias * step_s**2 / 3, bias
            noise[i, BIAS + j] = noise[BIAS + j, i] = -bias * step_s / 2
        noise[i, i] += extra_rad2 + step["extra"][0]
        noise[BIAS + i, BIAS + i] += step["extra"][1]


@inner_kernel
def add_noise(covariance: Floats, noise: Floats, noise_model: Record, step_s: float) -> None:
    for i in range(MATRIX):
        for j in range(MATRIX):
            covariance[i, j] += noise[i, j]
    for i in range(MATRIX, SENSORS):
        covariance[i, i] += noise_model["matrix_walk"][i - MATRIX] * step_s


@kernel
def transport(covariance: Floats, rows: Floats, link: Floats) -> None:
    """P ← Φ P Φᵀ, where only these `rows` of Φ differ from the identity. `link` becomes Φ P."""
    copy(link, covariance)
    for i in range(3):
        for j in range(covariance.shape[1]):
            link[i, j] = 0.0
        for k in range(SENSORS):
            for j in range(covariance.shape[1]):
                link[i, j] += rows[i, k] * covariance[k, j]
    for i in range(3):
        for j in range(3, covariance.shape[1]):
            covariance[i, j] = link[i, j]
        for j in range(3, len(covariance)):
            covariance[j, i] = link[i, j]
        for j in range(i + 1):
            total = 0.0
            for k in range(SENSORS):
                total += link[i, k] * rows[j, k]
            covariance[i, j] = covariance[j, i] = total


@inner_kernel
def _forget(covariance: Floats, link: Floats, first: int, stop: int) -> None:
    for i in range(first, stop):
        for j in range(covariance.shape[1]):
            covariance[i, j] = link[i, j] = 0.0
        for j in range(len(covariance)):
            covariance[j, i] = 0.0


@inner_kernel
def _enter(mean: Floats, covariance: Floats, noise_model: Record, keeps_matrix: bool) -> None:
    for i in range(3):
        mean[BIAS + i] = 0.0
        for j in range(3):
            covariance[BIAS + i, BIAS + j] = noise_model["bias_covariance"][i, j]
    for i in range(0 if keeps_matrix else 9):
        mean[MATRIX + i] = 0.0
        for j in range(9):
            covariance[MATRIX + i, MATRIX + j] = noise_model["matrix_covariance"][i, j]


@kernel
def _sighting(step: Record, mean: Floats) -> Measurement:
    about, rows, values = mean.copy(), np.zeros((POSE_SIZE, len(mean))), np.empty(POSE_SIZE)
    lens = lens_start(step["rank"])
    for i in range(POSE_SIZE):
        values[i] = step["values"][i]
        for j in range(3):
            rows[i, j] = step["rows"][i, j]
        for j in range(MOUNT_SIZE if step["rank"] else 0):
            mount = lens - MOUNT_SIZE + j
            about[mount], rows[i, mount] = step["mount"][j], step["rows"][i, j]
        for j in range(LENS_SIZE):
            about[lens + j], rows[i, lens + j] = step["lens"][j], step["rows"][i, 3 + j]
    q, first_repeating = quaternion_at(step["q"], 0), POSE_SIZE * step["rank"]
    return Measurement(q, about, rows, values, step["repeating_share"], first_repeating)


@kernel
def _adapt(
    now: Running, step: Record, measurement: Measurement, nis: float, trace: Trace, k: int
) -> None:
    track, covariance, extra = now.track, now.covariance, step["extra"]
    since_s = max((step["t_ns"] - now.clock[_FIX_NS]) * 1e-9, 0.1)
    if nis > GATE:
        predicted = quaternion_at(trace.predicted_tracks[k], Q)
        jump_rad = norm(quaternion.rotvec_between(predicted, measurement.q_icrs_from_body))
        extra[0], extra[1] = 4 * jump_rad**2, min(jump_rad / since_s, MOST_DRIFT_RAD_S) ** 2
        step["is_jump"] = True
        if _update_again(now, extra, measurement, trace, k) > GATE:
            extra[2] = _LENS_STEP_VARIANCE
            _update_again(now, extra, measurement, trace, k)
        adapt_noise(track, math.inf)
        return
    adapt_noise(track, nis / (min(2 * step["stars"], POSE_SIZE) if step["stars"] else 3))
    angle, bias = _spreads(covariance)
    watch_bias(trace.predicted_tracks[k], trace.predicted[k], track, covariance, since_s)
    opened_angle, opened_bias = _spreads(covariance)
    extra[0], extra[1] = opened_angle - angle, opened_bias - bias


@kernel
def _update_again(
    now: Running, extra: Floats, measurement: Measurement, trace: Trace, k: int
) -> float:
    copy(now.track, trace.predicted_tracks[k])
    copy(now.mean, trace.predicted_means[k])
    copy(now.covariance, trace.predicted[k])
    for axis in range(3):
        now.covariance[axis, axis] += extra[0]
        now.covariance[BIAS + axis, BIAS + axis] += extra[1]
    _open_lenses(now.covariance, extra[2])
    return kalman.update(now.track, now.mean, now.covariance, measurement)


@inner_kernel
def _spreads(covariance: Floats) -> tuple[float, float]:
    """The attitude's variance and the bias's, each summed over its axes."""
    angle = bias = 0.0
    for axis in range(3):
        angle, bias = angle + covariance[axis, axis], bias + covariance[BIAS + axis, BIAS + axis]
    return angle, bias
