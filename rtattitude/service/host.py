"""Runs the actors on a real bus. Each has its own thread, event loop and pair of connections.

So the gyro path shares nothing with the frames but the GIL, and kernels and sockets release that.
"""

import asyncio
import gc
import logging
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from rtattitude.bus.link import Bus, Inbox, Link
from rtattitude.bus.packets import Message
from rtattitude.config.settings import Config
from rtattitude.service.actor import Actor
from rtattitude.service.estimator import Estimator
from rtattitude.service.offline import build_actors
from rtattitude.service.rehearsal import rehearse
from rtattitude.service.status import StatusActor, not_ready

_REPORT_EVERY_S = 0.5
_INBOX_BYTES = 48_000_000
# The longest that a gyro packet waits for another thread's Python. The default is 5 ms.
_SWITCH_INTERVAL_S = 0.0002

log = logging.getLogger(__name__)


@contextmanager
def running_service(config: Config, bus: Bus) -> Iterator[None]:
    """The service runs until the block ends. Its status on the bus says when it is ready."""
    actors = build_actors(config)
    status = StatusActor([actor.name for actor in actors])
    with ExitStack() as stack:
        stack.enter_context(_on_thread(_StatusHost(status, bus)))
        rehearse(config)
        # What has been loaded stays for good, and a full collection of it would take 50 ms.
        gc.collect()
        gc.freeze()
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        for actor in actors:
            stack.enter_context(_on_thread(_Host(actor, bus)))
        yield


class _Host:
    def __init__(self, actor: Actor, bus: Bus, will: Message | None = None) -> None:
        self.actor, self._bus = actor, bus
        self._inbox = Inbox(
            actor.backlog, _INBOX_BYTES, lambda old: actor.count(old.topic, "dropped")
        )
        self._in = Link(bus, actor.topics, self._inbox.put)
        self._out = Link(bus, will=will)

    async def run(self, stop: asyncio.Event) -> None:
        work = (self._in.run(), self._out.run(), self._serve(), self._report())
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in work]
            await stop.wait()
            for task in tasks[2:]:
                task.cancel()
            await self._leave()
            for task in tasks:
                task.cancel()

    async def _serve(self) -> None:
        actor, loop = self.actor, asyncio.get_running_loop()
        mode = None
        with ThreadPoolExecutor(1, f"{actor.name} work") as worker:
            while True:
                answers = actor.handle(await self._inbox.get())
                if actor.is_heavy:
                    answers = iter(await loop.run_in_executor(worker, list, answers))
                for answer in answers:
                    await self._publish(answer)
                if isinstance(actor, Estimator) and actor.mode != mode:
                    mode = actor.mode
                    await self._send_health()

    async def _publish(self, message: Message) -> None:
        if not await self._out.publish(message):
            self.actor.count(message.topic, "unsent")

    async def _report(self) -> None:
        while True:
            await self._in.connected.wait()
            await self._out.connected.wait()
            await self._send_health()
            await asyncio.sleep(_REPORT_EVERY_S)

    async def _send_health(self) -> None:
        await self._out.publish(self.actor.health().on(f"health/{self.actor.name}"))

    async def _leave(self) -> None:
        """An actor's last words, if it has any."""


class _StatusHost(_Host):
    """Holds the last will, and speaks for all when the broker is away."""

    def __init__(self, actor: Actor, bus: Bus) -> None:
        super().__init__(actor, bus, will=not_ready("the service has lost the broker, or died."))

    async def _publish(self, message: Message) -> None:
        await self._out.publish(message, retain=True)

    async def _report(self) -> None:
        was_away, has_started = False, False
        while True:
            if self._out.connected.is_set() and not has_started:
                has_started = True
                await self._publish(not_ready("the service is starting."))
            is_away = self._out.trouble is not None
            if is_away and not was_away:
                log.warning("no broker at %s (%s); retrying", self._bus.address, self._out.trouble)
            elif was_away and not is_away:
                log.info("connected to %s", self._bus.address)
            was_away = is_away
            await asyncio.sleep(0.05)

    async def _leave(self) -> None:
        await self._publish(not_ready("the service has stopped."))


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
