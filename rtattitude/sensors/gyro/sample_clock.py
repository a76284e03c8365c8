"""Gives a gyro's samples evenly spaced times, whatever bursts they come in."""

import math
from collections.abc import Sequence

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.mekf import tuning
from rtattitude.sensors.gyro.clock_fit import ClockFit

_NONE = np.empty(0)


class SampleClock:
    """Samples whose times are in doubt are held back: at first, until their rate has been seen;
    and when they come late, until it shows whether they were lost, queued or slowed.
    """

    def __init__(self, nominal_hz: float, has_counter: bool) -> None:
        self._has_counter = has_counter
        self._held: list[int] = []  # for each, the periods since the sample before it
        self._index, self._stamp_s = 0, -math.inf  # of the last sample to be stamped
        self.lost = 0
        self.expect(nominal_hz)

    def expect(self, nominal_hz: float) -> None:
        self.nominal_hz, self._is_proven = nominal_hz, False
        self._held = [1] * len(self._held)
        self._start_afresh(1 / nominal_hz)

    @property
    def period_s(self) -> float:
        return self._fit.tick_s

    @property
    def is_settled(self) -> bool:
        return self._fit.span_s >= tuning.CLOCK_SETTLING

    def stamps(self, steps: Sequence[int], arrived_s: float, turn: float) -> Floats:
        """Times for all the samples that have none yet, or for none of them.

        `steps` has the periods from each new sample to the one before, as far as a counter knows
        that repeats after `turn` of them. The last sample has just arrived.
        """
        self._held += steps
        ticks = self._index + sum(self._held)
        if self._is_fresh:
            is_seen = self._learn(ticks, arrived_s) and self._fit.span_s >= tuning.CLOCK_FIRST_LOOK
            return self._release() if is_seen and self._is_as_expected() else _NONE

        late_s = arrived_s - self._fit.time_of(ticks)
        if late_s > tuning.FAR_OFF_ARRIVAL:
            self._late_arrivals.append((arrived_s, late_s))
            return self._judge_lateness(turn)
        self._late_arrivals.clear()
        if late_s < -tuning.FAR_OFF_ARRIVAL and max(self._held) > 1:
            self._widen_gap(late_s / self.period_s)  # the counter has only begun again
        elif self.is_settled and self._stamp_s > arrived_s + tuning.FAR_OFF_ARRIVAL:
            self._start_afresh(self.period_s)  # it has sped up
            return self.stamps([], arrived_s, turn)
        else:
            self._find_small_loss(arrived_s, late_s)
        self._learn(self._index + sum(self._held), arrived_s)
        return self._release()

    def flush(self, turn: float) -> Floats:
        """Times for those that are held, as best they are known."""
        if self._late_arrivals:
            late_s = min(late_s for _, late_s in self._late_arrivals)
            periods, turns = late_s / self.period_s, round(late_s / self.period_s / turn)
            is_whole = abs(periods - turns * turn) * self.period_s < tuning.WHOLE_TURN_SLACK
            self._widen_gap(turns * turn if is_whole else periods)
            if not self.is_settled:  # the period is too rough to bridge the gap
                ticks, arrived_s = self._index + sum(self._held), self._late_arrivals[-1][0]
                self._fit = ClockFit(self.period_s)
                self._learn(ticks, arrived_s)
            self._late_arrivals.clear()
        return self._release() if self._held else _NONE

    def _start_afresh(self, period_s: float) -> None:
        self._fit, self._expected_s, self._is_fresh = ClockFit(period_s), period_s, True
        self._late_arrivals: list[tuple[float, float]] = []  # arrivals, and how late each was
        self._small_loss: tuple[float, float] | None = None  # since when, and its least size

    def _is_as_expected(self) -> bool:
        return (
            abs((self._fit.measured_tick_s or 0.0) / self._expected_s - 1) < tuning.MOST_RATE_ERROR
        )

    def _learn(self, ticks: int, arrived_s: float) -> bool:
        """True if the line has been fitted anew."""
        if not self._fit.add(ticks, arrived_s):
            return False
        is_better = self.is_settled or (self._is_as_expected() and not self._is_proven)
        self._fit.adopt((self._fit.measured_tick_s if is_better else None) or self.period_s)
        if self.is_settled:
            self._is_proven, self._expected_s = True, self.period_s
        return True

    def _judge_lateness(self, turn: float) -> Floats:
        """After a loss it stays level. It falls as a queue drains, and grows if the rate fell."""
        late_arrivals, last_s = self._late_arrivals, self._late_arrivals[-1][0]
        recent = [each for each in late_arrivals if each[0] > last_s - tuning.LATENESS_WATCH]
        if last_s - late_arrivals[0][0] < tuning.LATENESS_WATCH:
            return _NONE
        self._small_loss = None
        recent = recent if len(recent) >= 4 else late_arrivals[-4:]
        (first_s, before_s), (second_s, after_s) = (
            min(half, key=lambda arrival: arrival[1])
            for half in (recent[: len(recent) // 2], recent[len(recent) // 2 :])
        )
        growth_s = after_s - before_s
        margin_s = max(tuning.MOST_RATE_ERROR * (second_s - first_s), 0.006)
        if growth_s > margin_s:
            self._start_afresh(self.period_s)
            return self.stamps([], last_s, turn)
        if growth_s < -margin_s and max(self._held) == 1:
            late_arrivals.clear()
            return self._release()
        is_level = growth_s >= -margin_s
        return (
            self.flush(turn)
            if is_level or last_s - late_arrivals[0][0] > tuning.CLOCK_SETTLING
            else _NONE
        )

    def _find_small_loss(self, arrived_s: float, late_s: float) -> None:
        """With no counter, it shows only in that the arrivals all stay a little late."""
        if self._has_counter or not self.is_settled or late_s < max(0.7 * self.period_s, 0.005):
            self._small_loss = None
            return
        since_s, least_s = self._small_loss or (arrived_s, late_s)
        self._small_loss = since_s, min(least_s, late_s)
        if arrived_s - since_s > tuning.SMALL_LOSS_SHOWS:
            self._widen_gap(self._small_loss[1] / self.period_s)
            self._fit.forget_since(since_s)
            self._small_loss = None

    def _widen_gap(self, periods: float) -> None:
        """Where the counter skipped, or else before the first sample held."""
        place = self._held.index(max(self._held))
        self._held[place] = max(self._held[place] + round(periods), 1)

    def _release(self) -> Floats:
        offsets, due_s = np.cumsum(self._held, dtype=np.float64), self._fit.time_of(self._index)
        if self._is_fresh:
            self._stamp_s = max(self._stamp_s, due_s)
        error_s = due_s - self._stamp_s
        most = (
            tuning.SETTLED_SLEW
            if self._fit.span_s > tuning.CLOCK_SETTLING + 1
            else tuning.SETTLING_SLEW
        )
        most = tuning.MOST_SLEW if abs(error_s) > tuning.FAR_OFF_ARRIVAL else most
        slew = min(
            max(error_s / max(tuning.STEERING_TIME, offsets[-1] * self.period_s), -most), most
        )
        stamps = self._stamp_s + offsets * max(
            self.period_s * (1 + slew), 1.1e-9 * tuning.LEAST_SAMPLE_STEP
        )
        self.lost += round(offsets[-1]) - len(offsets)
        self._index, self._stamp_s = self._index + round(offsets[-1]), float(stamps[-1])
        self._held, self._is_fresh = [], False
        return stamps
