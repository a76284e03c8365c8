"""Cuts a coarse sensor's readings into windows, each of which is one fix."""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, joined, taken
from rtattitude.mekf import tuning

READING = np.dtype(
    [
        ("t_ns", "i8"),
        ("values", "f8", 3),
        ("sigma_rad", "f8"),  # zero if none is stated
        ("angle_rad", "f8"),  # of the joint that the sensor is on
    ]
)


class Cut(NamedTuple):
    readings: Array
    interval_s: float  # since the end of the window before

    @property
    def t_ns(self) -> int:
        return self.readings["t_ns"].item(-1)


class Windower:
    """A window ends with the first reading past a whole multiple of its length.

    So a slow sensor's reading waits for nothing, and the windows don't depend on the packets.
    """

    def __init__(self) -> None:
        self._open = np.empty(0, READING)
        self.last_ns: int | None = None
        self._closed_ns, self._has_jumped = 0, False

    def closes(self, t_ns: int) -> bool:
        """Whether a reading at this time might end a window."""
        last_ns = self.last_ns
        return last_ns is None or t_ns // tuning.COARSE_WINDOW != last_ns // tuning.COARSE_WINDOW

    def add(self, readings: Array) -> list[Cut]:
        """Their times rise, but for a clock that steps or a stamp that strays."""
        if not len(readings):
            return []
        t_ns = readings["t_ns"]
        before_ns = np.empty_like(t_ns)
        before_ns[0], before_ns[1:] = self.last_ns or 0, t_ns[:-1]
        is_end = t_ns // tuning.COARSE_WINDOW != before_ns // tuning.COARSE_WINDOW
        cuts, start = [], 0
        for end in np.flatnonzero(is_end).tolist():
            end_ns, step_ns = t_ns.item(end), t_ns.item(end) - before_ns.item(end)
            has_jumped = not 0 < step_ns <= tuning.COARSE_GAP
            if not has_jumped:
                own = joined([self._open, readings[start : end + 1]])
                if step_ns > tuning.COARSE_WINDOW:  # what is left from before a pause is stale
                    own = taken(own, own["t_ns"] == end_ns)
                cuts.append(Cut(own, (end_ns - self._closed_ns) * 1e-9))
            elif self._has_jumped:  # it is that slow
                cuts.append(Cut(readings[end : end + 1].copy(), tuning.COARSE_GAP * 1e-9))
            self._open, self._closed_ns, self._has_jumped = self._open[:0], end_ns, has_jumped
            start = end + 1
        self._open, self.last_ns = joined([self._open, readings[start:]]), t_ns.item(-1)
        return cuts
