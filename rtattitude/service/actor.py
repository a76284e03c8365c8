"""What all actors share. An actor turns messages into messages: it has no socket."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

from rtattitude.bus.internal import ReportPacket
from rtattitude.bus.operations import EventPacket, Level
from rtattitude.bus.packets import Message
from rtattitude.errors import InputError
from rtattitude.service.tally import Tally

Sensor = TypeVar("Sensor")

log = logging.getLogger(__name__)


class Actor:
    name: str
    topics: Sequence[str]
    is_slow = False  # it may fall behind, so it works from a queue

    def __init__(self) -> None:
        self.tally = Tally()
        self.trouble: str | None = None  # what is wrong with the actor itself
        self._restarts = self._told = 0
        self._events: list[Message] = []

    def react(self, kind: str, sensor: str, payload: bytes) -> Iterator[Message]:
        """Raises InputError, before it has changed anything, if the packet is malformed."""
        return iter(())

    def begin(self) -> None:
        """Make afresh all state that a crash could have left half changed."""

    def handle(self, message: Message) -> Iterator[Message]:
        kind, _, sensor = message.topic.partition("/")
        try:
            yield from self.react(kind, sensor, message.payload)
        except InputError as error:
            self.tally.reject(message.topic, str(error))
        except Exception as error:
            self.tally.count(message.topic, "failed")
            self.recover(error)
        if self._events:
            yield from self.take_events()

    def recover(self, error: Exception) -> None:
        self._restarts += 1
        # The 1st, 2nd, 4th, 8th and so on, so that a fault on every packet floods nothing.
        if self._restarts.bit_count() == 1:
            log.error("%s crashed", self.name, exc_info=error)
            cause = f"{type(error).__name__}: {error}"
            self.tell(
                "restart",
                Level.RED,
                f"{self.name} crashed ({cause:.200}); restart {self._restarts}",
            )
        self.begin()

    def tick(self) -> Iterator[Message]:
        """A live host calls this twice a second. With no host, as in a replay, nobody does."""
        yield self.report()

    def on_connection(self) -> None:
        """A live host calls this each time that it has subscribed."""

    def last_words(self, is_orderly: bool) -> Message:
        trouble = "it has stopped" if is_orderly else "it has lost the broker, or died"
        return ReportPacket(is_alive=False, has_left=is_orderly, trouble=trouble).on(
            f"report/{self.name}"
        )

    def health(self) -> ReportPacket:
        return self.tally.summary(restarts=self._restarts, trouble=self.trouble)

    def report(self) -> Message:
        return self.health().on(f"report/{self.name}")

    def event(
        self, kind: str, level: Level, text: str, t_ns: int | None = None, mode: str | None = None
    ) -> Message:
        self._told += 1
        event = EventPacket(
            seq=self._told,
            t_ns=t_ns,
            source=self.name,
            kind=kind,
            level=level,
            text=text,
            mode=mode,
        )
        return event.on("event")

    def tell(
        self, kind: str, level: Level, text: str, t_ns: int | None = None, mode: str | None = None
    ) -> None:
        """An event, to go out after the packet in hand."""
        self._events.append(self.event(kind, level, text, t_ns, mode))

    def take_events(self) -> list[Message]:
        events, self._events = self._events, []
        return events


def configured(sensors: Mapping[str, Sensor], name: str, table: str) -> Sensor:
    if name not in sensors:
        known = ", ".join(sensors) or "none"
        raise InputError(f"the config has no {table}.{name:.64} (it has {known})")
    return sensors[name]
