"""Gives a gyro's samples evenly spaced times, whatever bursts they come in."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from rtattitude.arrays import Floats

from ..clock_fit import ClockFit

# A clock further than this from its nominal rate is taken for a wrong setting, or a backlog.
_MOST_RATE_ERROR = 0.06
_SETTLING_S = 3.0
# The stamps are steered toward the fit by stretching their steps: by these shares at most.
_SETTLED_SLEW, _SETTLING_SLEW, _MOST_SLEW = 5e-4, 0.05, 0.5
_LEAST_STEP_S = 1.1e-5  # that the service takes
_STEER_S, _FAR_OFF_S = 0.3, 0.03
# Arrivals that all stay late for this long show that samples were lost unseen.
_LATE_FOR_S, _SILENCE_S = 1.0, 0.5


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


class SampleClock:
    def __init__(self, nominal_hz: float, has_counter: bool) -> None:
        self.nominal_hz, self._has_counter = nominal_hz, has_counter
        self._fit = ClockFit(1 / nominal_hz)
        self._index = 0
        self._stamp_s: float | None = None
        self._arrived_s = 0.0
        self._late: tuple[float, float] | None = None  # since when, and by how much at least
        self.lost = 0

    @property
    def period_s(self) -> float:
        return self._fit.tick_s

    @property
    def is_settled(self) -> bool:
        return self._fit.span_s >= _SETTLING_S

    def stamps(self, steps: Sequence[int], arrived_s: float, turn: float) -> Floats:
        """`steps` has the periods from each sample to the one before, as far as a counter knows
        that repeats after `turn` of them. The last sample has just arrived.
        """
        counts = np.array(steps, np.float64)
        if self._stamp_s is not None:
            self._find_losses(counts, arrived_s, turn)
        self.lost += round(counts.sum()) - len(counts)
        offsets, first = counts.cumsum(), self._index
        self._index, self._arrived_s = first + round(offsets[-1]), arrived_s
        if self._fit.add(self._index, arrived_s):
            measured = self._fit.measured_tick_s or self.period_s
            is_plausible = abs(measured * self.nominal_hz - 1) < _MOST_RATE_ERROR
            self._fit.adopt(measured if is_plausible or self.is_settled else self.period_s)
        if self._stamp_s is None:
            self._stamp_s = self._fit.time_of(first)

        error_s = self._fit.time_of(first) - self._stamp_s
        most = _SETTLED_SLEW if self._fit.span_s > _SETTLING_S + 1 else _SETTLING_SLEW
        most = _MOST_SLEW if abs(error_s) > _FAR_OFF_S else most
        slew = min(max(error_s / max(_STEER_S, offsets[-1] * self.period_s), -most), most)
        stamps = self._stamp_s + offsets * max(self.period_s * (1 + slew), _LEAST_STEP_S)
        self._stamp_s = float(stamps[-1])
        return stamps

    def _find_losses(self, counts: Floats, arrived_s: float, turn: float) -> None:
        """Put right the steps, for what the counter can't know."""
        period_s = self.period_s
        late_s = arrived_s - self._fit.time_of(self._index + counts.sum())
        if counts[largest := counts.argmax()] > 1:
            # It has skipped, perhaps by whole turns too; or it has only begun again.
            turns = round(late_s / period_s / turn)
            if late_s < -_FAR_OFF_S:
                counts[largest] = max(counts[largest] + round(late_s / period_s), 1)
            elif turns > 0:
                counts[largest] += round(turns * turn)
            late_s = arrived_s - self._fit.time_of(self._index + counts.sum())

        tolerated_s = _FAR_OFF_S if self._has_counter else max(0.7 * period_s, 0.005)
        if (
            late_s > _SILENCE_S + 2 * period_s
            and arrived_s - self._arrived_s > _SILENCE_S + 2 * period_s
        ):
            counts[0] += round(late_s / period_s)
            self._late = None
        elif late_s < tolerated_s or not self.is_settled:
            self._late = None
        else:
            since_s, least_s = self._late or (arrived_s, late_s)
            self._late = since_s, min(least_s, late_s)
            if arrived_s - since_s > _LATE_FOR_S:
                counts[0] += round(self._late[1] / period_s)
                self._fit.forget_since(since_s)
                self._late = None
