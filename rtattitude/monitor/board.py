"""The latest word on each of the bus's topics, and when it came. Nothing in it is trusted."""

import time
from collections import deque
from contextlib import suppress
from typing import Any, NamedTuple

from rtattitude.bus.operations import EventPacket
from rtattitude.bus.packets import SMALL_BYTES, AnyPacket, Message, decode, unpack
from rtattitude.config.settings import Config
from rtattitude.downlink.receiver import Receiver
from rtattitude.downlink.sender import TOPIC as DOWNLINK
from rtattitude.errors import InputError

_DIRECT = (
    "attitude",
    "status",
    "quality",
    "health/#",
    "event",
    "gps/+",
    "preview/+",
    "named/+",
    "truth",
)
_MOST_TOPICS, _KEPT_EVENTS, _KEPT_TIMED = 300, 300, 500
_MOST_BYTES = 2**22
# The downlink is shown once nothing has come directly for this long.
_DIRECT_HOLDS_S = 3.0
# An event further than this from now is simulated or replayed. It is given the time that it came,
# so that the list and the charts are on one clock.
_EVENT_DELAY_NS = 3_600 * 10**9


class Heard(NamedTuple):
    payload: bytes
    at_s: float  # monotonic
    interval_s: float  # the usual time between its packets


class Timed(NamedTuple):
    payload: bytes
    arrived_ns: int


class Board:
    def __init__(self, config: Config, only_downlink: bool = False) -> None:
        self.config, self._receiver = config, Receiver(config)
        self.topics = (DOWNLINK,) if only_downlink else (*_DIRECT, DOWNLINK)
        self.heard: dict[str, Heard] = {}
        self.events: deque[EventPacket] = deque(maxlen=_KEPT_EVENTS)
        self.events_seen = 0
        self.timed: dict[str, dict[int, Timed]] = {"attitude": {}, "truth": {}}  # by t_ns
        self.is_on_downlink = False
        self._direct_s = -_DIRECT_HOLDS_S
        self._decoded: dict[str, tuple[Heard, Any]] = {}

    def take(self, message: Message) -> None:
        now_s = time.monotonic()
        with suppress(InputError):
            if message.topic != DOWNLINK:
                if message.topic in ("attitude", "status"):
                    self._direct_s, self.is_on_downlink = now_s, False
                self._note(message, now_s)
                return
            expanded = self._receiver.expand(message.payload)
            self.is_on_downlink = now_s - self._direct_s >= _DIRECT_HOLDS_S
            for each in expanded if self.is_on_downlink else ():
                self._note(each, now_s)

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

    def _note(self, message: Message, now_s: float) -> None:
        topic, payload = message
        if topic == "event":
            event, now_ns = decode(EventPacket, payload), time.time_ns()
            if abs((event.t_ns or 0) - now_ns) > _EVENT_DELAY_NS:
                event.t_ns = now_ns
            self.events.append(event)
            self.events_seen += 1
            return
        before = self.heard.get(topic)
        is_expected = not topic.startswith(("health/", "gps/", "preview/", "named/"))
        if len(payload) > _MOST_BYTES or not (before or is_expected or self._has_room_for(topic)):
            return
        if topic in self.timed:
            timed, t_ns = self.timed[topic], unpack(payload, SMALL_BYTES).get("t_ns")
            if isinstance(t_ns, int):
                timed.pop(t_ns, None)
                timed[t_ns] = Timed(payload, time.time_ns())
                if len(timed) > _KEPT_TIMED:
                    del timed[next(iter(timed))]
        # It follows a slower pace only step by step, so that one outage doesn't excuse the next.
        interval_s = min(now_s - before.at_s, max(3 * before.interval_s, 0.1)) if before else 0.0
        interval_s = (before.interval_s + interval_s) / 2 if before else self._first_interval_s
        self.heard[topic] = Heard(payload, now_s, interval_s)

    @property
    def _first_interval_s(self) -> float:
        return 2.0 if self.is_on_downlink else 0.5

    def _has_room_for(self, topic: str) -> bool:
        kind, _, name = topic.partition("/")
        if kind == "health":
            return (
                name.replace("/", ".", 1) in self.config.sensors or len(self.heard) < _MOST_TOPICS
            )
        return name in (self.config.gps if kind == "gps" else self.config.cameras)
