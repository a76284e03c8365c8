"""A minute of the actors' counts, from which rates and ages follow."""

from collections import Counter, deque
from collections.abc import Iterable, Mapping

Counts = Mapping[str, Mapping[str, int]]  # by topic, then by what became of the packet

_KEPT_S = 60.0


class CountHistory:
    def __init__(self) -> None:
        self._snapshots: deque[tuple[float, Counts]] = deque()
        self._heard_s: dict[str, float] = {}
        self._intervals_s: dict[str, float] = {}

    def add(self, now_s: float, counts: Counts) -> None:
        before = self._snapshots[-1][1] if self._snapshots else {}
        for topic, events in counts.items():
            if events.get("received", 0) != before.get(topic, {}).get("received", 0):
                if topic in self._heard_s:
                    interval_s = now_s - self._heard_s[topic]
                    # One long silence must not excuse the next.
                    usual_s = self._intervals_s.get(topic, interval_s)
                    self._intervals_s[topic] = min(interval_s, 2 * usual_s)
                self._heard_s[topic] = now_s
        self._snapshots.append((now_s, counts))
        while now_s - self._snapshots[0][0] > _KEPT_S:
            self._snapshots.popleft()

    def heard_s(self, topic: str) -> float | None:
        return self._heard_s.get(topic)

    def interval_s(self, topic: str) -> float | None:
        """Between its packets, but no less than between snapshots."""
        return self._intervals_s.get(topic)

    def recent(self, topics: Iterable[str], span_s: float) -> tuple[Counter[str], float]:
        """What became of these topics' packets over about this long, and how long it really was."""
        now_s, now = self._snapshots[-1]
        then_s, then = next(each for each in self._snapshots if now_s - each[0] <= span_s)
        events: Counter[str] = Counter()
        for topic in topics:
            events += Counter(now.get(topic, {})) - Counter(then.get(topic, {}))
        return events, now_s - then_s
