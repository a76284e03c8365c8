"""The downlink actor: a summary of the bus, within a budget of bytes."""

import time
from collections.abc import Iterator

from rtattitude.bus.downlink.sender import TOPICS, Sender
from rtattitude.bus.packets import Message
from rtattitude.config.settings import Config
from rtattitude.service.actor import Actor


class Downlink(Actor):
    name, topics = "downlink", TOPICS

    def __init__(self, config: Config) -> None:
        super().__init__()
        self._config, self._due_s = config, 0.0
        self.begin()

    def begin(self) -> None:
        self._sender = Sender(self._config)

    def react(self, kind: str, sensor: str, payload: bytes) -> Iterator[Message]:
        self._sender.take(
            Message(f"{kind}/{sensor}" if sensor else kind, payload), time.monotonic()
        )
        return self._if_due()

    def tick(self) -> Iterator[Message]:
        yield from self._if_due()
        yield self.report()

    def _if_due(self) -> Iterator[Message]:
        """On a steady beat. What was missed is not made up for, as that would be a burst."""
        now_s, period_s = time.monotonic(), self._sender.period_s
        if now_s >= self._due_s:
            is_on_beat = now_s - self._due_s < 0.6 * period_s
            self._due_s = (self._due_s if is_on_beat else now_s) + period_s
            yield self._sender.packet(now_s)
