"""The way back: the smoother of Rauch, Tung and Striebel (1965), giving a node at each step.

Before a first fix, and after a coast that has lost the attitude, the forward filter has nothing to
be linearised about. There the next fix's state is carried backward instead, as an *echo*.
"""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Ints, Record
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.matrix import cholesky
from rtattitude.geometry.quaternion import IDENTITY, quaternion_at
from rtattitude.ground.reconstruct.passes.forward import (
    FIX_BEFORE_NS,
    HAS_GYRO,
    IS_ANCHORED,
    IS_CUT,
    IS_RENEWED,
    REGIME,
    Running,
    Trace,
    add_noise,
    transport,
)
from rtattitude.ground.reconstruct.passes.preintegration import add_rotated, copy, put, stride
from rtattitude.ground.reconstruct.records import GYRO_SIZE, JUMP, NEVER_NS, NO_FIX, NODE, UNKNOWN
from rtattitude.mekf.layout import (
    BIAS,
    LENS_SIZE,
    SENSORS,
    Q,
    lens_start,
)

# `Returning.marks`.
_HAS_ECHO, _IS_CUT, _FIX_NS = range(3)


class Smoothed(NamedTuple):
    q: Floats
    mean: Floats
    covariance: Floats


class Returning(NamedTuple):
    """The smoother between two runs of steps, at the last of those still to do."""

    smoothed: Smoothed
    echo: Smoothed
    onward: Array  # one node, with what is known of the way from here to the next
    marks: Ints

    @classmethod
    def start(cls, end: Running) -> "Returning":
        smoothed, echo = (
            Smoothed(end.track[Q : Q + 4].copy(), end.mean.copy(), end.covariance.copy())
            for _ in "12"
        )
        return cls(smoothed, echo, np.zeros(1, NODE), np.array([0, 0, NEVER_NS]))


@kernel
def run_backward(
    now: Returning,
    steps: Array,
    before_ns: int,
    samples: Array,
    noise_models: Array,
    trace: Trace,
    nodes: Array,
) -> None:
    """Fills in `nodes`, which are zero. `before_ns` is the time of the step before these."""
    for k in range(len(steps) - 1, -1, -1):
        step, facts, onward = steps[k], trace.facts[k], now.onward[0]
        is_known = _write(nodes[k], now, step, facts)
        if facts[IS_CUT] and is_known and not now.marks[_HAS_ECHO]:
            _copy_known(now.echo, now.smoothed)
            now.marks[_HAS_ECHO] = True
        now.marks[_HAS_ECHO] &= facts[HAS_GYRO]
        now.marks[_IS_CUT] = facts[IS_CUT]

        noise = trace.noises[k]
        onward["walk_rad2"] = (noise[0, 0] + noise[1, 1] + noise[2, 2]) / 3
        onward["flags"] = JUMP if step["is_jump"] else 0
        _step_back(now.smoothed, trace, k, onward["sag"])
        if now.marks[_HAS_ECHO]:
            if facts[IS_RENEWED]:
                _take_gyro(now.echo, now.smoothed)
            start_ns = steps[k - 1]["t_ns"] if k else before_ns
            _echo_back(
                now.echo, samples, start_ns, step["t_ns"], noise, noise_models[facts[REGIME]]
            )


@kernel
def _write(node: Record, now: Returning, step: Record, facts: Ints) -> bool:
    """From the echo for as long as that is the better. False if there is neither."""
    marks, onward, best = now.marks, now.onward[0], now.smoothed
    if marks[_HAS_ECHO] and (not facts[IS_ANCHORED] or _spread(now.echo) < _spread(best)):
        best = now.echo
    else:
        marks[_HAS_ECHO] = False
        add_rotated(node["sag"], IDENTITY, onward["sag"], IDENTITY, 0.0 if marks[_IS_CUT] else 1.0)
        for axis in range(3 if marks[_IS_CUT] else 0):
            node["sag"][axis, axis] = -onward["walk_rad2"]
    is_known = bool(marks[_HAS_ECHO] or facts[IS_ANCHORED])
    if step["rank"] != NO_FIX:
        marks[_FIX_NS] = step["t_ns"]

    node["t_ns"], node["rank"], node["walk_rad2"] = step["t_ns"], step["rank"], onward["walk_rad2"]
    node["flags"] = onward["flags"] | (0 if is_known else UNKNOWN)
    node["fix_before_ns"] = facts[FIX_BEFORE_NS] if facts[IS_ANCHORED] else -NEVER_NS
    node["fix_after_ns"] = marks[_FIX_NS]
    if not facts[HAS_GYRO]:
        marks[_FIX_NS] = NEVER_NS
    _write_state(node, best)
    return is_known


@kernel
def _write_state(node: Record, known: Smoothed) -> None:
    q, size, covariance = quaternion_at(known.q, 0), len(known.mean), known.covariance
    put(node["q"], q)
    for i in range(GYRO_SIZE):
        node["gyro"][i] = known.mean[BIAS + i]
    lens = lens_start(node["rank"])
    for i in range(LENS_SIZE if node["rank"] != NO_FIX else 0):
        node["lens"][i] = known.mean[lens + i]
        node["lens_variance"][i] = covariance[lens + i, lens + i]
    stated = np.empty((3, 3))
    for i in range(3):
        node["bias_variance"][i] = covariance[BIAS + i, BIAS + i]
        for j in range(3):
            stated[i, j] = (covariance[i, j] + covariance[j, i]) / 2
            for k in range(size, covariance.shape[1]):
                stated[i, j] += covariance[i, k] * covariance[j, k]  # as the live filter does
    add_rotated(node["covariance"], q, stated, q, 1.0)


@kernel
def _step_back(smoothed: Smoothed, trace: Trace, k: int, sag: Floats) -> None:
    """From the smoothed state at step `k` to that of the step before."""
    size, later, later_q = len(smoothed.mean), smoothed.covariance, quaternion_at(smoothed.q, 0)
    columns, predicted, filtered = later.shape[1], trace.predicted[k], trace.covariances[k]
    # With P⁻ = L Lᵀ and Y = L⁻¹ Φ P, the gain is C = Yᵀ L⁻¹. The covariance is then the sum of
    # P - Yᵀ Y and C Pₛ Cᵀ, which are both positive.
    root = _inverse_root(_square(predicted))
    whitened = np.dot(root, _square(trace.links[k]))
    gain, explained = np.dot(whitened.T, root), np.dot(whitened.T, whitened)

    # The response to repeating errors is smoothed as the mean is, which is the last column.
    news = np.empty((size, columns + 1))
    for i in range(size):
        for j in range(columns):
            news[i, j] = later[i, j] - (predicted[i, j] if j >= size else 0.0)
        news[i, columns] = smoothed.mean[i] - trace.predicted_means[k, i]
    turn = quaternion.rotvec_between(quaternion_at(trace.predicted_tracks[k], Q), later_q)
    news[0, columns], news[1, columns], news[2, columns] = turn
    passed = np.dot(gain, news)
    returned = np.dot(_square(passed), gain.T)

    turn = (passed[0, columns], passed[1, columns], passed[2, columns])
    q = quaternion.perturbed(quaternion_at(trace.tracks[k], Q), turn)
    copy(sag, np.zeros((3, 3)))
    add_rotated(sag, later_q, later, later_q, 1.0)
    add_rotated(sag, later_q, trace.noises[k], later_q, -1.0)
    add_rotated(sag, q, passed, later_q, -1.0)
    add_rotated(sag, later_q, passed.T, q, -1.0)
    put(smoothed.q, q)
    for i in range(size):
        smoothed.mean[i] = trace.means[k, i] + (passed[i, columns] if i >= BIAS else 0.0)
        for j in range(size):
            later[i, j] = (filtered[i, j] - explained[i, j]) + (returned[i, j] + returned[j, i]) / 2
        for j in range(size, columns):
            later[i, j] = filtered[i, j] + passed[i, j]
    add_rotated(sag, q, later, q, 1.0)


@kernel
def _square(matrix: Floats) -> Floats:
    square = np.empty((len(matrix), len(matrix)))
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            square[i, j] = matrix[i, j]
    return square


@kernel
def _inverse_root(matrix: Floats) -> Floats:
    """L⁻¹, with a row of zeros for each state that is known exactly."""
    lower, root = cholesky(matrix), np.zeros(matrix.shape)
    for i in range(len(matrix)):
        if lower[i, i] > 0.0:
            root[i, i] = scale = 1.0 / lower[i, i]
            for k in range(i):
                factor = lower[i, k] * scale
                for j in range(k + 1):
                    root[i, j] -= factor * root[k, j]
    return root


@kernel
def _echo_back(
    echo: Smoothed, samples: Array, start_ns: int, end_ns: int, noise: Floats, noise_model: Record
) -> None:
    rows = np.empty((3, SENSORS))
    turn = stride(samples, start_ns, end_ns, echo.mean[BIAS:SENSORS], rows).q_start_from_end
    put(echo.q, quaternion.multiply(quaternion_at(echo.q, 0), quaternion.inverse(turn)))
    # The rows of Φ⁻¹.
    for j in range(SENSORS):
        column = (-rows[0, j], -rows[1, j], -rows[2, j])
        if j < 3:
            column = (1.0 * (j == 0), 1.0 * (j == 1), 1.0 * (j == 2))
        rows[0, j], rows[1, j], rows[2, j] = quaternion.rotate(turn, column)
    add_noise(echo.covariance, noise, noise_model, (end_ns - start_ns) * 1e-9)
    transport(echo.covariance, rows, np.empty_like(echo.covariance))


@inner_kernel
def _take_gyro(echo: Smoothed, smoothed: Smoothed) -> None:
    """What the echo knew was of another gyro, or of the same before a fault."""
    size = len(echo.mean)
    for i in range(BIAS, SENSORS):
        echo.mean[i] = smoothed.mean[i]
        for j in range(echo.covariance.shape[1]):
            echo.covariance[i, j] = smoothed.covariance[i, j] if BIAS <= j < SENSORS else 0.0
            if j < size:
                echo.covariance[j, i] = echo.covariance[i, j]


@kernel
def _copy_known(target: Smoothed, source: Smoothed) -> None:
    copy(target.q, source.q)
    copy(target.mean, source.mean)
    copy(target.covariance, source.covariance)


@inner_kernel
def _spread(known: Smoothed) -> float:
    return known.covariance[0, 0] + known.covariance[1, 1] + known.covariance[2, 2]
