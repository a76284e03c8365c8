"""The computer's two clocks."""

import time


class WallClock:
    """From monotonic time to Unix time. The two run together, except when the clock is set."""

    def __init__(self) -> None:
        self._offset_ns = self._measure()

    def unix_ns(self, monotonic_s: float) -> int:
        is_off = abs(time.time_ns() - time.monotonic_ns() - self._offset_ns) > 100_000
        if is_off and abs((offset_ns := self._measure()) - self._offset_ns) > 100_000:
            self._offset_ns = offset_ns
        return round(monotonic_s * 1e9) + self._offset_ns

    @staticmethod
    def _measure() -> int:
        # A thread that loses its turn between the two readings makes the difference smaller.
        return max(time.time_ns() - time.monotonic_ns() for _ in range(5))
