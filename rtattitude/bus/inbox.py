"""The queue in front of an actor."""

import asyncio
from collections import deque
from collections.abc import Callable

from rtattitude.bus.packets import Message


class Inbox:
    """A bounded queue that gives up its oldest message when full."""

    def __init__(
        self, most_messages: int, most_bytes: int, on_drop: Callable[[Message], object]
    ) -> None:
        self._most_messages, self._most_bytes, self._on_drop = most_messages, most_bytes, on_drop
        self._messages: deque[Message] = deque()
        self._bytes = 0
        self._filled = asyncio.Event()

    def put(self, message: Message) -> None:
        self._messages.append(message)
        self._bytes += len(message.payload)
        while len(self._messages) > self._most_messages or (
            self._bytes > self._most_bytes and len(self._messages) > 1
        ):
            self._on_drop(self._pop())
        self._filled.set()

    async def get(self) -> Message:
        while not self._messages:
            self._filled.clear()
            await self._filled.wait()
        return self._pop()

    async def get_some(self, most: int) -> list[Message]:
        """At least one."""
        first = await self.get()
        return [first, *(self._pop() for _ in range(min(len(self._messages), most - 1)))]

    def _pop(self) -> Message:
        message = self._messages.popleft()
        self._bytes -= len(message.payload)
        return message
