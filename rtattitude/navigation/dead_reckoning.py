"""The gyro's own attitude, which needs no fix and never jumps. Frames are laid together by it."""

from rtattitude.mekf.layout import BIAS, CORE_SIZE, Layout
from rtattitude.mekf.state import State
from rtattitude.navigation.gyro_buffer import GyroBuffer


class DeadReckoning:
    def __init__(self) -> None:
        self.run = 0  # rises whenever the arbitrary start is a new one
        self._state: State | None = None
        self._buffer: GyroBuffer | None = None

    def at(self, t_ns: int, buffer: GyroBuffer, filtered: State | None) -> State | None:
        """With the filter's bias and S. None if the gyro doesn't reach there."""
        state = self._state if buffer is self._buffer else None
        if state is None or state.t_ns > t_ns or not buffer.covers(state.t_ns):
            state, self.run = State.initial(t_ns - 1, Layout(), buffer.model_at(t_ns)), self.run + 1
        if filtered:
            state.mean[BIAS:] = filtered.mean[BIAS:CORE_SIZE]
        is_covered = buffer.covers(state.t_ns) and buffer.advance(state, t_ns)
        self._state, self._buffer = state if is_covered else None, buffer
        return self._state
