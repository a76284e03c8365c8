"""An actor's account of what became of its packets, by topic."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable

from rtattitude.bus.internal import ReportPacket
from rtattitude.bus.operations import Malformed

# Anyone on the bus can invent topics, so only this many bad ones get a line of their own.
_MOST_TOPICS, _LONGEST_TOPIC = 64, 100
# A stamp further than this from the computer's clock is a simulator's or a replay's.
_SAME_CLOCK_S = 60.0

log = logging.getLogger(__name__)


class Tally:
    def __init__(self) -> None:
        self._counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._malformed: dict[str, Malformed] = {}
        self._last_seq: dict[str, int] = {}
        self._latency_s: dict[str, float] = {}
        self._rejection: str | None = None
        self.lag_s: dict[str, float] = {}
        self.faults: dict[str, str] = {}
        # A live host keeps these up: when the packet in hand came, and the CPU time so far.
        self.arrived_ns, self.cpu_s = 0, 0.0

    def expect(self, topics: Iterable[str]) -> None:
        """These have their lines, whatever else comes."""
        for topic in topics:
            self._counts[topic] = Counter()

    def count(self, topic: str, event: str, times: int = 1) -> int:
        events = self._counts[self._line_for(topic)]
        events[event] += times
        return events[event]

    def count_arrival(self, topic: str, seq: int | None, t_ns: int) -> None:
        self._counts[topic]["received"] += 1
        self._latency_s[topic] = (self.arrived_ns - t_ns) * 1e-9
        if seq is not None:
            skipped = seq - self._last_seq.get(topic, seq) - 1
            self._last_seq[topic] = seq
            if 0 < skipped < 2**31:
                self.count(topic, "missed", skipped)

    def reject(self, topic: str, cause: str) -> None:
        count, line = self.count(topic, "malformed"), self._line_for(topic)
        before, self._rejection = self._malformed.get(line), cause
        self._malformed[line] = Malformed(count=count, cause=cause)
        # The 1st, 2nd, 4th, 8th and so on, and at first each new cause: a flood stays readable.
        if count.bit_count() == 1 or (count < 8 and before and before.cause != cause):
            log.warning("malformed packet %d on %r: %s", count, topic[:_LONGEST_TOPIC], cause)

    def take_rejection(self) -> str | None:
        """The cause of the latest, if there has been one since it was last asked."""
        cause, self._rejection = self._rejection, None
        return cause

    def summary(self, restarts: int, trouble: str | None) -> ReportPacket:
        """It copies as it goes, since a slow actor's worker may be counting meanwhile."""
        return ReportPacket(
            trouble=trouble,
            restarts=restarts,
            cpu_s=self.cpu_s,
            counts={topic: dict(each) for topic, each in list(self._counts.items()) if each},
            malformed=dict(self._malformed),
            faults=dict(self.faults),
            latency_s={t: s for t, s in list(self._latency_s.items()) if abs(s) < _SAME_CLOCK_S},
            lag_s=dict(self.lag_s),
        )

    def _line_for(self, topic: str) -> str:
        has_room = len(self._counts) < _MOST_TOPICS and len(topic) <= _LONGEST_TOPIC
        return topic if topic in self._counts or has_room else "other"
