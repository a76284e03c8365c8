"""A history's intervals: of one mode and configuration, of good time, and of steady aim."""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Ints
from rtattitude.formats.histories.columns import Q, Rows
from rtattitude.geometry.vector import ARCSEC
from rtattitude.ground.reconstruct.outputs.rows import Finished
from rtattitude.ground.reconstruct.outputs.stability import Stability
from rtattitude.ground.reconstruct.records import Flag
from rtattitude.mekf import tuning
from rtattitude.mekf.records import NEVER_NS

_NOT_GOOD = Flag.UNCERTAIN | Flag.JUMP | Flag.DISPUTED | Flag.GYRO_INCONSISTENT
_MODES = ("tracking", "coasting", "stars_only", "coarse")
# A sensor is part of the configuration while it has a fix this near.
_IN_USE_NS = 60 * 10**9


class Interval(NamedTuple):
    kind: str  # "aspect", "good" or "stable"
    start_ns: int
    stop_ns: int
    mode: str = ""
    gyro: str = ""
    sensors: str = ""
    jitter_arcsec: float | None = None


class Intervals:
    def __init__(self, stable_arcsec: float, stable_s: float) -> None:
        self._stability = Stability(stable_arcsec * ARCSEC, round(stable_s * 1e9))
        self._aspect: list[Interval] = []
        self.good: list[Interval] = []
        self._flight: Finished | None = None
        self._last_ns, self._was_good = 0, False

    def add(self, rows: Rows, flight: Finished) -> None:
        t_ns, flags = rows["t_ns"], rows["flags"]
        steps_ns = np.diff(t_ns, prepend=self._last_ns if flight is self._flight else -NEVER_NS)
        is_break = steps_ns > tuning.SILENCE
        is_pause = np.where(flags & Flag.NO_GYRO, steps_ns > _IN_USE_NS, is_break)
        self._flight, self._last_ns = flight, t_ns[-1]
        modes = np.where(flags & Flag.NO_GYRO, 2, flags & Flag.COASTING != 0)
        modes[flags & Flag.COARSE != 0] = 3
        self._add_aspect(t_ns, is_pause, np.array([modes, *_configuration(flight, t_ns)]), flight)

        is_good = flags & _NOT_GOOD == 0
        for start, stop in _runs(is_break, is_good[None]):
            if is_good[start]:
                goes_on = self._was_good and not is_break[start]
                first_ns = self.good.pop().start_ns if goes_on else int(t_ns[start])
                self.good.append(Interval("good", first_ns, int(t_ns[stop - 1])))
            self._was_good = is_good[start]
            if is_break[start]:
                self._stability.end()
            q = np.column_stack([rows[name][start:stop] for name in Q])
            self._stability.add(t_ns[start:stop], q, is_good[start:stop])

    def finish(self) -> list[Interval]:
        self._stability.end()
        holds = self._stability.holds
        return [
            *self._aspect,
            *self.good,
            *(Interval("stable", *each[:2], jitter_arcsec=each[2]) for each in holds),
        ]

    def _add_aspect(self, t_ns: Ints, is_break: Array, states: Ints, flight: Finished) -> None:
        topics = [stream.topic for stream in flight.history.flight.aiding]
        for start, stop in _runs(is_break, states):
            mode, noise_model, *in_use = states[:, start].tolist()
            sensors = " ".join(
                topic for topic, is_used in zip(topics, in_use, strict=True) if is_used
            )
            setup = _MODES[mode], "" if mode == 2 else flight.setups[noise_model], sensors
            goes_on = not is_break[start] and self._aspect[-1][3:6] == setup
            first_ns = self._aspect.pop().start_ns if goes_on else int(t_ns[start])
            self._aspect.append(Interval("aspect", first_ns, int(t_ns[stop - 1]), *setup))


def _configuration(flight: Finished, t_ns: Ints) -> list[Array]:
    """For each row: the gyro's noise model, and whether each sensor is in use."""
    history = flight.history
    samples = history.samples.around(int(t_ns[0]), int(t_ns[-1]))
    nodes = history.nodes.between(int(t_ns[0]) - _IN_USE_NS, int(t_ns[-1]) + _IN_USE_NS)
    columns = [samples["model"][np.searchsorted(np.ascontiguousarray(samples["t_ns"]), t_ns)]]
    for rank in range(len(history.flight.aiding)):
        fixes_ns = nodes["t_ns"][nodes["rank"] == rank]
        columns.append(
            np.searchsorted(fixes_ns, t_ns + _IN_USE_NS)
            > np.searchsorted(fixes_ns, t_ns - _IN_USE_NS)
        )
    return columns


def _runs(is_break: Array, states: Array) -> list[tuple[int, int]]:
    """`states` has a column for each row."""
    is_start = is_break[1:] | (states[:, 1:] != states[:, :-1]).any(axis=0)
    starts = [0, *(np.flatnonzero(is_start) + 1).tolist()]
    return list(zip(starts, [*starts[1:], len(is_break)], strict=True))
