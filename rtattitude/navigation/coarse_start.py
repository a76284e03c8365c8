"""An attitude from the coarse sensors alone, with no prior (theory.md, "Start").

Wahba's problem gives a first guess. The filter's own updates, iterated from no prior, then give the
attitude with its correlations to the sensors' errors, and a χ² that shows whether they agree.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import as_quaternion
from rtattitude.geometry.vector import norm
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import ATTITUDE, BIAS
from rtattitude.mekf.state import State
from rtattitude.navigation.coarse_trial import CoarseMemory, linearised
from rtattitude.navigation.gyro_buffer import GyroBuffer
from rtattitude.sensors.coarse.fix import CoarseFix, Sensed

_MOST_ITERATIONS, _MOST_LEFT_OUT = 8, 2


class Consensus(NamedTuple):
    state: State
    measurements: dict[int, Array]  # of the sensors that agree, by rank
    nis: float


def consensus(state: State, fix: CoarseFix, buffer: GyroBuffer) -> Consensus | None:
    """That of as many sensors as agree, if they fix an attitude. `state` is left as it is."""
    whole = [each for each in fix.latest if 2e9 * each.interval_s >= tuning.COARSE_WINDOW]
    for size in range(len(whole), max(len(whole) - _MOST_LEFT_OUT - 1, 1), -1):
        tried = (_solved(state, some, fix, buffer) for some in combinations(whole, size))
        if agreed := [each for each in tried if each and each.nis <= tuning.NIS_GATE]:
            best = min(agreed, key=lambda each: each.nis)
            return best if all(_is_near(best.state, each.state) for each in agreed) else None
    return None


def _solved(
    base: State, windows: Sequence[Sensed], fix: CoarseFix, buffer: GyroBuffer
) -> Consensus | None:
    state, horizon = base.copy(), fix.q_icrs_from_enu
    state.reset_covariance(slice(ATTITUDE, BIAS), tuning.UNKNOWN_ATTITUDE**2 * np.eye(3))
    for each in windows:
        if (status := state.status(each.sensor.rank)).coarse:
            memory = CoarseMemory(status.coarse.noise._replace(last=None))
            state.statuses[each.sensor.rank] = status._replace(coarse=memory)

    pairs = [
        linearised(state, each, horizon, buffer, is_iterated=True).compared for each in windows
    ]
    profile = sum(np.outer(each.wanted, each.seen) for each in pairs)
    if not np.isfinite(profile).all():
        return None
    left, _, right = np.linalg.svd(profile)
    turn = left * [1.0, 1.0, np.linalg.det(left @ right)] @ right
    body = quaternion.between(horizon, state.q_icrs_from_body)
    turned = quaternion.multiply(quaternion.from_axes(*map(tuple, turn.T.tolist())), body)
    state.aux["q"] = quaternion.multiply(horizon, turned)

    for _ in range(_MOST_ITERATIONS):
        fused, tried = (
            state.copy(),
            [linearised(state, each, horizon, buffer, is_iterated=True) for each in windows],
        )
        nis = sum(each.fuse_into(fused)[0] for each in tried)
        step_rad = norm(quaternion.rotvec_between(state.q_icrs_from_body, fused.q_icrs_from_body))
        if step_rad < tuning.START_CONVERGED * fused.attitude_sigma_rad:
            is_fixed = fused.attitude_sigma_rad < tuning.MOST_START_SIGMA
            is_fixed &= not any(each.compared.is_reversed for each in tried)
            measurements = {each.sensor.rank: each.measurement for each in tried}
            return Consensus(fused, measurements, nis) if is_fixed else None
        state.aux["q"] = as_quaternion(fused.aux["q"])
    return None


def _is_near(a: State, b: State) -> bool:
    """If two sets each agree, and on different attitudes, nobody knows which is right."""
    rotvec = np.array(quaternion.rotvec_between(a.q_icrs_from_body, b.q_icrs_from_body))
    covariance = a.covariance[:BIAS, :BIAS] + b.covariance[:BIAS, :BIAS]
    return bool(rotvec @ np.linalg.solve(covariance, rotvec) <= tuning.NIS_GATE)
