"""The backward pass of Rauch, Tung and Striebel (1965), which gives a node at each step.

Before a first fix, and after a coast that has lost the attitude, the forward pass has nothing to be
linearised about. There the next fix's state is propagated backward instead: a retrodiction.
"""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Record
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.matrix import add_rotated, cholesky, copy, put
from rtattitude.geometry.quaternion import IDENTITY, quaternion_at
from rtattitude.mekf.forward import NO_FIX, Estimates, Forward, SmootherModel, Trace
from rtattitude.mekf.layout import (
    BIAS,
    CORE_SIZE,
    FROZEN,
    LOCAL_SIZE,
    MOUNT,
    THERMAL,
    VELOCITY_AFTER,
    VELOCITY_BEFORE,
)
from rtattitude.mekf.preintegration import preintegrate_into
from rtattitude.mekf.propagation import (
    add_process_noise,
    follow_warming,
    forget,
    kept_share,
    transport,
)
from rtattitude.mekf.records import NEVER_NS, NO_GYRO, TRANSITION

JUMP, UNKNOWN = 1 << 8, 1 << 13  # flags of a node

# A history is a node at each step, and the gyro between them.
NODE = np.dtype(
    [
        ("t_ns", "i8"),
        ("rank", "i8"),
        ("q", "f8", 4),
        ("core", "f8", CORE_SIZE),  # the mean, which has the bias and S
        ("bias_variance", "f8", 3),
        ("local", "f8", LOCAL_SIZE),  # the mean of the fix's own sensor
        ("local_variance", "f8", LOCAL_SIZE),
        ("covariance", "f8", (3, 3)),  # in ICRS axes
        # A share a of the way to the next node, the covariance is a(1 - a) of this below the line
        # between theirs. The share is that of the gyro's noise, of which `walk_rad2` is the whole.
        ("bridge", "f8", (3, 3)),
        ("walk_rad2", "f8"),
        # If not zero, the attitude is only carried on from here, and its variance grows this fast.
        ("held_rad2_s", "f8"),
        ("flags", "i8"),
        ("fix_before_ns", "i8"),
        ("fix_after_ns", "i8"),
        ("precise_before_ns", "i8"),  # likewise, of those that are not coarse
        ("precise_after_ns", "i8"),
        ("p_values", "f8", 4),
    ]
)
# What is known of the way from here to the next node.
_ONWARD = np.dtype(
    [
        (name, NODE[name])
        for name in ("bridge", "walk_rad2", "flags", "fix_after_ns", "precise_after_ns")
    ]
    + [("is_cut", "i8"), ("has_retrodiction", "i8")]
)


class Backward(NamedTuple):
    """The pass between two runs of steps, at the last of those still to do."""

    smoothed: Estimates
    retrodicted: Estimates
    onward: Array

    @classmethod
    def start(cls, end: Forward) -> "Backward":
        parts, onward = (end.auxiliary["q"][0], end.mean, end.covariance), np.zeros(1, _ONWARD)
        onward["fix_after_ns"] = onward["precise_after_ns"] = NEVER_NS
        return cls(Estimates(*map(np.copy, parts)), Estimates(*map(np.copy, parts)), onward)


@kernel
def run_backward(
    now: Backward, model: SmootherModel, steps: Array, samples: Array, trace: Trace, nodes: Array
) -> None:
    """Fills in `nodes`, which are zero."""
    onward = now.onward[0]
    for k in range(len(steps) - 1, -1, -1):
        progress, transition = trace.progress[k + 1], trace.transitions[k]
        is_known = _write(nodes[k], now, model, steps[k], progress)
        if progress["is_cut"] and is_known and not onward["has_retrodiction"]:
            copy(now.retrodicted.q, now.smoothed.q)
            copy(now.retrodicted.mean, now.smoothed.mean)
            copy(now.retrodicted.covariance, now.smoothed.covariance)
            onward["has_retrodiction"] = True
        if transition["flags"] & NO_GYRO:
            onward["has_retrodiction"] = False
            onward["fix_after_ns"] = onward["precise_after_ns"] = NEVER_NS

        noise = transition["noise"]
        onward["walk_rad2"] = (noise[0, 0] + noise[1, 1] + noise[2, 2]) / 3
        onward["flags"], onward["is_cut"] = JUMP if steps[k]["is_jump"] else 0, progress["is_cut"]
        cross = _cross_covariance(model, steps[k], trace, k)
        _step_back(now.smoothed, trace, k, cross, onward["bridge"])
        if onward["has_retrodiction"]:
            if progress["renewed_to"] > BIAS:
                _take_gyro(now.retrodicted, now.smoothed)
            _retrodict(now.retrodicted, model, samples, trace, k)


@kernel
def _write(
    node: Record, now: Backward, model: SmootherModel, step: Record, progress: Record
) -> bool:
    """From the retrodiction for as long as that is the better. False if there is neither."""
    onward, best, is_anchored = now.onward[0], now.smoothed, progress["is_anchored"]
    if onward["has_retrodiction"] and (not is_anchored or _trace(now.retrodicted) < _trace(best)):
        best = now.retrodicted
    else:
        onward["has_retrodiction"] = False
        add_rotated(node["bridge"], IDENTITY, onward["bridge"], IDENTITY, 1.0 - onward["is_cut"])
        for axis in range(3 if onward["is_cut"] else 0):
            node["bridge"][axis, axis] = -onward["walk_rad2"]
    is_known = bool(onward["has_retrodiction"] or is_anchored)
    if step["rank"] != NO_FIX:
        onward["fix_after_ns"] = step["t_ns"]
        if not step["is_coarse"]:
            onward["precise_after_ns"] = step["t_ns"]

    node["t_ns"], node["rank"], node["walk_rad2"] = step["t_ns"], step["rank"], onward["walk_rad2"]
    node["flags"] = onward["flags"] | (0 if is_known else UNKNOWN)
    node["fix_before_ns"] = progress["fix_ns"] if is_anchored else -NEVER_NS
    node["precise_before_ns"] = progress["precise_ns"] if is_anchored else -NEVER_NS
    node["fix_after_ns"], node["precise_after_ns"] = (
        onward["fix_after_ns"],
        onward["precise_after_ns"],
    )

    q, covariance, stated = quaternion_at(best.q, 0), best.covariance, np.empty((3, 3))
    put(node["q"], q)
    copy(node["core"], best.mean[:CORE_SIZE])
    for local in range(MOUNT, LOCAL_SIZE):
        state = model.states[step["rank"], local]
        if state != FROZEN:
            node["local"][local] = best.mean[state]
            node["local_variance"][local] = covariance[state, state]
    for i in range(3):
        node["bias_variance"][i] = covariance[BIAS + i, BIAS + i]
        for j in range(3):
            stated[i, j] = (covariance[i, j] + covariance[j, i]) / 2
            for k in range(len(covariance), covariance.shape[1]):
                stated[i, j] += covariance[i, k] * covariance[j, k]  # the consider parameters
    add_rotated(node["covariance"], q, stated, q, 1.0)
    return is_known


@kernel
def _step_back(smoothed: Estimates, trace: Trace, k: int, cross: Floats, bridge: Floats) -> None:
    """From the smoothed state at step `k` to that of the step before."""
    size, later, later_q = len(smoothed.mean), smoothed.covariance, quaternion_at(smoothed.q, 0)
    columns, predicted = later.shape[1], trace.predicted.covariance[k]
    filtered, transition = trace.filtered.covariance[k], trace.transitions[k]
    # With P⁻ = L Lᵀ and Y = L⁻¹ Φ P, the gain is C = Yᵀ L⁻¹. The covariance is then the sum of
    # P - Yᵀ Y and C Pₛ Cᵀ, which are both positive.
    root = _inverse_root(_square(predicted))
    whitened = np.dot(root, cross)
    gain, explained = np.dot(whitened.T, root), np.dot(whitened.T, whitened)

    # The consider columns are smoothed as the mean is, which is the last column here.
    change = np.empty((size, columns + 1))
    for i in range(size):
        for j in range(columns):
            change[i, j] = later[i, j] - (predicted[i, j] if j >= size else 0.0)
        change[i, columns] = smoothed.mean[i] - trace.predicted.mean[k, i]
    rotvec = quaternion.rotvec_between(quaternion_at(trace.predicted.q[k], 0), later_q)
    change[0, columns], change[1, columns], change[2, columns] = rotvec
    passed = np.dot(gain, change)
    returned = np.dot(_square(passed), gain.T)

    rotvec = (passed[0, columns], passed[1, columns], passed[2, columns])
    q = quaternion.perturbed(quaternion_at(trace.filtered.q[k], 0), rotvec)
    copy(bridge, np.zeros((3, 3)))
    add_rotated(bridge, later_q, later, later_q, 1.0)
    add_rotated(bridge, later_q, transition["noise"], later_q, -1.0)
    add_rotated(bridge, q, passed, later_q, -1.0)
    add_rotated(bridge, later_q, passed.T, q, -1.0)
    put(smoothed.q, q)
    for i in range(size):
        smoothed.mean[i] = trace.filtered.mean[k, i] + (passed[i, columns] if i >= BIAS else 0.0)
        for j in range(size):
            later[i, j] = (filtered[i, j] - explained[i, j]) + (returned[i, j] + returned[j, i]) / 2
        for j in range(size, columns):
            later[i, j] = filtered[i, j] + passed[i, j]
    add_rotated(bridge, q, later, q, 1.0)


@kernel
def _cross_covariance(model: SmootherModel, step: Record, trace: Trace, k: int) -> Floats:
    """Φ P: of the prediction with the state before. It is zero for states that began anew."""
    filtered, transition = trace.filtered.covariance[k], trace.transitions[k]
    cross, progress = _square(filtered), trace.progress[k + 1]
    for i in range(CORE_SIZE, len(cross)):
        kept = kept_share(model.dynamics[i], transition["step_s"])
        for j in range(len(cross)):
            cross[i, j] *= kept
    for axis in range(2 if step["velocity_variance"] else 0):
        states = model.states[step["rank"]]
        before, after = states[VELOCITY_BEFORE + axis], states[VELOCITY_AFTER + axis]
        for j in range(len(cross)):
            cross[before, j], cross[after, j] = step["follows_on"] * cross[after, j], 0.0
    for axis in range(3):
        for j in range(len(cross)):
            cross[BIAS + axis, j] += transition["warming_c"] * filtered[THERMAL + axis, j]
    for i in range(progress["renewed_to"]):
        cross[i].fill(0.0)
    for i in range(0 if progress["is_cut"] else BIAS):
        for state in range(THERMAL):
            for j in range(len(cross)):
                cross[i, j] += transition["jacobian"][i, state] * filtered[state, j]
    return cross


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
def _retrodict(
    state: Estimates, model: SmootherModel, samples: Array, trace: Trace, k: int
) -> None:
    """P ← Φ⁻¹ (P + Q) Φ⁻ᵀ, over step `k`."""
    before, room = trace.progress[k], np.empty(1, TRANSITION)
    preintegrate_into(room, samples, before["t_ns"], trace.progress[k + 1]["t_ns"], state.mean)
    rotation, inverse = quaternion_at(room[0]["q_start_from_end"], 0), np.empty((BIAS, THERMAL))
    put(state.q, quaternion.multiply(quaternion_at(state.q, 0), quaternion.inverse(rotation)))
    for j in range(THERMAL):
        for i in range(3):
            inverse[i, j] = -room[0]["jacobian"][i, j] if j >= BIAS else 1.0 * (i == j)
        column = (inverse[0, j], inverse[1, j], inverse[2, j])
        inverse[0, j], inverse[1, j], inverse[2, j] = quaternion.rotate(rotation, column)
    terms = model.terms[before["model"]]
    add_process_noise(state.covariance, trace.transitions[k], terms, model.dynamics)
    follow_warming(state.mean, state.covariance, -room[0]["warming_c"])
    transport(state.covariance, inverse)


@inner_kernel
def _take_gyro(retrodicted: Estimates, smoothed: Estimates) -> None:
    """What the retrodiction knew was of another gyro, or of the same before a fault."""
    forget(retrodicted.covariance, BIAS, CORE_SIZE)
    for i in range(BIAS, CORE_SIZE):
        retrodicted.mean[i] = smoothed.mean[i]
        for j in range(BIAS, CORE_SIZE):
            retrodicted.covariance[i, j] = smoothed.covariance[i, j]


@inner_kernel
def _trace(state: Estimates) -> float:
    return state.covariance[0, 0] + state.covariance[1, 1] + state.covariance[2, 2]
