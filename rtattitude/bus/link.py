"""A connection to the broker that mends itself.

There is one kind to publish and another to subscribe. A broker may leave Nagle's algorithm on,
which on a two-way connection holds a message back for milliseconds.
"""

import asyncio
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from rtattitude.bus.access import Bus
from rtattitude.errors import InputError

KEEPALIVE_S = 10
TIMEOUT_S = 5.0
_RETRY_S = (0.1, 0.2, 0.5, 1.0)


class Link:
    """It is kept up for as long as `run` runs. Use it only on that event loop."""

    def __init__(self, bus: Bus) -> None:
        self._bus, self._failures = bus, 0
        self.connected = asyncio.Event()  # and subscribed
        self.connections = 0
        self.trouble: str | None = None

    @property
    def complaint(self) -> str:
        return f"no broker at {self._bus.address} ({self.trouble or 'no answer'})"

    @property
    def loss(self) -> str | None:
        """The complaint, if there is cause for one."""
        return self.trouble and f"{self.complaint}."

    async def run(self) -> None:
        while True:
            try:
                # Whatever the start of a connection is waiting for, it is then tried afresh.
                async with asyncio.timeout(3 * TIMEOUT_S) as self._patience:
                    await self._connect_and_hold(f"rtattitude{secrets.token_hex(6)}")
            except OSError as error:
                self.trouble = _explained(str(error) or "timed out")
            finally:
                self.connected.clear()
            end_if_cancelled()
            await asyncio.sleep(_RETRY_S[min(self._failures, len(_RETRY_S) - 1)])
            self._failures += 1

    async def _connect_and_hold(self, identifier: str) -> None:
        """Calls `_note_connected`, and ends with the connection, by an OSError."""
        raise NotImplementedError

    def _note_connected(self) -> None:
        self._patience.reschedule(None)
        self.trouble, self._failures = None, 0
        self.connections += 1
        self.connected.set()


@asynccontextmanager
async def connected(*links: Link, advice: str = "") -> AsyncIterator[None]:
    """Keeps links up for the length of the block. Raises InputError if they can't be made."""
    tasks = [asyncio.create_task(link.run()) for link in links]
    try:
        try:
            async with asyncio.timeout(TIMEOUT_S + 1):
                for link in links:
                    await link.connected.wait()
        except TimeoutError:
            raise InputError(f"{links[0].complaint}. {advice}".strip()) from None
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


def end_if_cancelled() -> None:
    """aiomqtt uses `wait_for`, which before Python 3.12 can swallow a cancellation."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


def _explained(text: str) -> str:
    if "Not authorized" in text or "Bad user name" in text:
        return "it refused the user name or password"
    if "CERTIFICATE_VERIFY_FAILED" in text:
        return f"its certificate is not trusted; check ca_file and the URL's host: {text}"
    if "timed out" in text:
        return "no answer, which may mean a wrong password, or TLS at one end only"
    return text
