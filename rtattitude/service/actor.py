"""What all actors share. An actor turns messages into messages: it has no clock and no socket."""

import logging
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

from rtattitude.bus.packets import Malformed, Message, StatusPacket
from rtattitude.errors import InputError

# Anyone on the bus can invent topics, so only this many get a line of their own.
_MOST_TOPICS = 64

Sensor = TypeVar("Sensor")

log = logging.getLogger(__name__)


class Actor(ABC):
    name: str
    topics: Sequence[str]
    is_slow = False  # it may fall behind, so it works from a queue

    def __init__(self) -> None:
        self._counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._malformed: dict[str, Malformed] = {}
        self._last_seq: dict[str, int] = {}

    @abstractmethod
    def react(self, kind: str, sensor: str, payload: bytes) -> Iterator[Message]:
        """Raises InputError, before it has changed anything, if the packet is malformed."""

    def handle(self, message: Message) -> Iterator[Message]:
        kind, _, sensor = message.topic.partition("/")
        try:
            yield from self.react(kind, sensor, message.payload)
        except InputError as error:
            self._reject(message.topic, str(error))
        except Exception:
            # A flight is better served by the next packet than by a dead actor.
            if self.count(message.topic, "failed").bit_count() == 1:
                log.exception("%s failed on a packet from %r", self.name, message.topic)

    def tick(self) -> Iterator[Message]:
        """A live host calls this twice a second. With no host, as in a replay, nobody does."""
        yield self.report()

    def health(self) -> StatusPacket:
        """This actor's part of the service's status."""
        counts = {topic: dict(events) for topic, events in list(self._counts.items())}
        return StatusPacket(ready=True, mode="", counts=counts, malformed=dict(self._malformed))

    def report(self) -> Message:
        return self.health().on(f"health/{self.name}")

    def count(self, topic: str, event: str, times: int = 1) -> int:
        events = self._counts[self._line_for(topic)]
        events[event] += times
        return events[event]

    def count_arrival(self, topic: str, seq: int | None) -> None:
        self.count(topic, "received")
        if seq is not None:
            skipped = seq - self._last_seq.get(topic, seq) - 1
            self._last_seq[topic] = seq
            if 0 < skipped < 2**31:
                self.count(topic, "missed", skipped)

    def _reject(self, topic: str, cause: str) -> None:
        count = self.count(topic, "malformed")
        before = self._malformed.get(self._line_for(topic))
        self._malformed[self._line_for(topic)] = Malformed(count=count, cause=cause)
        # The 1st, 2nd, 4th, 8th and so on, and at first each new cause: a flood stays readable.
        if count.bit_count() == 1 or (count < 32 and before and before.cause != cause):
            log.warning("malformed packet %d on %r: %s", count, topic[:100], cause)

    def _line_for(self, topic: str) -> str:
        return topic if topic in self._counts or len(self._counts) < _MOST_TOPICS else "other"


def configured(sensors: Mapping[str, Sensor], name: str, table: str) -> Sensor:
    if name not in sensors:
        known = ", ".join(sensors) or "none"
        raise InputError(f"the config has no {table}.{name:.64} (it has {known})")
    return sensors[name]
