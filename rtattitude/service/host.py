"""Runs one actor on a real bus, with its own thread, event loop and pair of connections.

So the gyro path shares nothing with the frames but the GIL, and kernels and sockets release that.
"""

import asyncio
import logging
import threading
import time
from collections import deque
from collections.abc import Coroutine, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Self

from rtattitude.bus.access import Bus
from rtattitude.bus.inbox import Inbox
from rtattitude.bus.operations import RETAINED, EventPacket, Level, printable
from rtattitude.bus.packets import Message, decode
from rtattitude.bus.publisher import Publisher
from rtattitude.bus.subscriber import Subscriber
from rtattitude.service.actor import Actor

_TICK_S = 0.5
_INBOX_MESSAGES, _INBOX_BYTES = 256, 48_000_000
_KEPT_EVENTS = 200
# An event loop that has not turned for this long has hung, as has a worker on one message.
_HUNG_S, _WORKER_HUNG_S = 5.0, 60.0

log = logging.getLogger(__name__)


def host_for(actor: Actor, bus: Bus, speaks_up: bool = False) -> "Host":
    """Of a process's hosts, one `speaks_up` in the log when the broker is away."""
    return (_QueuedHost if actor.is_slow else Host)(actor, bus, speaks_up)


class Host:
    """Runs a quick actor straight from its socket, so it has no queue and drops nothing."""

    def __init__(self, actor: Actor, bus: Bus, speaks_up: bool) -> None:
        self.actor, self._bus, self._speaks_up = actor, bus, speaks_up
        will = actor.last_words(is_orderly=False)
        self._in = Subscriber(bus, actor.topics, self._take)
        self._out = Publisher(bus, will=will, retain_will=will.topic.startswith(RETAINED))
        self._unsent_events: deque[Message] = deque(maxlen=_KEPT_EVENTS)
        self._beat_s, self._worker_cpu_s = time.monotonic(), 0.0
        self._loop, self._stop = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(target=self._run_loop, name=actor.name, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join(timeout=5.0)

    @property
    def is_connected(self) -> bool:
        return self._in.connected.is_set() and self._out.connected.is_set()

    @property
    def has_hung(self) -> bool:
        return time.monotonic() - self._beat_s > _HUNG_S

    def post(self, messages: list[Message]) -> None:
        """Publish from another thread."""
        with suppress(RuntimeError):  # it has ended
            self._loop.call_soon_threadsafe(self._publish, messages)

    def _run_loop(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            while not self._stop.is_set():
                try:
                    runner.run(self._run())
                except ExceptionGroup as errors:
                    self.actor.recover(errors.exceptions[0])
                    time.sleep(_TICK_S)

    async def _run(self) -> None:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in self._jobs()]
            await self._stop.wait()
            self._publish([*self.actor.take_events(), self.actor.last_words(is_orderly=True)])
            for task in tasks:
                task.cancel()

    def _jobs(self) -> list[Coroutine[None, None, None]]:
        return [self._in.run(), self._out.run(), self._tick()]

    def _take(self, message: Message) -> None:
        self.actor.tally.arrived_ns = time.time_ns()
        self._publish(self.actor.handle(message))

    def _publish(self, messages: Iterable[Message]) -> None:
        for message in messages:
            if message.topic == "event":
                self._publish_event(message)
            elif not self._out.publish(message, message.topic.startswith(RETAINED)):
                self.actor.tally.count(message.topic, "unsent")

    def _publish_event(self, message: Message) -> None:
        """Unlike the rest, an event is still worth sending late."""
        event = decode(EventPacket, message.payload)
        if event.t_ns is None:
            event.t_ns = time.time_ns()
        text = printable(event.text)
        log.log(logging.WARNING if event.level is Level.RED else logging.INFO, "%s", text)
        self._unsent_events.append(event.on("event"))
        self._send_events()

    def _send_events(self) -> None:
        while self._unsent_events and self._out.publish(self._unsent_events[0]):
            self._unsent_events.popleft()

    async def _tick(self) -> None:
        connections, complaint = 0, None
        while True:
            self._beat_s = time.monotonic()
            if self._speaks_up and self._out.trouble != complaint:
                complaint = self._out.trouble
                if complaint:
                    log.warning("%s; retrying", self._out.complaint)
                else:
                    log.info("connected to %s", self._bus.address)
            if not self.is_connected:
                await asyncio.sleep(0.02)
                continue
            if connections != self._in.connections:
                connections = self._in.connections
                self.actor.on_connection()
            self.actor.tally.cpu_s = time.thread_time() + self._worker_cpu_s
            self._publish(self.actor.tick())
            self._publish(self.actor.take_events())
            self._send_events()
            await asyncio.sleep(_TICK_S)


class _QueuedHost(Host):
    """Runs a slow actor on a worker thread. When it falls behind, its oldest message is dropped."""

    def __init__(self, actor: Actor, bus: Bus, speaks_up: bool) -> None:
        super().__init__(actor, bus, speaks_up)
        self._inbox = Inbox(_INBOX_MESSAGES, _INBOX_BYTES, self._on_drop)
        self._busy_since_s: float | None = None

    @property
    def has_hung(self) -> bool:
        since_s = self._busy_since_s
        return super().has_hung or (
            since_s is not None and time.monotonic() - since_s > _WORKER_HUNG_S
        )

    def _jobs(self) -> list[Coroutine[None, None, None]]:
        return [*super()._jobs(), self._serve()]

    def _take(self, message: Message) -> None:
        self._inbox.put(message)

    def _on_drop(self, message: Message) -> None:
        self.actor.tally.count(message.topic, "dropped")

    async def _serve(self) -> None:
        loop = asyncio.get_running_loop()
        with ThreadPoolExecutor(1, f"{self.actor.name} work") as worker:
            while True:
                self._publish(
                    await loop.run_in_executor(worker, self._work, await self._inbox.get())
                )

    def _work(self, message: Message) -> list[Message]:
        self._busy_since_s, self.actor.tally.arrived_ns = time.monotonic(), time.time_ns()
        answers = list(self.actor.handle(message))
        self._busy_since_s, self._worker_cpu_s = None, time.thread_time()
        return answers
