"""How the body has turned lately, for actors that need the motion but not the attitude."""

import bisect
from collections import deque

import numpy as np

from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.geometry.vector import Vector

# Beyond the samples, motion is guessed for this long, or for this many of their intervals.
_GUESS_NS, _GUESS_INTERVALS = 300_000_000, 1.5


class AttitudeHistory:
    """Attitudes against an arbitrary start, which holds for as long as `run` stays the same."""

    def __init__(self, kept: int) -> None:
        self._times_ns: deque[int] = deque(maxlen=kept)
        self._attitudes: deque[Quaternion] = deque(maxlen=kept)
        self.run: int | None = None

    def add(self, t_ns: int, q_start_from_body: Quaternion, run: int) -> None:
        if run != self.run or t_ns <= self._times_ns[-1]:
            self._times_ns.clear()
            self._attitudes.clear()
        self.run = run
        self._times_ns.append(t_ns)
        self._attitudes.append(q_start_from_body)

    def at(self, t_ns: int, q_body_from_sensor: Quaternion) -> tuple[Quaternion, Vector] | None:
        """A sensor's attitude and its rate in its own axes, by a parabola through three samples."""
        times = self._times_ns
        if len(times) < 3:
            return None
        guess_ns = max(_GUESS_NS, _GUESS_INTERVALS * (times[-1] - times[-2]))
        if not times[0] - _GUESS_NS <= t_ns <= times[-1] + guess_ns:
            return None
        middle = min(max(bisect.bisect_left(times, t_ns), 1), len(times) - 2)
        before, here, after = (
            quaternion.multiply(self._attitudes[middle + k], q_body_from_sensor) for k in (-1, 0, 1)
        )
        back_s = (times[middle - 1] - times[middle]) * 1e-9
        on_s = (times[middle + 1] - times[middle]) * 1e-9
        rate_before = np.array(quaternion.rotvec_between(here, before)) / back_s
        rate_after = np.array(quaternion.rotvec_between(here, after)) / on_s
        half_acceleration = (rate_after - rate_before) / (on_s - back_s)
        rate, t_s = rate_after - half_acceleration * on_s, (t_ns - times[middle]) * 1e-9
        rotvec = (rate + half_acceleration * t_s) * t_s
        x, y, z = (rate + 2 * half_acceleration * t_s).tolist()
        return quaternion.perturbed(here, tuple(rotvec.tolist())), (x, y, z)
