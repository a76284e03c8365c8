"""Undoes a gyro's delay, such as that of its own low-pass filter (theory.md, "Propagation")."""

import numpy as np

from rtattitude.arrays import Floats, Ints


class Advance:
    """The rate a little after its samples, by Newton's backward series to the second order."""

    def __init__(self, delay_s: float) -> None:
        self._delay_s = delay_s
        self.restart()

    def restart(self) -> None:
        self._last: tuple[Ints, Floats] | None = None  # two samples

    def advanced(self, t_ns: Ints, rates: Floats) -> Floats:
        if not len(t_ns):
            return rates
        last_ns, last = self._last or (t_ns[0] - np.array([2, 1]), rates[[0, 0]])
        t_ns, rates = np.r_[last_ns, t_ns], np.vstack([last, rates])
        self._last = t_ns[-2:], rates[-2:]
        periods = self._delay_s / (np.diff(t_ns)[1:, None] * 1e-9)
        slopes, bends = np.diff(rates, axis=0)[1:], np.diff(rates, 2, axis=0)
        return rates[2:] + periods * (slopes + (periods + 1) / 2 * bends)
