"""An autopilot's clock, from MAVLink's TIMESYNC exchanges."""

from collections import deque

import numpy as np

_KEPT, _LEAST = 120, 5
_SURE_SPAN_NS = 10 * 10**9  # over less, a fitted drift is worse than none
_STEP_NS = 250_000_000  # as at a reboot
_MOST_SLEW = 5e-4
_LONGEST_TRIP_NS = 10**9


class AutopilotClock:
    """Its offset is a line through the quickest exchanges, whose two ways are most alike."""

    def __init__(self) -> None:
        self._exchanges = deque[tuple[int, int, int]](maxlen=_KEPT)  # its time, offset and trip
        self._line: tuple[int, int, float] | None = None  # a time, the offset then, and its drift
        self._applied: tuple[int, float] | None = None  # a time, and how far the line is ahead

    @property
    def is_known(self) -> bool:
        return self._line is not None

    def add(self, sent_ns: int, theirs_ns: int, answered_ns: int) -> None:
        trip_ns, offset_ns = answered_ns - sent_ns, (sent_ns + answered_ns) // 2 - theirs_ns
        if not 0 <= trip_ns < _LONGEST_TRIP_NS:
            return
        if (
            self._exchanges
            and abs(offset_ns - self._exchanges[-1][1]) > _STEP_NS + _LONGEST_TRIP_NS
        ):
            self._exchanges.clear()
            self._line = self._applied = None
        self._exchanges.append((theirs_ns, offset_ns, trip_ns))
        if len(self._exchanges) < _LEAST:
            return
        times, offsets, trips = (np.array(self._exchanges) - [theirs_ns, offset_ns, 0]).T
        times, offsets = (each[trips <= np.quantile(trips, 0.25)] for each in (times, offsets))
        drift = np.polyfit(times, offsets, 1)[0] if np.ptp(times) > _SURE_SPAN_NS else 0.0
        line = theirs_ns, offset_ns + round(np.mean(offsets - drift * times)), float(drift)
        if self._line and self._applied:
            at_ns, behind_ns = self._applied
            behind_ns += _offset_ns(line, at_ns) - _offset_ns(self._line, at_ns)
            self._applied = (at_ns, behind_ns) if abs(behind_ns) < _STEP_NS else None
        self._line = line

    def unix_ns(self, theirs_ns: int) -> int | None:
        """Stamps are steered onto each new line, so that a gyro's steps stay even."""
        if self._line is None:
            return None
        at_ns, behind_ns = self._applied or (theirs_ns, 0.0)
        if theirs_ns < at_ns - _STEP_NS - _LONGEST_TRIP_NS:
            return None  # it has rebooted, which the next exchange will show
        most_ns = _MOST_SLEW * max(theirs_ns - at_ns, 0)
        behind_ns -= min(max(behind_ns, -most_ns), most_ns)
        self._applied = max(at_ns, theirs_ns), behind_ns
        return theirs_ns + _offset_ns(self._line, theirs_ns) - round(behind_ns)


def _offset_ns(line: tuple[int, int, float], theirs_ns: int) -> int:
    at_ns, offset_ns, drift = line
    return offset_ns + round(drift * (theirs_ns - at_ns))
