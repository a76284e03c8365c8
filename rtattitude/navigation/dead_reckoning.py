"""The gyro's own attitude, which needs no fix and never jumps. Frames are laid together by it."""

import math
from typing import NamedTuple

from rtattitude.geometry.quaternion import IDENTITY, Quaternion
from rtattitude.mekf.layout import BIAS, RATE, SENSORS, Q
from rtattitude.mekf.state import State
from rtattitude.navigation.gyro_buffer import GyroBuffer
from rtattitude.navigation.navigator import Navigator


class RelativeAttitude(NamedTuple):
    t_ns: int
    q_start_from_body: Quaternion
    run: int  # rises whenever the start is a new one
    by_gyro: bool
    speed_rad_s: float

    @classmethod
    def of(cls, state: State, run: int, by_gyro: bool) -> "RelativeAttitude":
        speed_rad_s = math.hypot(*state.track[RATE : RATE + 3].tolist())
        return cls(state.t_ns, state.q_icrs_from_body, run, by_gyro, speed_rad_s)


class DeadReckoning:
    def __init__(self, navigator: Navigator) -> None:
        self._navigator, self._run = navigator, 0
        self._state: State | None = None
        self._motion: GyroBuffer | None = None

    def now(self) -> RelativeAttitude | None:
        """With no gyro, it is the filter's attitude."""
        head, motion, state = self._navigator.state, self._navigator.motion, self._state
        if self._navigator.gyro_is_silent:
            self._state = None
            return RelativeAttitude.of(head, -1, by_gyro=False) if head else None
        if not motion.covers(motion.end_ns):
            return None
        if state is None or motion is not self._motion or not motion.covers(state.t_ns):
            state = State.zero(motion.end_ns, 0, motion.noise_model)
            state.track[Q : Q + 4] = IDENTITY
            self._state, self._motion, self._run = state, motion, self._run + 1
        if head:
            state.mean[BIAS:SENSORS] = head.mean[BIAS:SENSORS]
        motion.advance(state, motion.end_ns)
        return RelativeAttitude.of(state, self._run, by_gyro=True)
