"""Feeds a bridge from the live bus. One that falls behind loses the oldest, and says so."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from rtattitude.bus.access import Bus
from rtattitude.bus.inbox import Inbox
from rtattitude.bus.link import Link, connected
from rtattitude.bus.packets import Message
from rtattitude.bus.publisher import Publisher
from rtattitude.bus.subscriber import Subscriber
from rtattitude.errors import InputError

_MOST_WAITING, _MOST_BYTES = 2_000, 64_000_000
_TICK_S, _TELL_EVERY_S, _MOST_AT_ONCE = 0.2, 10.0, 200

log = logging.getLogger(__name__)


class Bridge:
    """`take` and `tick` run on a thread of their own, and so may block."""

    topics: Sequence[str]
    where: str  # that its output goes, for the operator
    publisher: Publisher | None = None  # if it brings anything in

    def __init__(self) -> None:
        self.dropped = Counter[str]()  # by the cause
        self._seq: int | None = None

    def take(self, message: Message) -> None:
        """Raises InputError if it is malformed."""
        raise NotImplementedError

    def tick(self) -> None:
        """After some messages, and at least five times a second. An error here ends the bridge."""

    def start(self) -> None:
        """Once the bus is there, and on its event loop."""

    def close(self) -> None:
        pass

    def count_attitude(self, seq: int) -> None:
        if self._seq is not None and seq > self._seq + 1:
            self.dropped["attitudes that never reached it"] += seq - self._seq - 1
        self._seq = seq


async def pump(bridge: Bridge, bus: Bus, duration_s: float | None) -> None:
    late = "packets that it was too slow for"
    inbox = Inbox(_MOST_WAITING, _MOST_BYTES, lambda _: bridge.dropped.update([late]))
    links: list[Link] = [Subscriber(bus, bridge.topics, inbox.put, lambda _: None)]
    links += filter(None, [bridge.publisher])
    told, told_s, work = Counter[str](), time.monotonic(), None
    try:
        async with connected(*links, advice="Start one with `rtattitude run`."):
            bridge.start()
            log.info("bridging %s to %s", bus.prefix, bridge.where)
            end_s = None if duration_s is None else time.monotonic() + duration_s
            while end_s is None or time.monotonic() < end_s:
                messages = []
                with suppress(TimeoutError):
                    async with asyncio.timeout(_TICK_S):
                        messages = await inbox.get_some(_MOST_AT_ONCE)
                work = asyncio.create_task(asyncio.to_thread(_work, bridge, messages))
                await asyncio.shield(work)
                if time.monotonic() - told_s > _TELL_EVERY_S:
                    now, told_s = Counter(dict(bridge.dropped)), time.monotonic()
                    if news := now - told:
                        log.warning("it has dropped %s", _listed(news))
                    told = now
    finally:
        if work:
            await asyncio.wait([work])
        bridge.close()
        if work:
            log.info("in all it dropped %s", _listed(bridge.dropped) or "nothing")


def _work(bridge: Bridge, messages: list[Message]) -> None:
    for message in messages:
        try:
            bridge.take(message)
        except InputError:
            bridge.dropped["malformed packets"] += 1
    bridge.tick()


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {cause}" for cause, count in counts.items() if count)
