"""The focal-plane filter's gyro pre-processor: each centroid's turn, and what errors do to it.

It is run once, and serves every iteration (Bayard and Kang 2003, section A.4.4).
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.mekf.layout import BIAS, CORE_SIZE, SCALE, THERMAL
from rtattitude.mekf.preintegration import preintegrate_into
from rtattitude.mekf.records import TRANSITION

_STEP_NS = 10**9  # the bias's drift is taken as level over this


class GyroOffsets(NamedTuple):
    """A row for each time."""

    body_from_start: Floats
    per_bias: Floats  # of the rate that is added to the nominal one
    per_drift: Floats  # of that, in a second, from the survey's start
    per_matrix: Floats  # S, the scale and alignment errors
    gap_rad2: Floats  # what gaps in the samples have added by then
    flags: int


def gyro_offsets(samples: Array, t_ns: Ints, zero_ns: int, bias_rad_s: Floats) -> GyroOffsets:
    """From the first of `t_ns`, which don't fall. `samples` are the smoother's."""
    mean, room = np.zeros(CORE_SIZE), np.empty(1, TRANSITION)
    mean[BIAS:SCALE], transition = bias_rad_s, room[0]
    stops_ns = np.union1d(t_ns, np.arange(t_ns[0], t_ns[-1], _STEP_NS))
    turned, moved, gaps, flags = [np.eye(3)], [np.zeros((3, THERMAL))], [0.0], 0
    for start_ns, end_ns in pairwise(stops_ns.tolist()):
        preintegrate_into(room, samples, start_ns, end_ns, mean)
        jacobian = transition["jacobian"]
        back = Rotation.from_quat(transition["q_start_from_end"]).as_matrix().T
        per_rate, middle_s = -jacobian[:, BIAS:SCALE], ((start_ns + end_ns) / 2 - zero_ns) * 1e-9
        turned.append(back @ turned[-1])
        moved.append(
            back @ moved[-1] + np.hstack([per_rate, per_rate * middle_s, jacobian[:, SCALE:]])
        )
        gaps.append(gaps[-1] + transition["extra_rad2"])
        flags |= int(transition["flags"])
    wanted = np.searchsorted(stops_ns, t_ns)
    per_bias, per_drift, per_matrix = np.split(np.array(moved)[wanted], [3, 6], axis=2)
    return GyroOffsets(
        np.array(turned)[wanted], per_bias, per_drift, per_matrix, np.array(gaps)[wanted], flags
    )


def attitude_errors(
    offsets: GyroOffsets,
    t_s: Floats,
    start_rad2: Floats,
    walks: tuple[float, float],
    survey_s: float,
) -> Floats:
    """The covariance of the attitudes at all the times, three rows for each.

    `walks` are the gyro's, of angle and of bias, as variances in a second. The paper has neither.
    """
    since_s, turned = t_s - t_s[0], offsets.body_from_start
    early_s, late_s = np.minimum.outer(since_s, since_s), np.maximum.outer(since_s, since_s)
    angle_walk, bias_walk = walks
    noise = angle_walk * early_s + np.minimum.outer(offsets.gap_rad2, offsets.gap_rad2)
    # The bias walks on during the manoeuvre, and has already left the line that the states draw.
    noise += bias_walk * (early_s**2 * (3 * late_s - early_s) + survey_s * early_s * late_s) / 6
    shared = np.einsum("iak,kl,jbl->iajb", turned, start_rad2, turned)
    total = shared + np.einsum("iak,ij,jbk->iajb", turned, noise, turned)
    return total.reshape(3 * len(t_s), -1)
