"""Ctrl-C and SIGTERM as an orderly end."""

import asyncio
import signal
from collections.abc import Coroutine
from typing import Any, TypeVar

Result = TypeVar("Result")


def until_stopped(job: Coroutine[Any, Any, Result]) -> Result | None:
    """Run `job`; None if a signal ended it first."""

    async def run() -> Result | None:
        task, loop = asyncio.ensure_future(job), asyncio.get_running_loop()
        # Not the loop's own handlers: Windows has none.
        before = {
            number: signal.signal(number, lambda *_: loop.call_soon_threadsafe(task.cancel))
            for number in (signal.SIGINT, signal.SIGTERM)
        }
        try:
            # A signal that lands on another thread is only seen when this one wakes.
            while not task.done():
                await asyncio.wait([task], timeout=0.2)
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
        return None if task.cancelled() else task.result()

    return asyncio.run(run())
