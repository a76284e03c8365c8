"""Finds which channel, or which unit, is the one that disagrees with the rest."""

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.geometry import quaternion
from rtattitude.geometry.attitude_history import AttitudeHistory
from rtattitude.geometry.quaternion import IDENTITY, Quaternion
from rtattitude.geometry.vector import Vector, norm
from rtattitude.mekf import tuning
from rtattitude.mekf.state import State
from rtattitude.sensors.gyro.model import Gyro


def named_by_parity(parity: Floats, matrix: Floats, allowed: float) -> int | None:
    """With five or more channels, only the culprit's removal leaves the rest in agreement."""
    weights = np.maximum(matrix.diagonal(), 1e-9)
    left = np.sqrt(np.maximum(parity @ parity - parity**2 / weights, 0.0))
    best, second = np.argsort(left)[:2].tolist()
    is_clear = left[second] > allowed and left[best] < tuning.CULPRIT_MARGIN * left[second]
    return best if is_clear else None


class Trial:
    """The body is dead-reckoned without each suspect in turn, and the fixes choose."""

    @classmethod
    def of_channels(cls, gyro: Gyro, used: Array, bias_rad_s: Vector, start_ns: int) -> "Trial":
        others = {k: used & (np.arange(len(used)) != k) for k in np.flatnonzero(used).tolist()}
        mixings = {k: gyro.body_from_channels(o) for k, o in others.items() if gyro.spans(o)}
        return cls(mixings, gyro.angle_walk_rad_rts, bias_rad_s, start_ns)

    def __init__(
        self, mixings: dict[int, Floats], walk_rad_rts: float, bias_rad_s: Vector, start_ns: int
    ) -> None:
        """The `mixings` give the body's rate without each suspect."""
        self._mixings, self._walk_rad_rts, self._bias_rad_s = (
            mixings,
            walk_rad_rts,
            np.array(bias_rad_s),
        )
        self._attitudes = dict.fromkeys(self._mixings, IDENTITY)
        self._histories = {k: AttitudeHistory(tuning.TRIAL_ATTITUDES) for k in self._mixings}
        self._start_ns = self._end_ns = self._kept_ns = start_ns
        self._first: tuple[int, Quaternion, float, dict[int, Quaternion]] | None = None

    def follow(self, t_ns: Ints, channel_rates: Floats) -> None:
        steps_s = np.diff(t_ns, prepend=self._end_ns)[:, None] * 1e-9
        self._end_ns = t_ns.item(-1)
        is_kept = self._end_ns - self._kept_ns >= tuning.TRIAL_INTERVAL
        for suspect, mixing in self._mixings.items():
            x, y, z = ((channel_rates @ mixing - self._bias_rad_s) * steps_s).sum(axis=0).tolist()
            self._attitudes[suspect] = q = quaternion.perturbed(self._attitudes[suspect], (x, y, z))
            if is_kept:
                self._histories[suspect].add(self._end_ns, q, run=0)
        self._kept_ns = self._end_ns if is_kept else self._kept_ns

    def judge(self, fixed: State) -> int | None:
        """The culprit, once a fix has made it clear."""
        t_ns = fixed.t_ns
        q_icrs_from_body = fixed.q_icrs_from_body
        sigma_rad = fixed.attitude_sigma_rad
        found = {k: history.at(t_ns, IDENTITY) for k, history in self._histories.items()}
        now = {suspect: each[0] for suspect, each in found.items() if each}
        if len(now) < 2 or t_ns < self._start_ns:
            return None
        if self._first is None:
            self._first = t_ns, q_icrs_from_body, sigma_rad, now
            return None
        first_ns, first, first_sigma_rad, then = self._first
        seen = quaternion.between(first, q_icrs_from_body)
        (best, suspect), (second, _), *_ = sorted(
            (norm(quaternion.rotvec_between(seen, quaternion.between(then[k], now[k]))), k)
            for k in now
        )
        span_s = abs(t_ns - first_ns) * 1e-9
        variance = sigma_rad**2 + first_sigma_rad**2 + 3 * self._walk_rad_rts**2 * span_s
        is_clear = second > tuning.PARITY_THRESHOLD * variance**0.5
        return suspect if is_clear and best < tuning.CULPRIT_MARGIN * second else None
