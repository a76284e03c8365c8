"""What a run of rejected innovations says of its cause."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from rtattitude.geometry import quaternion
from rtattitude.geometry.vector import ZERO, Vector, chord, norm, plus, scaled
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import BIAS, SCALE
from rtattitude.mekf.state import Rejected, State


def steady_drift(run: Sequence[Rejected]) -> Vector | None:
    """The rate at which three grow, in ICRS axes, if they lie on a line."""
    if len(run) < 3:
        return None
    rotations = [quaternion.from_rotation_vector(each.rotvec_icrs_rad) for each in run]
    early, late = (quaternion.rotvec_between(*pair) for pair in pairwise(rotations))
    early_s, late_s = (max(b.t_ns - a.t_ns, 1) * 1e-9 for a, b in pairwise(run))
    off_line = chord(late, scaled(early, late_s / early_s))
    is_steady = off_line < tuning.STRAIGHTNESS * max(norm(run[-1].rotvec_icrs_rad), norm(late))
    return scaled(late, 1 / late_s) if is_steady else None


def is_constant(run: Sequence[Rejected]) -> bool:
    """Whether there are enough, and all are alike, as after a mount has slipped."""
    *earlier, last = (each.rotvec_icrs_rad for each in run)
    is_alike = all(chord(each, last) < norm(last) / 2 for each in earlier)
    return len(run) == tuning.REJECTIONS_TO_RESET and is_alike


def dispute_after(dispute: Rejected | None, jump: Rejected) -> Rejected | None:
    """A tracker and a gyro can't say which of them jumped, so the covariance covers both."""
    total = plus(dispute.rotvec_icrs_rad if dispute else ZERO, jump.rotvec_icrs_rad, 1.0)
    is_undone = norm(total) <= tuning.UNDONE_JUMP * norm(jump.rotvec_icrs_rad)
    return None if is_undone else jump._replace(rotvec_icrs_rad=total)


def bias_to_explain(state: State, rejected: Rejected, precise: int) -> float:
    """In rad/s, since the last fix of any of the first so many sensors."""
    fused_ns = max(state.status(rank).fused_ns or -(2**63) for rank in range(precise))
    since_s = max(state.t_ns - fused_ns, 1) * 1e-9
    return min(norm(rejected.rotvec_icrs_rad) / since_s, tuning.MOST_DRIFT)


def reset_bias(state: State, drift_rad_s: float) -> None:
    """As at switch-on, and wide enough for this drift too."""
    covariance = state.gyro["bias_covariance"] + drift_rad_s**2 * np.eye(3)
    state.reset_covariance(slice(BIAS, SCALE), covariance)
