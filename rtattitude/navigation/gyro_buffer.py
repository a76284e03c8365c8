"""The recent past of the gyro, over which any state can be carried forward."""

import numpy as np

from rtattitude.arrays import Floats, Ints
from rtattitude.compiled import inner_kernel
from rtattitude.mekf import kalman
from rtattitude.mekf.kalman import (
    SAMPLE_ACCELERATION,
    SAMPLE_COLUMNS,
    SAMPLE_DOUBT,
    SAMPLE_RATE,
)
from rtattitude.mekf.state import GyroNoiseModel, State
from rtattitude.sensors.time_offset import HALF_WINDOW_NS, MOST_OFFSET_NS, time_fix

# Up to this long, a hole in the samples is bridged. Past it, the gyro counts as having stopped.
SILENCE_NS = 2 * 10**9
_GAP_PERIODS = 1.75
_DAWN_NS = -(2**62)


class GyroBuffer:
    """Sample `k` covers the time from `ends_ns[k - 1]` to `ends_ns[k]`."""

    def __init__(self, noise_model: GyroNoiseModel, acceleration_rad_s2: float) -> None:
        self.noise_model = noise_model
        self._noise_models = [(_DAWN_NS, noise_model)]  # each with the time from which it holds
        self._acceleration = acceleration_rad_s2
        self._ends_ns = np.full(1024, _DAWN_NS, np.int64)
        self._samples = np.zeros((1024, SAMPLE_COLUMNS))
        self._count = 1
        self._period_ns = 0.0
        self._outages: list[tuple[int, int]] = []  # each is one sample long, and has no data
        self._latest = (_DAWN_NS, 1)  # where the newest packet began, and its first sample
        self.end_ns = _DAWN_NS

    @property
    def period_ns(self) -> int:
        return round(self._period_ns)

    def switch(self, noise_model: GyroNoiseModel) -> None:
        """For the samples from now on."""
        self.noise_model = noise_model
        self._noise_models.append((self.end_ns, noise_model))

    def noise_model_at(self, t_ns: int) -> GyroNoiseModel:
        earlier = (
            noise_model for start_ns, noise_model in reversed(self._noise_models) if start_ns < t_ns
        )
        return next(earlier, self._noise_models[0][1])

    def extend(self, t_ns: Ints, channel_rates: Floats, spans_gaps: bool = False) -> None:
        """Add samples. Their times rise, and the first is after `end_ns`."""
        if self._count + 2 * len(t_ns) + 1 > len(self._ends_ns):
            self._make_room(2 * len(t_ns) + 1)
        first_ns = t_ns.item(0)
        if first_ns - self.end_ns > max(SILENCE_NS, 3 * self._period_ns):
            self._resume(t_ns, channel_rates)
        self._latest = (self.end_ns, self._count)
        self._count, self._period_ns = _append(
            self._ends_ns,
            self._samples,
            self._count,
            self._period_ns,
            t_ns,
            channel_rates,
            self.noise_model.body_from_channels,
            self._acceleration,
            spans_gaps,
        )
        self.end_ns = t_ns.item(-1)

    def advance(self, state: State, t_ns: int) -> bool:
        """Carry `state` to `t_ns`. True if the gyro covered the last part of the way."""
        for start_ns, end_ns in self._outages:
            if state.t_ns < end_ns and start_ns < t_ns:
                self._follow_gyro(state, start_ns)
                self._extrapolate(state, min(end_ns, t_ns))
                if t_ns <= end_ns:
                    return False
        if t_ns <= self.end_ns:
            self._follow_gyro(state, t_ns)
            return True
        self._follow_gyro(state, self.end_ns)
        self._extrapolate(state, t_ns)
        return False

    def time_fix(self, state: State, rank: int) -> None:
        """Prepare `state`, which is at a fix's stamp, for that sensor's time offset."""
        start_ns, end_ns = self._ends_ns.item(0), self.end_ns
        for lost_ns, back_ns in self._outages:
            if back_ns < state.t_ns:
                start_ns = max(start_ns, back_ns)
            else:
                end_ns = min(end_ns, lost_ns)
        if not start_ns <= state.t_ns <= end_ns:
            start_ns = end_ns = state.t_ns
        samples = self._ends_ns[: self._count], self._samples, start_ns, end_ns
        arrays = state.track, state.mean, state.covariance, state.noise_model.noise
        time_fix(*arrays, samples, state.t_ns, rank)

    def covers(self, t_ns: int) -> bool:
        """Whether there are samples all the way from then to the newest."""
        start_ns = self._outages[-1][1] if self._outages else self._ends_ns.item(0)
        return t_ns >= start_ns > _DAWN_NS

    def forget_before(self, t_ns: int) -> None:
        """But for what a fix of that time might reach back to."""
        first = max(self._sample_at(t_ns - MOST_OFFSET_NS - HALF_WINDOW_NS) - 1, 0)
        self._count -= first
        self._ends_ns[: self._count] = self._ends_ns[first : first + self._count]
        self._samples[: self._count] = self._samples[first : first + self._count]
        self._latest = (self.end_ns, self._count)
        self._outages = [outage for outage in self._outages if outage[1] > self._ends_ns[0]]
        while len(self._noise_models) > 1 and self._noise_models[1][0] < self._ends_ns[0]:
            del self._noise_models[0]

    def boundary_before(self, t_ns: int) -> int:
        """The last sample's end at or before `t_ns`."""
        return self._ends_ns.item(max(self._sample_at(t_ns) - 1, 0))

    def _follow_gyro(self, state: State, t_ns: int) -> None:
        if state.noise_model is not self.noise_model:
            for start_ns, noise_model in self._noise_models:
                if state.t_ns <= start_ns < t_ns:
                    self._propagate(state, start_ns)
                    state.enter(noise_model)
            # It may have been extrapolated past a change before the gyro's samples came.
            if state.t_ns < t_ns and state.noise_model is not (
                noise_model := self.noise_model_at(t_ns)
            ):
                state.enter(noise_model)
        self._propagate(state, t_ns)

    def _propagate(self, state: State, t_ns: int) -> None:
        if state.t_ns >= t_ns:
            return
        latest_ns, first = self._latest
        kalman.propagate(
            state.track,
            state.mean,
            state.covariance,
            state.walks,
            self._ends_ns,
            self._samples,
            first if state.t_ns == latest_ns else self._sample_at(state.t_ns),
            state.t_ns,
            t_ns,
            state.noise_model.noise,
        )
        state.t_ns = t_ns

    def _extrapolate(self, state: State, t_ns: int) -> None:
        step_s = (t_ns - state.t_ns) * 1e-9
        arrays = state.track, state.covariance, state.walks, state.noise_model.noise
        kalman.extrapolate(*arrays, step_s, self._acceleration)
        state.t_ns = t_ns

    def _sample_at(self, t_ns: int) -> int:
        return int(self._ends_ns[: self._count].searchsorted(t_ns, side="right"))

    def _resume(self, t_ns: Ints, channel_rates: Floats) -> None:
        """Close an outage where the first new sample begins."""
        period_ns = t_ns.item(1) - t_ns.item(0) if len(t_ns) > 1 else int(self._period_ns)
        start_ns = t_ns.item(0) - min(max(period_ns, 1), SILENCE_NS // 2)
        self._outages.append((self.end_ns, start_ns))
        self._ends_ns[self._count] = self.end_ns = start_ns
        self._samples[self._count, SAMPLE_RATE:SAMPLE_ACCELERATION] = (
            channel_rates[0] @ self.noise_model.body_from_channels
        )
        self._count += 1

    def _make_room(self, rows: int) -> None:
        size = 2 * (self._count + rows)
        self._ends_ns = np.resize(self._ends_ns, size)
        self._samples = np.resize(self._samples, (size, SAMPLE_COLUMNS))


@inner_kernel
def _append(
    ends_ns: Ints,
    samples: Floats,
    count: int,
    period_ns: float,
    t_ns: Ints,
    channel_rates: Floats,
    body_from_channels: Floats,
    acceleration: float,
    spans_gaps: bool,
) -> tuple[int, float]:
    """Returns the new count and the running estimate of the period, zero until there is one."""
    for new in range(len(t_ns)):
        interval_ns = t_ns[new] - ends_ns[count - 1]
        gap = period_ns > 0.0 and interval_ns > _GAP_PERIODS * period_ns
        # Between the middles of this sample and the one before.
        apart_s = max(interval_ns, period_ns) * 1e-9
        slot = count + gap
        for axis in range(3):
            rate, before = 0.0, samples[count - 1, SAMPLE_RATE + axis]
            for channel in range(len(body_from_channels)):
                rate += channel_rates[new, channel] * body_from_channels[channel, axis]
            # Missing samples are bridged by a line between their neighbours, unless counted in.
            samples[count, SAMPLE_RATE + axis] = rate if spans_gaps else (before + rate) / 2
            samples[slot, SAMPLE_RATE + axis] = rate
            samples[count, SAMPLE_ACCELERATION + axis] = (rate - before) / apart_s
            samples[slot, SAMPLE_ACCELERATION + axis] = (rate - before) / apart_s
        if gap:
            # The most that the rate could have strayed from that line, and come back, is worth
            # an angle of acceleration × time² / 4.
            missing_s = (interval_ns - period_ns) * 1e-9
            samples[count, SAMPLE_DOUBT] = (acceleration * missing_s**2 / 4) ** 2 / missing_s
            ends_ns[count] = t_ns[new] - int(period_ns)
        samples[slot, SAMPLE_DOUBT] = 0.0
        ends_ns[slot], count = t_ns[new], slot + 1
        if period_ns > 0.0:
            period_ns += 0.05 * (min(interval_ns, 2 * period_ns) - period_ns)
        elif interval_ns > 1:
            period_ns = float(interval_ns)
    return count, period_ns
