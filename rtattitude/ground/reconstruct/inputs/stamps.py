"""Judges the jumps in one sensor's time stamps, once it is known what came after each.

A packet's *order* is its place in the log. It tells apart two packets of the same stamp.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Ints
from rtattitude.mekf import tuning

_LEAST_STEP_AHEAD_NS, _YEAR_NS = 900_000_000, 365 * 86_400 * 10**9


class _ClockJump(NamedTuple):
    order: int
    packet: int  # how many of this sensor's came before
    before_ns: int
    after_ns: int
    seqs: int | None  # how far seq moved
    period_ns: float  # of its packets

    @property
    def by_ns(self) -> int:
        return self.after_ns - self.before_ns

    @property
    def misses_nothing(self) -> bool:
        return self.seqs is not None and 0 < self.seqs <= tuning.STEP_PACKETS


@dataclass
class StampFaults:
    strays: list[range] = field(default_factory=list)  # the orders of packets to ignore
    steps_back: list[int] = field(default_factory=list)  # the order of the first after each
    # The times of the first samples after these.
    steps_ahead_ns: list[int] = field(default_factory=list)
    reboots_ns: list[int] = field(default_factory=list)


class Stamps:
    def __init__(self, is_steady: bool) -> None:
        """A sensor that is not steady, as a gyro is, may pause as it likes."""
        self._is_steady, self._jumps = is_steady, list[_ClockJump]()
        self._last: tuple[int, int] | None = None  # a time and a seq
        self.packets, self._period_ns = 0, 0.0

    def watch(self, orders: Ints, first_ns: Ints, last_ns: Ints, seqs: Ints) -> None:
        """Of each packet, in the log's order. A seq of -1 is none."""
        if not len(orders):
            return
        last = self._last or (first_ns[0], -1)
        before_ns, seqs_before = np.r_[last[0], last_ns[:-1]], np.r_[last[1], seqs[:-1]]
        if len(orders) > tuning.STEP_PACKETS or (not self._period_ns and self._last):
            self._period_ns = float(np.median(np.abs(last_ns - before_ns)))
        least_ns, by_ns = max(tuning.CLOCK_JUMP, 2.5 * self._period_ns), first_ns - before_ns
        is_jump = np.abs(by_ns) > least_ns
        if not self._is_steady:
            follows_fall = np.convolve(by_ns < -least_ns, np.ones(50))[: len(by_ns)] > 0
            is_jump &= follows_fall | (by_ns > tuning.LONGEST_OUTAGE) | (np.arange(len(by_ns)) == 0)
        for k in np.flatnonzero(is_jump).tolist():
            moved = int(seqs[k] - seqs_before[k]) if min(seqs[k], seqs_before[k]) >= 0 else None
            times_ns = int(before_ns[k]), int(first_ns[k])
            self._jumps.append(
                _ClockJump(int(orders[k]), self.packets + k, *times_ns, moved, self._period_ns)
            )
        self._last, self.packets = (last_ns[-1], seqs[-1]), self.packets + len(orders)

    def start_afresh(self) -> None:
        """The next packet is of another recording, and need not follow the last."""
        self._last = None

    def verdicts(self) -> StampFaults:
        verdicts, jumps, k = StampFaults(), self._jumps, 0
        while k < len(jumps):
            jump, after, third = (jumps[k + j] if k + j < len(jumps) else None for j in range(3))
            assert jump
            if after and _is_stray(jump, after, third):
                verdicts.strays.append(range(jump.order, after.order))
                k += 1
            elif jump.by_ns < -tuning.LONGEST_OUTAGE and jump.packet <= tuning.STEP_PACKETS:
                verdicts.strays.append(range(jump.order))
            elif jump.by_ns > _YEAR_NS and self.packets - jump.packet <= tuning.STEP_PACKETS:
                verdicts.strays.append(range(jump.order, 2**62))
            elif after and _is_late(jump, after):
                k += 1
            elif jump.by_ns > 0:
                if jump.seqs is not None and jump.seqs < 0:
                    verdicts.reboots_ns.append(jump.after_ns)
                elif jump.seqs == 1 and jump.by_ns > _LEAST_STEP_AHEAD_NS:
                    verdicts.steps_ahead_ns.append(jump.after_ns)
            elif not _is_sent_again(jump):
                verdicts.steps_back.append(jump.order)
            k += 1
        return verdicts


def _is_stray(out: _ClockJump, back: _ClockJump, third: _ClockJump | None) -> bool:
    """A packet or two with a bad stamp. One from the near past may only be late, if seq agrees."""
    is_brief = back.packet - out.packet <= tuning.STEP_PACKETS
    returns = abs(back.after_ns - out.before_ns) < abs(out.by_ns) / 2
    if out.by_ns > 0:
        return (
            is_brief
            and returns
            and not (third and _is_late(back, third) and not out.misses_nothing)
        )
    return is_brief and returns and (out.misses_nothing or out.by_ns < -tuning.LONGEST_OUTAGE)


def _is_late(out: _ClockJump, back: _ClockJump) -> bool:
    """Some old packets, and then the stream is where it was."""
    return (
        not out.misses_nothing and out.by_ns < 0 and back.before_ns <= out.before_ns < back.after_ns
    )


def _is_sent_again(fall: _ClockJump) -> bool:
    """seq has gone back just as far as the time."""
    if fall.seqs is None or fall.seqs > 0:
        return False
    return abs((fall.seqs - 1) * fall.period_ns - fall.by_ns) < 2 * fall.period_ns - fall.by_ns / 4
