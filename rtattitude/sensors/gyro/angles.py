"""The angles that a gyro has lately turned through, so that two gyros' samples can be compared."""

import numpy as np

from rtattitude.arrays import Floats, Ints
from rtattitude.mekf import tuning


class AngleTrack:
    """Its times are those of the samples' ends. A NaN rate, like a gap, is unknown."""

    def __init__(self, channels: int) -> None:
        self._channels = channels
        self.restart()

    def restart(self) -> None:
        self.t_ns, self._period_ns = np.empty(0, np.int64), 0.0
        # For each channel the angle, and then for each the time that it was unknown.
        self._sums = np.empty((0, 2 * self._channels))

    def add(self, t_ns: Ints, rates: Floats, spans_gaps: bool) -> None:
        if len(t_ns) and len(self.t_ns) and not 0 < t_ns[0] - self.t_ns[-1] < tuning.SILENCE:
            self.restart()
        if len(t_ns) and not len(self.t_ns):
            self.t_ns, self._sums = t_ns[:1].copy(), np.zeros((1, 2 * self._channels))
            t_ns, rates = t_ns[1:], rates[1:]
        if not len(t_ns):
            return
        steps_ns = np.diff(t_ns, prepend=self.t_ns[-1])
        self._period_ns = min(float(np.median(steps_ns)), 2 * self._period_ns or np.inf)
        is_gap = (steps_ns > tuning.GAP_PERIODS * self._period_ns) & (not spans_gaps)
        is_unknown = np.isnan(rates) | is_gap[:, None]
        parts = np.hstack([np.where(is_unknown, 0.0, rates), is_unknown]) * steps_ns[:, None] * 1e-9
        first = min(np.searchsorted(self.t_ns, t_ns[0] - tuning.SILENCE), len(self.t_ns) - 1)
        self.t_ns = np.r_[self.t_ns[first:], t_ns]
        self._sums = np.vstack([self._sums[first:], self._sums[-1] + parts.cumsum(axis=0)])

    def starts_ns(self, places: Ints) -> Ints:
        """Of those samples. One that follows a gap is only as long as the rest."""
        ends_ns, starts_ns = self.t_ns[places], self.t_ns[places - 1]
        is_gap = ends_ns - starts_ns > tuning.GAP_PERIODS * self._period_ns
        return np.where(is_gap, ends_ns - round(self._period_ns), starts_ns)

    def means(self, starts_ns: Ints, ends_ns: Ints) -> Floats:
        """The mean rates over these spans, a row each."""
        if len(self.t_ns) < 2:
            return np.full((len(ends_ns), self._channels), np.nan)
        angles, unknown_s = np.hsplit(self._sums_at(ends_ns) - self._sums_at(starts_ns), 2)
        is_covered = (starts_ns >= self.t_ns[0]) & (ends_ns <= self.t_ns[-1])
        rates = angles / ((ends_ns - starts_ns)[:, None] * 1e-9)
        return np.where((unknown_s < 1e-9) & is_covered[:, None], rates, np.nan)

    def swing_rad_s(self, start_ns: int, end_ns: int) -> float:
        """The range of the rate in that time, over all channels together."""
        first, last = np.searchsorted(self.t_ns, [start_ns, end_ns])
        part = slice(max(first - 1, 0), last + 1)
        steps = np.diff(self._sums[part, : self._channels], axis=0)
        return (
            float(np.linalg.norm(np.ptp(steps / np.diff(self.t_ns[part])[:, None], axis=0))) * 1e9
        )

    def _sums_at(self, t_ns: Ints) -> Floats:
        after = np.searchsorted(self.t_ns, t_ns).clip(1, len(self.t_ns) - 1)
        share = (t_ns - self.t_ns[after - 1]) / (self.t_ns[after] - self.t_ns[after - 1])
        before = self._sums[after - 1]
        return before + share[:, None] * (self._sums[after] - before)
