"""The smoother's work on one piece of a flight, with only one window in memory.

The first run forward finds where the gyro was noisier than its config says. Hindsight moves that
noise back to where it began, and the second keeps the filter's state at each window. The way back
then works each window out again from there.

Each run over a piece begins with all that its neighbour's ended with. So the pieces join exactly,
and even the states that take all flight to learn are those of one unbroken smoother.
"""

from collections.abc import Iterable
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Ints, in_time_order, joined
from rtattitude.ground.reconstruct.flight import Flight, Window
from rtattitude.ground.reconstruct.passes.calibration import CalibrationHistory
from rtattitude.ground.reconstruct.passes.process_noise import (
    ADAPTED,
    NOISE,
    NoiseSpan,
    noise_of,
    spans_of,
)
from rtattitude.ground.reconstruct.pieces.scratch import Scratch
from rtattitude.ground.reconstruct.pieces.spool import Spool
from rtattitude.ground.reconstruct.pieces.threads import in_parallel
from rtattitude.mekf import tuning
from rtattitude.mekf.backward import NODE, Backward, run_backward
from rtattitude.mekf.forward import (
    NO_FIX,
    PROGRESS,
    STEP,
    Forward,
    SmootherModel,
    Trace,
    run_forward,
)
from rtattitude.mekf.preintegration import sample_after
from rtattitude.mekf.records import LOCAL, NEVER_NS, NO_GYRO
from rtattitude.mekf.state import GyroNoiseModel, State
from rtattitude.mekf.update import marginalise
from rtattitude.sensors.aiding import layout_of


class PieceSteps(NamedTuple):
    spool: Spool
    windows: list[range]  # the rows of each, which may be none
    span_ns: tuple[int, int] | None  # the times of the first and the last


class Surveying(NamedTuple):
    """The first run forward, between two pieces."""

    forward: Forward
    recent_ns: Ints  # of the last few precise fixes


class Returning(NamedTuple):
    """The way back, between two pieces."""

    backward: Backward
    auxiliary: Array  # the filter's, at the flight's end
    ends: Array  # a `LOCAL` for each rank, at the next window that has steps


class Smoother:
    def __init__(
        self,
        flight: Flight,
        samples: Spool,
        terms: Array,
        calibration: CalibrationHistory,
        scratch: Scratch,
    ) -> None:
        self.flight, self.samples, self._scratch = flight, samples, scratch
        self._calibration = calibration
        self._layout = layout = layout_of(calibration.smoothed_sensors(), spare=1)
        self._model = SmootherModel(
            terms, layout.states, layout.first_considered, layout.dynamics, flight.precise
        )

    def steps_of(self, piece: list[Window], fixes: Iterable[Array]) -> PieceSteps:
        """`fixes` has each window's, in time order."""
        spool, windows, times_ns = Spool(self._scratch, STEP), [], []
        for window, own in zip(piece, fixes, strict=True):
            if len(stops := self._stops(window, own)):
                own = in_time_order(joined([own, stops]))
            own["time_sigma_s"] = self.flight.clocks.sigmas_s(own["t_ns"])
            windows.append(spool.append(own))
            times_ns += [*own["t_ns"][:1].tolist(), *own["t_ns"][-1:].tolist()]
        return PieceSteps(spool, windows, (times_ns[0], times_ns[-1]) if times_ns else None)

    def survey(
        self, piece: PieceSteps, before: Surveying
    ) -> tuple[Surveying, Spool, list[NoiseSpan]]:
        """Also gives the `NOISE` that each step needed."""
        (forward, recent_ns), needed = deepcopy(before), Spool(self._scratch, NOISE)
        spans = list[NoiseSpan]()
        for rows in filter(None, piece.windows):
            self._run(forward, steps := piece.spool.read(rows), adapts=True)
            needed.append(noise := noise_of(steps))
            own_ns = noise["t_ns"][noise["is_precise"] != 0]
            recent_ns = np.r_[recent_ns[-tuning.BIAS_STEP_DELAY :], own_ns]
            spans += spans_of(noise, recent_ns)
        return Surveying(forward, recent_ns), needed, spans

    def go_forward(self, piece: PieceSteps, noise: Spool, before: Forward) -> tuple[Forward, Spool]:
        """Also gives the filter's state before each window."""
        forward = deepcopy(before)
        fields = [(name, each.dtype, each.shape) for name, each in forward._asdict().items()]
        starts = Spool(self._scratch, np.dtype(fields))
        for rows in piece.windows:
            starts.append(np.array([tuple(forward)], starts.dtype))
            if rows:
                self._run(forward, _with_noise(piece.spool, noise, rows))
        return forward, starts

    def go_back(
        self, piece: PieceSteps, noise: Spool, starts: Spool, after: Returning
    ) -> tuple[Returning, Spool, Spool]:
        """Also gives the piece's part of a history's `nodes` and `ends`."""

        def again(number: int) -> tuple[Array, Array, Trace] | None:
            if not (rows := piece.windows[number]):
                return None
            start = starts.read(range(number, number + 1))[0]
            steps = _with_noise(piece.spool, noise, rows)
            forward = Forward(*(start[name].copy() for name in Forward._fields))
            return steps, *self._run(forward, steps, is_traced=True)

        now, numbers = deepcopy(after), range(len(piece.windows))[::-1]
        nodes, ends = Spool(self._scratch, NODE), Spool(self._scratch, LOCAL)
        for number, traced in zip(numbers, in_parallel(again, numbers), strict=True):
            if traced:
                now.ends[:], smoothed = np.zeros(1, LOCAL), now.backward.smoothed
                for rank, states in enumerate(self._layout.states[:-1]):
                    marginalise(now.auxiliary, *smoothed[1:], states, False, now.ends[rank:])
                own = np.zeros(len(piece.windows[number]), NODE)
                run_backward(now.backward, self._model, *traced, own)
                own["p_values"] = np.nan
                nodes.write(piece.windows[number].start, own)
            ends.write(number * len(now.ends), now.ends)
        return now, nodes, ends

    def start(self, t_ns: int) -> Forward:
        samples = self.samples.around(t_ns, t_ns)
        number, progress = samples["model"][sample_after(samples, t_ns)], np.zeros(1, PROGRESS)
        progress["t_ns"], progress["model"] = t_ns, number
        progress["fix_ns"] = progress["precise_ns"] = -NEVER_NS
        gyro = GyroNoiseModel(np.eye(3), self._model.terms[number : number + 1])
        return Forward(*State.initial(t_ns, self._layout, gyro).arrays, progress)

    def _stops(self, window: Window, fixes: Array) -> Array:
        """Steps with no fix: in each second without, and where the gyro or a mount changes."""
        samples = self.samples.around(window.start_ns, window.end_ns - 1)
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

    def _run(
        self, forward: Forward, steps: Array, adapts: bool = False, is_traced: bool = False
    ) -> tuple[Array, Trace]:
        samples = self.samples.around(forward.progress["t_ns"].item(), int(steps["t_ns"][-1]))
        trace = Trace.empty(len(steps) if is_traced else 1, forward)
        run_forward(forward, self._model, steps, samples, trace, adapts)
        return samples, trace


def _with_noise(spool: Spool, noise: Spool, rows: range) -> Array:
    steps, own = spool.read(rows), noise.read(rows)
    for name in ADAPTED:
        steps[name] = own[name]
    return steps
