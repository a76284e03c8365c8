"""A history at any instant: carried by the gyro from the node before, and closed on the one after.

Given both nodes, the gyro's noise between them is a Brownian bridge. So the residual at the far end
is spread in proportion to that noise, and this is the smoother's own answer for the instant.
"""

import math

import numpy as np

from rtattitude.arrays import Array, Floats, Ints, Record
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.matrix import add_rotated, put
from rtattitude.geometry.quaternion import Quaternion, quaternion_at
from rtattitude.geometry.vector import ZERO, Vector, plus, scaled, vector_at
from rtattitude.ground.reconstruct.records import CARRIED
from rtattitude.mekf.backward import UNKNOWN
from rtattitude.mekf.preintegration import increment, sample_after
from rtattitude.mekf.records import NO_GYRO


def interpolated(t_ns: Ints, nodes: Array, samples: Array, acceleration_rad_s2: float) -> Array:
    """The times don't fall. `samples` cover the nodes, and those cover the times that they can."""
    carried = np.zeros(len(t_ns), CARRIED)
    carried["flags"], carried["q"][:, 3] = UNKNOWN, 1.0
    _interpolate(np.ascontiguousarray(t_ns), nodes, samples, acceleration_rad_s2, carried)
    return carried


@kernel
def _interpolate(t_ns: Ints, nodes: Array, samples: Array, acceleration: float, out: Array) -> None:
    extras_rad2, blend, row = np.zeros(len(t_ns)), np.empty((3, 3)), 0
    for k in range(len(nodes)):
        node, is_last = nodes[k], k == len(nodes) - 1
        after = node if is_last else nodes[k + 1]
        while row < len(t_ns) and t_ns[row] < node["t_ns"]:
            row += 1
        first = row
        while row < len(t_ns) and t_ns[row] < after["t_ns"] + is_last:
            row += 1
        if first == row:
            continue
        times, rows = t_ns[first:row], out[first:row]
        span_s = max(after["t_ns"] - node["t_ns"], 1) * 1e-9
        is_blind = not is_last and samples[sample_after(samples, node["t_ns"])]["flags"] & NO_GYRO
        end, extra_rad2 = _follow(times, node, after["t_ns"], samples, is_blind, rows, extras_rad2)
        is_closed = (is_blind or not node["held_rad2_s"]) and not after["flags"] & UNKNOWN
        rotvec = quaternion.rotvec_between(end, quaternion_at(after["q"], 0))
        residual = quaternion.rotate(end, rotvec) if is_closed else ZERO

        for i in range(len(rows)):
            share, stray_rad2 = (times[i] - node["t_ns"]) * 1e-9 / span_s, 0.0
            is_lost = share > 0.0 and (after["flags"] & UNKNOWN)
            rows[i]["node"] = k
            rows[i]["flags"] |= node["flags"] | (UNKNOWN if is_lost else 0)
            if is_blind:
                # With no gyro, this is as far as the body can stray from a steady turn.
                stray_rad2 = min(acceleration * share * (1 - share) * span_s**2 / 2, math.pi) ** 2
                _set_rate(rows[i], scaled(residual, 1 / span_s))
            elif not is_closed:
                stray_rad2 = node["held_rad2_s"] * share * span_s + extras_rad2[i]
            elif share > 0.0:
                steady_rad2 = max(node["walk_rad2"] - extra_rad2, 0.0)
                share = (steady_rad2 * share + extras_rad2[i]) / (steady_rad2 + extra_rad2)
            _close(rows[i], node, after, residual, share * is_closed, stray_rad2, blend)


@inner_kernel
def _follow(
    t_ns: Ints,
    node: Record,
    end_ns: int,
    samples: Array,
    is_blind: bool,
    out: Array,
    extras_rad2: Floats,
) -> tuple[Quaternion, float]:
    """By the gyro alone, to each time and then the end: there, the attitude and extra noise."""
    q, now_ns, extra_rad2, mean = quaternion_at(node["q"], 0), node["t_ns"], 0.0, node["core"]
    sample = sample_after(samples, now_ns - 1)
    for row in range(len(t_ns) + 1):
        goal_ns = t_ns[row] if row < len(t_ns) else end_ns
        while now_ns < goal_ns:
            sample += samples[sample]["t_ns"] == now_ns
            stop_ns = min(samples[sample]["t_ns"], goal_ns)
            if not is_blind:
                q = quaternion.perturbed(q, increment(samples, sample, now_ns, stop_ns, mean)[1])
                extra_rad2 += samples[sample]["extra_rad2_s"] * (stop_ns - now_ns) * 1e-9
            now_ns = stop_ns
        if row < len(t_ns):
            put(out[row]["q"], q)
            put(out[row]["rate"], increment(samples, sample, now_ns, now_ns, mean)[0])
            out[row]["flags"], extras_rad2[row] = samples[sample]["flags"], extra_rad2
    return q, extra_rad2


@inner_kernel
def _set_rate(row: Record, rate_icrs: Vector) -> None:
    put(row["rate"], quaternion.rotate(quaternion.inverse(quaternion_at(row["q"], 0)), rate_icrs))


@inner_kernel
def _close(
    row: Record,
    node: Record,
    after: Record,
    residual: Vector,
    a: float,
    stray_rad2: float,
    blend: Floats,
) -> None:
    """Take up the share `a` of the residual, which is in ICRS axes."""
    q = quaternion_at(row["q"], 0)
    q = quaternion.multiply(quaternion.from_rotation_vector(scaled(residual, a)), q)
    put(row["q"], q)
    for i in range(3):
        line = scaled(vector_at(node["covariance"][i], 0), 1 - a)
        line = plus(line, vector_at(after["covariance"][i], 0), a)
        put(blend[i], plus(line, vector_at(node["bridge"][i], 0), -a * (1 - a)))
        blend[i, i] += stray_rad2
    add_rotated(row["covariance"], quaternion.inverse(q), blend, quaternion.inverse(q), 1.0)
