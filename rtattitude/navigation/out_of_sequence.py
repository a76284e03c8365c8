"""Applies fixes in the order of their times, whatever the order in which they come.

The state after each recent fix is kept. A late fix is slotted in where it belongs and all later
ones are applied again, so the result is the same, bit for bit, as if it had come on time. One
that comes before the gyro has told of the motion round it is used at once, and again when it has.
"""

import bisect
from dataclasses import dataclass
from typing import NamedTuple

from rtattitude.mekf.state import State
from rtattitude.navigation.fusion import Fusion
from rtattitude.navigation.gyro_buffer import GyroBuffer
from rtattitude.navigation.outcome import Outcome, Verdict
from rtattitude.sensors.fix import Fix


class Applied(NamedTuple):
    fix: Fix
    outcome: Outcome
    earlier: Verdict | None  # if it has been applied before


@dataclass(slots=True)
class _Slot:
    fix: Fix
    outcome: Outcome | None = None


def _order(entry: _Slot) -> tuple[int, int]:
    return entry.fix.t_ns, entry.fix.rank


class FixHistory:
    def __init__(self, buffer: GyroBuffer, fusion: Fusion, start: State | None = None) -> None:
        self._buffer, self._fusion = buffer, fusion
        self._anchor = start  # the state before the first entry
        self._entries: list[_Slot] = []
        self._settled = 0  # this many entries have an outcome that still holds
        self.horizon_ns = start.t_ns if start else -(2**63)  # a fix must be later than this
        self.head = start.copy() if start else None
        # The first fix that came before the gyro was well past it, and when the gyro will be.
        self._early: tuple[int, int] | None = None

    @property
    def waiting(self) -> int:
        return len(self._entries) - self._settled

    def insert(self, fix: Fix) -> bool:
        """False if this sensor already has as good a fix at this time. A better one replaces it."""
        entry = _Slot(fix)
        place = bisect.bisect_left(self._entries, _order(entry), key=_order)
        if place < len(self._entries) and _order(self._entries[place]) == _order(entry):
            if not fix.supersedes(self._entries[place].fix):
                return False
            self._entries[place].fix = fix
        else:
            self._entries.insert(place, entry)
        self._settled = min(self._settled, place)
        return True

    def count_near(self, t_ns: int, within_ns: int) -> int:
        return self._place_of(t_ns + within_ns) - self._place_of(t_ns - within_ns)

    def unsettle_from(self, t_ns: int) -> None:
        self._settled = min(self._settled, self._place_of(t_ns))

    def run_to(self, t_ns: int) -> list[Applied]:
        """Apply every fix up to `t_ns`, and bring `head` there unless it is already beyond."""
        applied = []
        if self._early and self._early[1] <= self._buffer.end_ns:
            self.unsettle_from(self._early[0])
            self._early = None
        while self._settled < len(self._entries):
            entry = self._entries[self._settled]
            if entry.fix.t_ns > t_ns and entry.outcome is None:
                break
            earlier = entry.outcome.verdict if entry.outcome else None
            entry.outcome = self._apply(entry.fix)
            self._settled += 1
            applied.append(Applied(entry.fix, entry.outcome, earlier))
        if applied:
            self.head = self._latest_state()
        if self.head is not None and self.head.t_ns < t_ns:
            self._buffer.advance(self.head, t_ns)
        return applied

    def forget_before(self, t_ns: int) -> None:
        """Call after `run_to` a later time."""
        self.horizon_ns = t_ns
        past = self._place_of(t_ns + 1)
        if past and (outcome := self._entries[past - 1].outcome):
            self._anchor = outcome.state
        del self._entries[:past]
        self._settled -= past
        # To a sample's end, so that the arithmetic is that of an unbroken run.
        start_ns = self._buffer.boundary_before(t_ns)
        if self._anchor is not None and self._anchor.t_ns < start_ns:
            self._buffer.advance(self._anchor, start_ns)
        self._buffer.forget_before(start_ns)

    def _place_of(self, t_ns: int) -> int:
        return bisect.bisect_left(self._entries, t_ns, key=lambda entry: entry.fix.t_ns)

    def _apply(self, fix: Fix) -> Outcome:
        buffer = self._buffer
        outcome = self._fusion.apply(self._latest_state(), fix, buffer)
        is_early = fix.t_ns <= buffer.end_ns < buffer.wanted_ns and not fix.sensor.is_coarse
        if is_early and not self._early:
            self._early = fix.t_ns, buffer.wanted_ns
        return outcome

    def _latest_state(self) -> State | None:
        outcome = self._entries[self._settled - 1].outcome if self._settled else None
        state = outcome.state if outcome else self._anchor
        return None if state is None else state.copy()
