"""The recent past of the gyro, over which any state can be propagated."""

import numpy as np

from rtattitude.arrays import EMPTY, Array, Floats, Ints, joined
from rtattitude.compiled import inner_kernel
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import TIME_OFFSET
from rtattitude.mekf.preintegration import sample_after
from rtattitude.mekf.propagation import extrapolate, propagate
from rtattitude.mekf.records import NEVER_NS, SAMPLE
from rtattitude.mekf.state import GyroNoiseModel, State
from rtattitude.sensors.fix import Fix
from rtattitude.sensors.time_offset import time_fix


class GyroBuffer:
    def __init__(
        self, model: GyroNoiseModel, acceleration_rad_s2: float, stride_ns: int = 0
    ) -> None:
        """The covariance is propagated over each sample, or over `stride_ns` of them at once."""
        self.model, self._acceleration, self._stride_ns = model, acceleration_rad_s2, stride_ns
        self._models = [(-NEVER_NS, model)]  # each with the time from which it holds
        self._samples, self._count = _unused(1024), 1
        self._samples["t_ns"][0] = self._start_ns = self.end_ns = -NEVER_NS
        self._period_ns = 0.0
        self.wanted_ns = 0  # the latest time at which the last fix to be timed needs the gyro
        self._outages: list[tuple[int, int]] = []  # each is one sample long, and has no data

    @property
    def period_ns(self) -> int:
        return round(self._period_ns)

    def switch(self, model: GyroNoiseModel) -> None:
        """For the samples from now on."""
        if model is not self.model:
            self.model = model
            self._models.append((self.end_ns, model))

    def model_at(self, t_ns: int) -> GyroNoiseModel:
        earlier = (model for start_ns, model in reversed(self._models) if start_ns < t_ns)
        return next(earlier, self._models[0][1])

    def extend(
        self,
        t_ns: Ints,
        channel_rates: Floats,
        spans_gaps: bool = False,
        extras_rad2_s: Floats = EMPTY,
        warming_c_s: Floats = EMPTY,
    ) -> None:
        """Add samples. Their times rise, and the first is after `end_ns`. See `Batch`."""
        if (needed := self._count + 2 * len(t_ns) + 2) > len(self._samples):
            self._samples = joined([self._samples, _unused(needed)])
        if t_ns.item(0) - self.end_ns > max(tuning.SILENCE, 3 * self._period_ns):
            self._resume(t_ns, channel_rates)
        self._count, self._period_ns = _append(
            self._samples,
            self._count,
            self._period_ns,
            t_ns,
            channel_rates,
            extras_rad2_s,
            warming_c_s,
            self.model.body_from_channels,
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

    def time_fix(self, state: State, fix: Fix) -> None:
        """Give `state`, which is at the fix's time, the motion round its exposure."""
        gyro = state.gyro.terms, *self.around(state.t_ns)
        shared = state.status(fix.rank).shared
        offset, jitter_s2 = (
            state.layout.states.item(fix.rank, TIME_OFFSET),
            fix.stamp_s2 + (shared.jitter_s2 if shared else 0.0),
        )
        fix_ns = state.t_ns, fix.moved_ns, *fix.shutter
        self.wanted_ns = time_fix(*state.arrays, *gyro, fix_ns, offset, jitter_s2)

    def around(self, t_ns: int) -> tuple[Array, tuple[int, int]]:
        """The samples, and the span about that time in which they have no break."""
        start_ns, end_ns = self._start_ns, self.end_ns
        for lost_ns, back_ns in self._outages:
            if back_ns < t_ns:
                start_ns = max(start_ns, back_ns)
            else:
                end_ns = min(end_ns, lost_ns)
        return self._samples, (start_ns, end_ns) if start_ns <= t_ns <= end_ns else (t_ns, t_ns)

    def covers(self, t_ns: int) -> bool:
        """Whether there are samples all the way from then to the newest."""
        return t_ns >= (self._outages[-1][1] if self._outages else self._start_ns) > -NEVER_NS

    def forget_before(self, t_ns: int) -> None:
        """But for what a fix of that time might reach back to."""
        first = self._last_by(t_ns - tuning.MOST_TIME_OFFSET - tuning.LONGEST_HALF_EXPOSURE)
        _drop_first(self._samples, first, self._count)
        self._count, self._start_ns = self._count - first, self._samples["t_ns"].item(0)
        self._outages = [outage for outage in self._outages if outage[1] > self._start_ns]
        while len(self._models) > 1 and self._models[1][0] < self._start_ns:
            del self._models[0]

    def boundary_before(self, t_ns: int) -> int:
        """The last sample's end at or before `t_ns`."""
        return self._samples["t_ns"].item(self._last_by(t_ns))

    def _follow_gyro(self, state: State, t_ns: int) -> None:
        if state.gyro is not self.model:
            for start_ns, model in self._models:
                if state.t_ns <= start_ns < t_ns:
                    self._propagate(state, start_ns)
                    state.enter(model)
            # It may have been extrapolated past a change before the gyro's samples came.
            if state.t_ns < t_ns and state.gyro is not (model := self.model_at(t_ns)):
                state.enter(model)
        self._propagate(state, t_ns)

    def _propagate(self, state: State, t_ns: int) -> None:
        if state.t_ns < t_ns:
            propagate(
                state.auxiliary,
                state.mean,
                state.covariance,
                state.layout.dynamics,
                state.gyro.terms,
                self._samples,
                state.t_ns,
                t_ns,
                self._stride_ns,
            )
            state.t_ns = t_ns

    def _extrapolate(self, state: State, t_ns: int) -> None:
        noise, step_s = (state.layout.dynamics, state.gyro.terms), (t_ns - state.t_ns) * 1e-9
        extrapolate(*state.arrays, *noise, step_s, self._acceleration)
        state.t_ns = t_ns

    def _last_by(self, t_ns: int) -> int:
        return max(sample_after(self._samples, t_ns) - 1, 0)

    def _resume(self, t_ns: Ints, channel_rates: Floats) -> None:
        """Close an outage where the first new sample begins."""
        period_ns = t_ns.item(1) - t_ns.item(0) if len(t_ns) > 1 else int(self._period_ns)
        start_ns, outage = t_ns.item(0) - min(max(period_ns, 1), tuning.SILENCE // 2), self._count
        self._outages.append((self.end_ns, start_ns))
        self._samples["t_ns"][outage] = self.end_ns = start_ns
        self._samples["rate"][outage] = channel_rates[0] @ self.model.body_from_channels
        self._count += 1


def _unused(count: int) -> Array:
    """They end later than any real one, so that a search needs no count."""
    samples = np.zeros(count, SAMPLE)
    samples["t_ns"] = NEVER_NS
    return samples


@inner_kernel
def _drop_first(samples: Array, first: int, count: int) -> None:
    """The last is always an unused one."""
    for k in range(count):
        samples[k] = samples[k + first if k + first < count else -1]


@inner_kernel
def _append(
    samples: Array,
    count: int,
    period_ns: float,
    t_ns: Ints,
    channel_rates: Floats,
    extras_rad2_s: Floats,
    warming_c_s: Floats,
    body_from_channels: Floats,
    acceleration: float,
    spans_gaps: bool,
) -> tuple[int, float]:
    """Returns the new count and the running estimate of the period, zero until there is one."""
    for new in range(len(t_ns)):
        interval_ns = t_ns[new] - samples[count - 1]["t_ns"]
        is_gap = period_ns > 0.0 and interval_ns > tuning.GAP_PERIODS * period_ns
        # Between the middles of this sample and the one before.
        apart_s = max(interval_ns, period_ns) * 1e-9
        filler, sample = samples[count], samples[count + is_gap]
        for axis in range(3):
            rate, before = 0.0, samples[count - 1]["rate"][axis]
            for channel in range(len(body_from_channels)):
                rate += channel_rates[new, channel] * body_from_channels[channel, axis]
            # Missing samples are bridged by a line between their neighbours, unless counted in.
            filler["rate"][axis] = rate if spans_gaps else (before + rate) / 2
            sample["rate"][axis] = rate
            filler["acceleration"][axis] = sample["acceleration"][axis] = (rate - before) / apart_s
        filler["warming_c_s"] = sample["warming_c_s"] = (
            warming_c_s[new] if len(warming_c_s) else 0.0
        )
        sample["extra_rad2_s"] = extras_rad2_s[new] if len(extras_rad2_s) else 0.0
        if is_gap:
            # The most that the rate could have strayed from that line, and come back, is worth
            # an angle of acceleration × time² / 4.
            missing_s = (interval_ns - period_ns) * 1e-9
            filler["extra_rad2_s"] = (acceleration * missing_s**2 / 4) ** 2 / missing_s
            filler["t_ns"] = t_ns[new] - int(period_ns)
        sample["t_ns"], count = t_ns[new], count + is_gap + 1
        if period_ns > 0.0:
            period_ns += tuning.PERIOD_WEIGHT * (min(interval_ns, 2 * period_ns) - period_ns)
        elif interval_ns > 1:
            period_ns = float(interval_ns)
    return count, period_ns
