"""The gyro alone over a run of nodes: what the windowed methods lay their fixes against."""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.compiled import kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.matrix import add_rotated, put
from rtattitude.geometry.quaternion import IDENTITY
from rtattitude.mekf.layout import BIAS
from rtattitude.mekf.preintegration import preintegrate_into
from rtattitude.mekf.records import TRANSITION


class GyroPath(NamedTuple):
    """At each node, in the axes of the first."""

    t_s: Floats
    q_start_from_body: Floats
    per_bias_s: Floats  # the error that a bias of 1 rad/s in each axis would have made
    walk_rad2: Floats  # the gyro's noise so far


def reckon(nodes: Array, samples: Array) -> GyroPath:
    """With the bias, scale and alignment that the nodes have."""
    t_s, walk_rad2 = (nodes["t_ns"] - nodes["t_ns"][0]) * 1e-9, nodes["walk_rad2"]
    return GyroPath(t_s, *_integrated(nodes, samples), walk_rad2.cumsum() - walk_rad2)


@kernel
def _integrated(nodes: Array, samples: Array) -> tuple[Floats, Floats]:
    attitudes, per_bias_s = np.empty((len(nodes), 4)), np.zeros((len(nodes), 3, 3))
    q, room = IDENTITY, np.empty(1, TRANSITION)
    put(attitudes[0], q)
    for k in range(1, len(nodes)):
        before = nodes[k - 1]
        preintegrate_into(room, samples, before["t_ns"], nodes[k]["t_ns"], before["core"])
        q = quaternion.multiply(q, quaternion.quaternion_at(room[0]["q_start_from_end"], 0))
        put(attitudes[k], q)
        add_rotated(per_bias_s[k], q, room[0]["jacobian"][:, BIAS:].copy(), IDENTITY, 1.0)
        add_rotated(per_bias_s[k], IDENTITY, per_bias_s[k - 1], IDENTITY, 1.0)
    return attitudes, per_bias_s


@kernel
def walk_about(walk_rad2: Floats, weights: Floats, here_rad2: float) -> float:
    """The variance of the gyro's error here, less its weighted mean over these fixes."""
    total, behind = max(walk_rad2[0] - here_rad2, 0.0) + max(here_rad2 - walk_rad2[-1], 0.0), 0.0
    for i in range(len(weights) - 1):
        behind += weights[i]
        middle = min(max(here_rad2, walk_rad2[i]), walk_rad2[i + 1])
        total += behind**2 * (middle - walk_rad2[i])
        total += (1 - behind) ** 2 * (walk_rad2[i + 1] - middle)
    return total
