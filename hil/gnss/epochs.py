"""Gathers the NMEA sentences of one instant into one fix."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from datetime import time as TimeOfDay
from typing import Any

from ..driver import GnssFix

_DAY_NS = 86_400 * 10**9
_KNOT_M_S = 1_852 / 3_600
# Of GGA: autonomous, differential, PPS, and RTK fixed and float. The rest are none, or guesses.
_REAL_QUALITIES = (1, 2, 3, 4, 5)
_TWO_D = 2
_LEAST_SATELLITES = 4  # with fewer, the height is assumed
# A receiver that has sent this many fixes and no date never will. The computer's may then serve.
_DATELESS_FIXES, _SAME_DAY_NS = 5, 600 * 10**9


@dataclass
class _Epoch:
    of_day_ns: int
    place: tuple[float, float, float] | None = None
    day: date | None = None
    velocity: tuple[float, float, float] | None = None
    is_void: bool = False
    has_rmc: bool = False
    has_gsa: bool = False
    is_done: bool = False


class Epochs:
    def __init__(self) -> None:
        self._epoch: _Epoch | None = None
        self._last_ns: int | None = None  # of the last fix, whose date carries on
        self._dateless = 0
        self._sends_gsa = False
        self.problem: str | None = None

    @property
    def current_ns(self) -> int | None:
        """The time of the sentences that are coming now, once a date is known."""
        if self._epoch is None or self._last_ns is None:
            return None
        return _nearest(self._epoch.of_day_ns, self._last_ns)

    def take(self, sentence: Any) -> list[GnssFix]:
        """A GGA, GNS, GSA, RMC or ZDA from pynmeagps."""
        if sentence.msgID == "GSA":
            return self._take_gsa(sentence)
        at = getattr(sentence, "time", None)
        if not isinstance(at, TimeOfDay):
            self.problem = "it has no fix"
            return []
        of_day_ns = ((at.hour * 60 + at.minute) * 60 + at.second) * 10**9 + at.microsecond * 1000
        fixes = []
        if self._epoch is None or self._epoch.of_day_ns != of_day_ns:
            self._sends_gsa = self._epoch.has_gsa if self._epoch else self._sends_gsa
            fixes, self._epoch = self.flush(), _Epoch(of_day_ns)
        epoch = self._epoch
        if sentence.msgID == "RMC":
            epoch.has_rmc, epoch.velocity = True, _velocity(sentence)
            epoch.is_void |= sentence.status != "A" or getattr(sentence, "posMode", "") in (
                "N",
                "E",
            )
            epoch.day = sentence.date if isinstance(sentence.date, date) else epoch.day
        elif sentence.msgID == "ZDA":
            with suppress(TypeError, ValueError):
                epoch.day = date(sentence.year, sentence.month, sentence.day)
        else:
            epoch.place = epoch.place or _place(sentence)
            epoch.is_void |= epoch.place is None and sentence.msgID == "GGA"
        return fixes + self._if_whole(epoch)

    def _take_gsa(self, sentence: Any) -> list[GnssFix]:
        """It alone says whether the height was measured. It has no time, and follows the GGA."""
        if (epoch := self._epoch) is None:
            self._sends_gsa = True
            return []
        epoch.is_void |= not epoch.has_gsa and sentence.navMode == _TWO_D
        epoch.has_gsa = True
        return self._if_whole(epoch)

    def _if_whole(self, epoch: _Epoch) -> list[GnssFix]:
        is_whole = epoch.place and epoch.has_rmc and (epoch.has_gsa or not self._sends_gsa)
        return self.flush() if is_whole else []

    def flush(self) -> list[GnssFix]:
        """Take it that no more of this instant's sentences will come."""
        epoch = self._epoch
        if epoch is None or epoch.is_done:
            return []
        if epoch.is_void:
            self.problem, self._last_ns = "it has no fix", None
            return []
        if epoch.place is None:
            self.problem = "it sends no height. Turn on its GGA sentence."
            return []
        epoch.is_done, t_ns = True, self._time_of(epoch)
        if t_ns is None:
            self.problem = "it sends no date. Turn on its RMC or ZDA sentence."
            return []
        self.problem, self._last_ns = None, t_ns
        return [GnssFix(t_ns, *epoch.place, epoch.velocity)]

    def _time_of(self, epoch: _Epoch) -> int | None:
        if epoch.day:
            self._dateless = 0
            return (epoch.day - date(1970, 1, 1)).days * _DAY_NS + epoch.of_day_ns
        self._dateless += 1
        near_ns = time.time_ns() if self._last_ns is None else self._last_ns
        t_ns = _nearest(epoch.of_day_ns, near_ns)
        is_safe = self._dateless >= _DATELESS_FIXES and abs(t_ns - near_ns) < _SAME_DAY_NS
        return t_ns if self._last_ns is not None or is_safe else None


def _nearest(of_day_ns: int, near_ns: int) -> int:
    return of_day_ns + round((near_ns - of_day_ns) / _DAY_NS) * _DAY_NS


def _place(sentence: Any) -> tuple[float, float, float] | None:
    # pynmeagps gives an empty field as "".
    lat, lon, above_sea, satellites = sentence.lat, sentence.lon, sentence.alt, sentence.numSV
    if sentence.msgID == "GGA":
        is_real = sentence.quality in _REAL_QUALITIES
    else:
        is_real = bool({*sentence.posMode} & {*"ADPRF"})
    is_whole = all(isinstance(each, int | float) for each in (lat, lon, above_sea))
    if not (is_real and is_whole) or (satellites != "" and satellites < _LEAST_SATELLITES):
        return None
    return lat, lon, above_sea + (sentence.sep or 0.0)


def _velocity(rmc: Any) -> tuple[float, float, float] | None:
    """NMEA has no vertical speed."""
    if not all(isinstance(each, int | float) for each in (rmc.spd, rmc.cog)):
        return None
    speed, course = rmc.spd * _KNOT_M_S, math.radians(rmc.cog)
    return speed * math.cos(course), speed * math.sin(course), 0.0
