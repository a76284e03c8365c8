"""Counts a gyro's samples by its own counter."""

from collections import deque


class Stepper:
    """From a device's counter to the number of periods since its last sample."""

    def __init__(self, modulus: int) -> None:
        self._modulus = modulus
        self._last: int | None = None
        self._recent: deque[int] = deque(maxlen=15)
        self.usual: int | None = None  # the counter's step

    def step(self, counter: int | None) -> int:
        last, self._last = self._last, counter
        if last is None or counter is None:
            return 1
        change = (counter - last) % self._modulus
        if change == 0 or (change == self.usual and len(self._recent) == self._recent.maxlen):
            self._recent.extend([change] * bool(change))
            return 1
        self._recent.append(change)
        self.usual = sorted(self._recent)[(len(self._recent) - 1) // 2]
        return max(round(change / self.usual), 1)

    @property
    def periods_in_a_turn(self) -> float:
        return self._modulus / (self.usual or 1)
