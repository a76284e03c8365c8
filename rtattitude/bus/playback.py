"""Puts a simulation or a log on the bus at its own pace."""

import asyncio
import itertools
import queue
import threading
import time
from collections.abc import Callable, Iterator

from rtattitude.bus.access import Bus
from rtattitude.bus.link import connected
from rtattitude.bus.operations import RETAINED
from rtattitude.bus.packets import Message
from rtattitude.bus.publisher import Publisher

_ADVICE = "Start `rtattitude run` first, or give the broker's address with --config or --url."
# Packets are made this far ahead, so that rendering a frame doesn't hold up the gyro's.
_BATCH_S, _BATCHES_AHEAD = 0.1, 3

_LONGEST_TOPIC = 1_000  # a log from elsewhere may have topics that no broker would take

Timed = tuple[float, Message]


async def play(
    messages: Iterator[Timed],
    bus: Bus,
    speed: float,
    *,
    start_ns: int | None = None,
    is_eager: bool = False,
    divert: Callable[[Message], bool] | None = None,
) -> float:
    """Returns how far behind its schedule it ended, in seconds. Streams always stay in step.

    It begins at `start_ns` by the computer's clock, or else at once. If `is_eager`, each message
    goes without waiting for the next to be made. `divert` may take one in place of the bus.
    """
    small, frames = Publisher(bus), Publisher(bus)
    batches: queue.Queue[list[Timed] | Exception] = queue.Queue(_BATCHES_AHEAD)
    stop = threading.Event()
    async with connected(small, frames, advice=_ADVICE):
        in_step = itertools.groupby(messages, key=lambda timed: timed[0] // _BATCH_S)
        groups = ([each] for each in messages) if is_eager else (list(each) for _, each in in_step)
        threading.Thread(target=_make, args=(groups, batches, stop), daemon=True).start()
        start_s = start_ns and time.monotonic() + (start_ns - time.time_ns()) * 1e-9
        try:
            return await _publish(batches, small, frames, speed, start_s, divert)
        finally:
            stop.set()


async def _publish(
    batches: queue.Queue[list[Timed] | Exception],
    small: Publisher,
    frames: Publisher,
    speed: float,
    start: float | None,
    divert: Callable[[Message], bool] | None,
) -> float:
    behind_s = 0.0
    while batch := await _next(batches):
        start = start or time.monotonic() + _BATCHES_AHEAD * _BATCH_S / speed
        for arrival_s, message in batch:
            behind_s = time.monotonic() - start - arrival_s / speed
            if behind_s < 0:
                await asyncio.sleep(-behind_s)
            if divert and divert(message):
                continue
            link = frames if message.topic.startswith("frame/") else small
            await link.drain()
            if not {*message.topic} & {*"+#\0"} and len(message.topic) < _LONGEST_TOPIC:
                link.publish(message, message.topic.startswith(RETAINED))
    for link in (small, frames):
        await link.drain()
    return max(behind_s, 0.0)


async def _next(batches: queue.Queue[list[Timed] | Exception]) -> list[Timed]:
    while batches.empty():  # noqa: ASYNC110 - polled, so that cancelling leaves no thread waiting
        await asyncio.sleep(0.001)
    batch = batches.get()
    if isinstance(batch, Exception):
        raise batch
    return batch


def _make(
    groups: Iterator[list[Timed]],
    batches: queue.Queue[list[Timed] | Exception],
    stop: threading.Event,
) -> None:
    """Fills the queue, and ends it with an empty batch or with what went wrong."""

    def put(item: list[Timed] | Exception) -> bool:
        while not stop.is_set():
            try:
                batches.put(item, timeout=0.1)
            except queue.Full:
                continue
            return True
        return False

    try:
        for batch in groups:
            if not put(batch):
                return
    except Exception as error:
        put(error)
    else:
        put([])
