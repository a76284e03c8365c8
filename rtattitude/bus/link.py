"""Connections to the broker that mend themselves."""

import asyncio
import logging
import secrets
import socket
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import aiomqtt

from rtattitude.bus.address import Address
from rtattitude.bus.packets import Message

_RETRY_S = (0.1, 0.2, 0.5, 1.0)
_KEEPALIVE_S = 10
_TIMEOUT_S = 5.0

# What aiomqtt logs it also raises, and that ends up in `Link.trouble`.
_quiet = logging.getLogger(f"{__name__}.client")
_quiet.setLevel(logging.CRITICAL)


class Bus(NamedTuple):
    address: Address
    vehicle: str

    @property
    def prefix(self) -> str:
        return f"rtattitude/{self.vehicle}/"


class Inbox:
    """A bounded queue that gives up its oldest message when full."""

    def __init__(
        self, most_messages: int, most_bytes: int, on_drop: Callable[[Message], None]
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

    def _pop(self) -> Message:
        message = self._messages.popleft()
        self._bytes -= len(message.payload)
        return message


class Link:
    """One connection, kept up for as long as `run` runs.

    Use one link to publish and another to subscribe. The embedded broker leaves Nagle's algorithm
    on, which on a two-way connection holds a message back for milliseconds.
    """

    def __init__(
        self,
        bus: Bus,
        topics: Sequence[str] = (),
        deliver: Callable[[Message], None] = lambda _: None,
        will: Message | None = None,
    ) -> None:
        self._bus, self._topics, self._deliver, self._will = bus, topics, deliver, will
        self._prefix = bus.prefix
        self._client: aiomqtt.Client | None = None
        self.connected = asyncio.Event()  # and subscribed
        self.trouble: str | None = None

    async def run(self) -> None:
        failures = 0
        while True:
            try:
                async with self._new_client() as client:
                    for topic in self._topics:
                        await client.subscribe(self._prefix + topic)
                    self._client, self.trouble, failures = client, None, 0
                    self.connected.set()
                    await anext(client.messages)  # they go to `deliver`; this waits for the end
            except aiomqtt.MqttError as error:
                self.trouble = str(error)
            finally:
                self._client = None
                self.connected.clear()
            await asyncio.sleep(_RETRY_S[min(failures, len(_RETRY_S) - 1)])
            failures += 1

    async def publish(self, message: Message, retain: bool = False) -> bool:
        """False if there is no connection: an attitude that waited for one would be stale."""
        if self._client is None:
            return False
        try:
            await self._client.publish(self._prefix + message.topic, message.payload, retain=retain)
        except aiomqtt.MqttError:
            return False
        return True

    def _new_client(self) -> aiomqtt.Client:
        deliver, prefix_length = self._deliver, len(self._prefix)

        class Bypass(asyncio.Queue[aiomqtt.Message]):
            """aiomqtt's own queue costs a task per message, and drops the newest when full."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                deliver(Message(item.topic.value[prefix_length:], item.payload))

        will = self._will
        return aiomqtt.Client(
            *self._bus.address,
            identifier=f"rtattitude{secrets.token_hex(6)}",
            queue_type=Bypass,
            will=will and aiomqtt.Will(self._prefix + will.topic, will.payload, retain=True),
            keepalive=_KEEPALIVE_S,
            timeout=_TIMEOUT_S,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_quiet,
        )
