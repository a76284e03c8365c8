"""Turns a gyro's accumulated counts into mean rates."""

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.mekf import tuning

_NO_COUNT = np.iinfo(np.int64).min


def blanked(values: Array, is_valid: Array) -> Array:
    """An invalid rate is NaN, and an invalid count is one that gives NaN rates."""
    return np.where(is_valid, values, _NO_COUNT if values.dtype.kind == "i" else np.nan)


class Counter:
    def __init__(self, rad_per_count: float, bits: int) -> None:
        self._rad_per_count = rad_per_count
        self._spare_bits = 64 - bits
        self.restart()

    def restart(self) -> None:
        """The next reading is only a starting point."""
        self._last: tuple[int, Ints] | None = None
        self._period_ns, self._last_steps = 0, np.zeros(1, np.int64)

    def rates(self, t_ns: Ints, counts: Ints) -> tuple[Ints, Floats]:
        """The times are later than any since the restart."""
        missing = 0
        if self._last is not None:
            last_ns, last_counts = self._last
            interval_ns = t_ns.item(0) - last_ns
            if self._period_ns and interval_ns > max(tuning.SILENCE, 3 * self._period_ns):
                self.restart()
            else:
                missing = round(interval_ns / self._period_ns) - 1 if self._period_ns else 0
                t_ns, counts = np.append(last_ns, t_ns), np.vstack([last_counts, counts])
        self._last = t_ns.item(-1), counts[-1].copy()
        intervals_ns = np.diff(t_ns)
        if len(intervals_ns) == 0:
            return t_ns[1:], np.empty((0, counts.shape[1]))

        # Over missing samples it may have rolled over many times. The last rate says how many.
        expected = np.zeros_like(counts[1:])
        expected[0] = max(missing, 0) * self._last_steps
        # Shifting up and back again takes the difference modulo the counter's range, signed.
        steps = (np.diff(counts, axis=0) - expected) << self._spare_bits >> self._spare_bits
        steps += expected
        is_blank = (counts[1:] == _NO_COUNT) | (counts[:-1] == _NO_COUNT)
        steps[is_blank] = 0
        if missing <= 0 or len(steps) > 1:
            self._period_ns, self._last_steps = intervals_ns.item(-1), steps[-1]
        rates = steps * self._rad_per_count / (intervals_ns[:, None] * 1e-9)
        rates[is_blank] = np.nan
        return t_ns[1:], rates
