"""Runs the smoother over a whole flight, with only one window in memory.

The first run forward finds where the gyro was noisier than its config says. Hindsight moves that
noise back to where it began, and the second keeps the filter's state at each window. The way back
then works each window out again from there.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from rtattitude.arrays import Array, in_time_order, joined
from rtattitude.ground.reconstruct.flight import Flight, Window
from rtattitude.ground.reconstruct.history import History
from rtattitude.ground.reconstruct.passes.calibration import CalibrationHistory
from rtattitude.ground.reconstruct.spool import Scratch, Spool
from rtattitude.ground.reconstruct.workers import in_parallel
from rtattitude.mekf import tuning
from rtattitude.mekf.backward import NODE, Backward, run_backward
from rtattitude.mekf.forward import (
    EXTRAS,
    NO_FIX,
    PROGRESS,
    STEP,
    Forward,
    SmootherModel,
    Trace,
    run_forward,
)
from rtattitude.mekf.preintegration import sample_after
from rtattitude.mekf.records import NEVER_NS, NO_GYRO
from rtattitude.mekf.state import GyroNoiseModel, State
from rtattitude.mekf.update import marginalise
from rtattitude.sensors.aiding import layout_of

ROUNDS = 3  # of progress, for each window
# Each scale of the process noise, the fixes that it takes to rise, and what chance alone gives it.
_SCALES = (
    ("noise_scale", tuning.NOISE_DELAY, tuning.LEAST_SMOOTHED_NOISE_SCALE),
    ("wander_scale", tuning.WANDER_DELAY, tuning.LEAST_SMOOTHED_WANDER_SCALE),
)


class _NoiseSpan(NamedTuple):
    """Noise that is to be spread over the time after the start, up to the end."""

    start_ns: int
    end_ns: int
    variances: list[float]
    is_jump: bool


class _Part(NamedTuple):
    window: Window
    rows: range
    before_ns: int  # the time of the step before its first


class Smoother:
    def __init__(
        self,
        flight: Flight,
        samples: Spool,
        terms: Array,
        calibration: CalibrationHistory,
        scratch: Scratch,
    ) -> None:
        self._flight, self._calibration, self._scratch = flight, calibration, scratch
        self._samples, self._layout = samples, layout_of(calibration.smoothed_sensors(), spare=1)
        layout = self._layout
        self._model = SmootherModel(
            terms, layout.states, layout.first_considered, layout.dynamics, flight.precise
        )

    def smooth(self, fixes: Iterable[Array], advance: Callable[[], None]) -> History:
        """`fixes` has each window's, in time order."""
        history = History(self._flight, self._samples, self._scratch)
        parts, spans = self._survey(fixes, history.steps, advance)
        if parts:
            self._assign_noise(parts, spans, history.steps)
            self._return(parts, history, *self._go_forward(parts, history.steps, advance), advance)
        return history

    def _survey(
        self, fixes: Iterable[Array], spool: Spool, advance: Callable[[], None]
    ) -> tuple[list[_Part], list[_NoiseSpan]]:
        parts, spans, recent_ns = list[_Part](), list[_NoiseSpan](), np.empty(0, np.int64)
        forward, before_ns = None, None
        for window, own in zip(self._flight.windows(), fixes, strict=True):
            advance()
            if not len(steps := in_time_order(joined([own, self._stops(window, own)]))):
                continue
            steps["time_sigma_s"] = self._flight.clocks.sigmas_s(steps["t_ns"])
            before_ns = int(steps["t_ns"][0]) if before_ns is None else before_ns
            forward = forward or self._start(before_ns)
            self._run(forward, steps, before_ns, adapts=True)
            recent_ns = np.r_[
                recent_ns[-tuning.BIAS_STEP_DELAY :], own["t_ns"][own["is_coarse"] == 0]
            ]
            for step in steps[steps["extra_rad2"] > 0]:
                place = np.searchsorted(recent_ns, step["t_ns"])
                delay = 1 if step["is_jump"] else tuning.BIAS_STEP_DELAY
                start_ns = min(recent_ns[max(place - delay, 0)], step["t_ns"] - 1)
                variances = [step[name] for name in EXTRAS]
                spans.append(_NoiseSpan(start_ns, step["t_ns"], variances, step["is_jump"]))
            parts.append(_Part(window, spool.append(steps), before_ns))
            before_ns = int(steps["t_ns"][-1])
        return parts, spans

    def _stops(self, window: Window, fixes: Array) -> Array:
        """Steps with no fix: in each second without, and where the gyro or a mount changes."""
        samples = self._samples.around(window.start_ns, window.end_ns - 1)
        t_ns, is_silent = samples["t_ns"], samples["flags"] & NO_GYRO != 0
        is_stop = np.diff(t_ns // 10**9, prepend=0) > 0
        is_stop[is_stop] = ~np.isin(t_ns[is_stop] // 10**9, fixes["t_ns"] // 10**9)
        is_stop[:-1] |= (is_silent[1:] != is_silent[:-1]) | (np.diff(samples["model"]) != 0)
        t_ns = t_ns[is_stop & (t_ns >= window.start_ns) & (t_ns < window.end_ns)]
        t_ns = np.setdiff1d(t_ns, fixes["t_ns"])
        slips = self._calibration.slips_in(window)
        stops = np.zeros(len(t_ns) + len(slips), STEP)
        stops["t_ns"][: len(t_ns)], stops["rank"] = t_ns, NO_FIX
        for stop, slip in zip(stops[len(t_ns) :], slips, strict=True):
            stop["t_ns"], stop["slipped"] = slip
        return stops

    def _assign_noise(self, parts: list[_Part], spans: list[_NoiseSpan], spool: Spool) -> None:
        spans_ns = np.array([span[:2] for span in spans], np.int64).reshape(-1, 2)
        later = {name: np.ones(delay) for name, delay, _ in _SCALES}
        for _, rows, before_ns in reversed(parts):
            steps = spool.read(rows)
            t_ns, is_fix = (
                np.r_[before_ns, steps["t_ns"]],
                (steps["rank"] != NO_FIX) & (steps["is_coarse"] == 0),
            )
            for name, delay, least in _SCALES:
                scales = np.r_[steps[name][is_fix], later[name]]
                highest = maximum_filter1d(scales, delay, origin=-(delay // 2))
                coming = np.maximum(highest[is_fix.cumsum() - is_fix], steps[name])
                later[name], steps[name] = scales[:delay], np.where(coming < least, 1.0, coming)

            steps[[*EXTRAS, "is_jump"]] = 0
            for k in np.flatnonzero((spans_ns[:, 0] < t_ns[-1]) & (spans_ns[:, 1] >= t_ns[0])):
                start_ns, end_ns, variances, is_jump = spans[k]
                first, stop = np.searchsorted(t_ns[1:], [start_ns, end_ns], "right")
                within_ns = np.diff(t_ns[first : stop + 1].clip(start_ns, end_ns))
                for name, variance in zip(EXTRAS, variances, strict=True):
                    steps[name][first:stop] += within_ns / (end_ns - start_ns) * variance
                steps["is_jump"][first:stop] |= is_jump
            spool.write(rows.start, steps)

    def _go_forward(
        self, parts: list[_Part], spool: Spool, advance: Callable[[], None]
    ) -> tuple[Spool, Forward]:
        """The filter's state before each part, and at the end."""
        forward = self._start(parts[0].before_ns)
        fields = [(name, each.dtype, each.shape) for name, each in forward._asdict().items()]
        starts = Spool(self._scratch, np.dtype(fields))
        for _, rows, before_ns in parts:
            starts.append(np.array([tuple(forward)], starts.dtype))
            self._run(forward, spool.read(rows), before_ns, adapts=False)
            advance()
        return starts, forward

    def _return(
        self,
        parts: list[_Part],
        history: History,
        starts: Spool,
        end: Forward,
        advance: Callable[[], None],
    ) -> None:
        def again(number: int) -> tuple[_Part, Array, Array, Trace]:
            start, part = starts.read(range(number, number + 1))[0], parts[number]
            forward = Forward(*(start[name].copy() for name in Forward._fields))
            steps = history.steps.read(part.rows)
            return part, steps, *self._run(forward, steps, part.before_ns, adapts=False)

        backward = Backward.start(end)
        for part, steps, samples, trace in in_parallel(again, reversed(range(len(parts)))):
            ends, smoothed = history.ends[: part.window.number + 1], backward.smoothed
            for rank, states in enumerate(self._layout.states[:-1]):
                marginalise(end.auxiliary, *smoothed[1:], states, False, ends[-1, rank:])
            ends[:-1] = ends[-1]  # for those that have no steps
            nodes = np.zeros(len(steps), NODE)
            run_backward(backward, self._model, steps, samples, trace, nodes)
            nodes["p_values"] = np.nan
            history.nodes.write(part.rows.start, nodes)
            advance()
        starts.close()

    def _start(self, t_ns: int) -> Forward:
        samples = self._samples.around(t_ns, t_ns)
        number, progress = samples["model"][sample_after(samples, t_ns)], np.zeros(1, PROGRESS)
        progress["t_ns"], progress["model"] = t_ns, number
        progress["fix_ns"] = progress["precise_ns"] = -NEVER_NS
        gyro = GyroNoiseModel(np.eye(3), self._model.terms[number : number + 1])
        return Forward(*State.initial(t_ns, self._layout, gyro).arrays, progress)

    def _run(
        self, forward: Forward, steps: Array, before_ns: int, adapts: bool
    ) -> tuple[Array, Trace]:
        samples = self._samples.around(before_ns, int(steps["t_ns"][-1]))
        trace = Trace.empty(len(steps), forward)
        run_forward(forward, self._model, steps, samples, trace, adapts)
        return samples, trace
