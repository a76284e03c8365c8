"""Tells a packet with a bad time stamp from a gap, a late packet, or a clock that has stepped.

`seq` is the witness. It skips over packets that were lost, and goes back for one that is late. If
it runs on while the time jumps, the clock has moved.
"""

from collections.abc import Callable, Iterator
from enum import Enum, StrEnum
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Ints
from rtattitude.mekf import tuning


class Refusal(StrEnum):
    """Why a sound packet has no effect, or no answer."""

    REPEATED = "repeated"
    TOO_LATE = "too_late"
    TOO_EARLY = "too_early"
    TOO_FAST = "too_fast"
    OVERTAKEN = "overtaken"  # it was used, but a later attitude has been published already


class Break(Enum):
    """What lies between a gyro packet and the one before."""

    NONE = "nothing, or a plain gap"
    STEP = "the time jumped, and no packet is missing"
    REBOOT = "a gap, after which seq began again"
    RESTART = "the time jumped, and nothing says what is missing"


class Readings(NamedTuple):
    seq: int | None
    t_ns: Ints
    values: Array  # a row per sample: rates as floats, or counts as integers; see `blanked`
    is_rest: bool = False  # of a packet whose time jumped in the middle
    temperature_c: float | None = None

    def split(self, place: int) -> tuple["Readings", "Readings"]:
        rest = self._replace(t_ns=self.t_ns[place:], values=self.values[place:], is_rest=True)
        return self._replace(t_ns=self.t_ns[:place], values=self.values[:place]), rest


class GyroClock:
    """Passes one unit's packets on in the order of their times. A suspect one waits for more."""

    def __init__(self, refuse: Callable[[Refusal, int], object]) -> None:
        self._refuse = refuse
        self._end_ns: int | None = None
        self._seq: int | None = None
        self._period_ns = 0.0
        self._held: list[Readings] = []

    def screen(self, packet: Readings) -> Iterator[tuple[Readings, Break]]:
        seq, t_ns, values, is_rest, _ = packet
        last_ns, end_ns = t_ns.item(-1), self._end_ns
        if end_ns is None or self._follows(end_ns, packet):
            if self._held:
                self._give_up_held()
            if end_ns is not None and t_ns.item(0) <= end_ns:
                packet = packet._replace(t_ns=t_ns[t_ns > end_ns], values=values[t_ns > end_ns])
            self._accept(packet)
            yield packet, Break.NONE
            return

        if len(t_ns) > 1 and self._follows(end_ns, packet.split(1)[0]) and last_ns > end_ns:
            for part in packet.split(int(np.diff(t_ns).argmax()) + 1):
                yield from self.screen(part)
            return
        is_new = is_rest or (seq is not None and self._seq is not None and seq > self._seq)
        is_held = self._held and last_ns == self._held[-1].t_ns.item(-1)
        if is_held or (end_ns - tuning.SILENCE < last_ns <= end_ns and not is_new):
            self._refuse(Refusal.REPEATED, 1)
        else:
            if self._held and not self._continues_held(packet):
                self._give_up_held()
            self._held.append(packet._replace(t_ns=t_ns.copy(), values=values.copy()))
            yield from self._release(end_ns)

    def _follows(self, end_ns: int, packet: Readings) -> bool:
        allowed_ns = tuning.GAP_PERIODS * len(packet.t_ns) * self._period_ns + tuning.CLOCK_JUMP
        ahead_ns = packet.t_ns.item(-1) - end_ns
        return 0 < ahead_ns <= (allowed_ns if self._period_ns else tuning.LONGEST_OUTAGE)

    def _continues_held(self, packet: Readings) -> bool:
        """Not so closely as a packet must follow the last: the link may have become a poor one."""
        apart_ns = packet.t_ns.item(0) - self._held[-1].t_ns.item(-1)
        return 0 < apart_ns <= max(tuning.OPPOSED_STEP_SPAN, 3 * self._period_ns)

    def _release(self, end_ns: int) -> Iterator[tuple[Readings, Break]]:
        """The held packets, once there are enough to believe them."""
        held, first = self._held, self._held[0]
        jump_ns = first.t_ns.item(0) - end_ns
        skipped = None if first.seq is None or self._seq is None else first.seq - self._seq - 1
        skipped = 0 if first.is_rest else skipped
        if 0 < jump_ns < tuning.LONGEST_OUTAGE:
            is_proved, kind = len(held) > 1, Break.NONE
            if skipped == 0 and jump_ns >= tuning.LEAST_STEP_AHEAD + self._period_ns:
                kind = Break.STEP
            elif skipped is not None and skipped < 0:
                kind = Break.REBOOT
        elif skipped is not None and 0 <= skipped < tuning.STEP_PACKETS:
            is_proved = len(held) >= tuning.STEP_PACKETS
            kind = Break.RESTART if skipped else Break.STEP
        else:
            span_ns = held[-1].t_ns.item(-1) - first.t_ns.item(-1)
            is_proved = len(held) >= tuning.STEP_PACKETS and span_ns >= tuning.STEP_SPAN
            is_proved, kind = is_proved or len(held) == tuning.MOST_HELD_PACKETS, Break.RESTART
        if is_proved:
            self._held, self._end_ns = [], None
            for packet in held:
                self._accept(packet)
                yield packet, kind if packet is first else Break.NONE

    def _accept(self, packet: Readings) -> None:
        last_ns = packet.t_ns.item(-1)
        if self._end_ns is not None:
            period_ns = (last_ns - self._end_ns) / len(packet.t_ns)
            self._period_ns = min(period_ns, 2 * self._period_ns or period_ns)
        self._end_ns, self._seq = last_ns, packet.seq

    def _give_up_held(self) -> None:
        is_ahead = self._held[0].t_ns.item(-1) > (self._end_ns or 0)
        self._refuse(Refusal.TOO_EARLY if is_ahead else Refusal.TOO_LATE, len(self._held))
        self._held = []
