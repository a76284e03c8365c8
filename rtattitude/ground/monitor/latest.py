"""The latest word on each of the bus's topics, and when it came. Nothing in it is trusted."""

import time
from collections import deque
from contextlib import suppress
from typing import Any, NamedTuple

from rtattitude.bus.downlink.receiver import Receiver
from rtattitude.bus.downlink.sender import TOPIC as DOWNLINK
from rtattitude.bus.operations import EventPacket, StatusPacket
from rtattitude.bus.packets import SMALL_BYTES, AnyPacket, Message, decode, unpack
from rtattitude.config.settings import Config
from rtattitude.errors import InputError

_DIRECT = (
    "attitude",
    "status",
    "quality",
    "health/#",
    "innovation/#",
    "event",
    "gps/+",
    "preview/+",
    "named/+",
    "truth",
)
_MOST_TOPICS, _KEPT_EVENTS, _KEPT_TIMED = 300, 300, 500
_MOST_BYTES = 2**22
# A topic is taken from the downlink once it has not come directly for this long.
_DIRECT_HOLDS_S = 3.0
# Until a topic's pace is known; the second is for a downlink, or for stars with no gyro.
_FIRST_INTERVAL_S, _SLOW_FIRST_INTERVAL_S = 0.5, 4.0
# An event further than this from now is simulated or replayed. It is given the time that it came,
# so that the list and the charts are on one clock.
_EVENT_DELAY_NS = 3_600 * 10**9


class Heard(NamedTuple):
    payload: bytes
    at_s: float  # monotonic
    interval_s: float  # the usual time between its packets
    is_first: bool
    by_downlink: bool


class Timed(NamedTuple):
    payload: bytes
    arrived_ns: int


class LatestValues:
    def __init__(self, config: Config, only_downlink: bool = False) -> None:
        self.config, self._receiver = config, Receiver(config)
        self.topics = (DOWNLINK,) if only_downlink else (*_DIRECT, DOWNLINK)
        self.heard: dict[str, Heard] = {}
        self.events: deque[EventPacket] = deque(maxlen=_KEPT_EVENTS)
        self.events_seen = 0
        self.timed: dict[str, dict[int, Timed]] = {"attitude": {}, "truth": {}}  # by t_ns
        self._decoded: dict[str, tuple[Heard, Any]] = {}

    def take(self, message: Message) -> None:
        with suppress(InputError):
            if message.topic != DOWNLINK:
                self._note(message, by_downlink=False)
                return
            for each in self._receiver.expand(message.payload):
                # Events have no pace of their own, so they go by the status's way.
                topic = "status" if each.topic == "event" else each.topic
                if self.by_downlink(topic) or not self.is_live(topic, _DIRECT_HOLDS_S):
                    self._note(each, by_downlink=True)

    def take_stored(self, message: Message) -> None:
        """It may be of any age, so it is believed only if it says that the service is down."""
        with suppress(InputError):
            if message.topic == "status" and not decode(StatusPacket, message.payload).ready:
                self.take(message)

    def by_downlink(self, topic: str) -> bool:
        return topic in self.heard and self.heard[topic].by_downlink

    def read(self, kind: type[AnyPacket], topic: str) -> AnyPacket | None:
        """None if there has been none, or the latest is malformed."""
        if (heard := self.heard.get(topic)) is None:
            return None
        if self._decoded.get(topic, (None,))[0] is not heard:
            self._decoded[topic] = heard, None
            with suppress(InputError):
                self._decoded[topic] = heard, decode(kind, heard.payload)
        return self._decoded[topic][1]

    def age_s(self, topic: str) -> float | None:
        return time.monotonic() - self.heard[topic].at_s if topic in self.heard else None

    def is_live(self, topic: str, least_s: float) -> bool:
        """Whether it is no later than its own pace explains."""
        heard = self.heard.get(topic)
        return heard is not None and time.monotonic() - heard.at_s < max(
            least_s, 2.5 * heard.interval_s
        )

    def _note(self, message: Message, by_downlink: bool) -> None:
        topic, payload = message
        if topic == "event":
            event, now_ns = decode(EventPacket, payload), time.time_ns()
            if abs((event.t_ns or 0) - now_ns) > _EVENT_DELAY_NS:
                event.t_ns = now_ns
            self.events.append(event)
            self.events_seen += 1
            return
        before = self.heard.get(topic)
        is_expected = not topic.startswith(("health/", "innovation/", "gps/", "preview/", "named/"))
        if len(payload) > _MOST_BYTES or not (before or is_expected or self._has_room_for(topic)):
            return
        is_slow = by_downlink
        if topic in self.timed:
            fields = unpack(payload, SMALL_BYTES)
            is_slow |= fields.get("mode") in ("stars_only", "coarse")
            if not self._keep_timed(self.timed[topic], fields.get("t_ns"), payload):
                return
        now_s, is_first = time.monotonic(), before is None or before.by_downlink != by_downlink
        if before is None or is_first:
            interval_s = _SLOW_FIRST_INTERVAL_S if is_slow else _FIRST_INTERVAL_S
        elif before.is_first:
            interval_s = min(now_s - before.at_s, 3 * before.interval_s)
        else:
            # A slower pace is followed step by step, so that one outage doesn't excuse the next.
            gap_s = min(now_s - before.at_s, max(3 * before.interval_s, 0.1))
            interval_s = (before.interval_s + gap_s) / 2
        self.heard[topic] = Heard(payload, now_s, interval_s, is_first, by_downlink)

    @staticmethod
    def _keep_timed(timed: dict[int, Timed], t_ns: object, payload: bytes) -> bool:
        """False if it has no time, or that of the last: a stream that is frozen is not live."""
        if not isinstance(t_ns, int) or t_ns == next(reversed(timed), None):
            return False
        timed.pop(t_ns, None)
        timed[t_ns] = Timed(payload, time.time_ns())
        if len(timed) > _KEPT_TIMED:
            del timed[next(iter(timed))]
        return True

    def _has_room_for(self, topic: str) -> bool:
        kind, _, name = topic.partition("/")
        if kind == "innovation":
            return topic in self.config.innovation_topics
        if kind == "health":
            return (
                name.replace("/", ".", 1) in self.config.sensors or len(self.heard) < _MOST_TOPICS
            )
        return name in (self.config.gps if kind == "gps" else self.config.cameras)
