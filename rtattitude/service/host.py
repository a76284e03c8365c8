"""Runs the actors on a real bus. Each has its own thread, event loop and pair of connections.

So the gyro path shares nothing with the frames but the GIL, and kernels and sockets release that.
"""

import asyncio
import logging
import threading
import time
from collections.abc import Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from rtattitude.bus.inbox import Inbox
from rtattitude.bus.link import Bus, Link
from rtattitude.bus.packets import Message
from rtattitude.config.settings import Config
from rtattitude.service.actor import Actor
from rtattitude.service.latency import tune_for_latency
from rtattitude.service.offline import build_actors
from rtattitude.service.rehearsal import rehearse
from rtattitude.service.status import StatusActor, not_ready

_REPORT_EVERY_S = 0.5
_INBOX_MESSAGES, _INBOX_BYTES = 256, 48_000_000

log = logging.getLogger(__name__)


@contextmanager
def running_service(config: Config, bus: Bus) -> Iterator[None]:
    """The service runs until the block ends. Its status on the bus says when it is ready."""
    actors = build_actors(config)
    status = StatusActor([actor.name for actor in actors], time.monotonic)
    with ExitStack() as stack:
        stack.enter_context(_on_thread(_StatusHost(status, bus)))
        rehearse(config)
        tune_for_latency()
        for actor in actors:
            stack.enter_context(_on_thread((_QueuedHost if actor.is_slow else _Host)(actor, bus)))
        yield


class _Host:
    """Runs a quick actor straight from its socket, so it has no queue and drops nothing."""

    def __init__(self, actor: Actor, bus: Bus, will: Message | None = None) -> None:
        self.actor, self._bus = actor, bus
        self._in, self._out = Link(bus, actor.topics, self._take), Link(bus, will=will)

    async def run(self, stop: asyncio.Event) -> None:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in self._jobs()]
            await stop.wait()
            self._leave()
            for task in tasks:
                task.cancel()

    def _jobs(self) -> list[Coroutine[None, None, None]]:
        return [self._in.run(), self._out.run(), self._report()]

    def _take(self, message: Message) -> None:
        for answer in self.actor.handle(message):
            self._publish(answer)

    def _publish(self, message: Message) -> None:
        if not self._out.publish(message):
            self.actor.count(message.topic, "unsent")

    async def _report(self) -> None:
        while True:
            await self._in.connected.wait()
            await self._out.connected.wait()
            for message in self.actor.tick():
                self._publish(message)
            await asyncio.sleep(_REPORT_EVERY_S)

    def _leave(self) -> None:
        """An actor's last words, if it has any."""


class _QueuedHost(_Host):
    """Runs a slow actor on a worker thread. When it falls behind, its oldest message is dropped."""

    def __init__(self, actor: Actor, bus: Bus) -> None:
        super().__init__(actor, bus)
        self._inbox = Inbox(
            _INBOX_MESSAGES, _INBOX_BYTES, lambda m: actor.count(m.topic, "dropped")
        )

    def _jobs(self) -> list[Coroutine[None, None, None]]:
        return [*super()._jobs(), self._serve()]

    def _take(self, message: Message) -> None:
        self._inbox.put(message)

    async def _serve(self) -> None:
        loop = asyncio.get_running_loop()
        with ThreadPoolExecutor(1, f"{self.actor.name} work") as worker:
            while True:
                work = self.actor.handle(await self._inbox.get())
                answers: list[Message] = await loop.run_in_executor(worker, list, work)
                for answer in answers:
                    self._publish(answer)


class _StatusHost(_Host):
    """Holds the last will, and speaks for all when the broker is away."""

    def __init__(self, actor: StatusActor, bus: Bus) -> None:
        super().__init__(actor, bus, will=not_ready("the service has lost the broker, or died."))
        self._status, self._connection = actor, 0

    def _take(self, message: Message) -> None:
        if self._connection != self._in.connections:
            self._connection = self._in.connections
            self._status.forget_reports()
        super()._take(message)

    def _publish(self, message: Message) -> None:
        self._out.publish(message, retain=True)

    async def _report(self) -> None:
        was_away, has_started = False, False
        while True:
            if self._out.connected.is_set() and not has_started:
                has_started = True
                self._publish(not_ready("the service is starting."))
            is_away = self._out.trouble is not None
            if is_away and not was_away:
                log.warning("no broker at %s (%s); retrying", self._bus.address, self._out.trouble)
            elif was_away and not is_away:
                log.info("connected to %s", self._bus.address)
            was_away = is_away
            await asyncio.sleep(_REPORT_EVERY_S if has_started else 0.01)

    def _leave(self) -> None:
        self._publish(not_ready("the service has stopped."))


@contextmanager
def _on_thread(host: _Host) -> Iterator[None]:
    loop, stop = asyncio.new_event_loop(), asyncio.Event()

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(host.run(stop))

    thread = threading.Thread(target=run, name=host.actor.name, daemon=True)
    thread.start()
    try:
        yield
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join(timeout=5.0)
