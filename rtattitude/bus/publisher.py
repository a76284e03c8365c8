"""A link that sends, through paho, which is the library beneath aiomqtt.

aiomqtt puts each write off by turns of the event loop, which take longer than the filter does.
Left to itself, paho writes at once.
"""

import asyncio
import socket
from collections import deque
from contextlib import suppress
from typing import cast

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

from rtattitude.bus.access import Bus
from rtattitude.bus.link import KEEPALIVE_S, TIMEOUT_S, Link
from rtattitude.bus.packets import Message
from rtattitude.bus.small_messages import SmallSender, is_plain

_MOST_UNSENT, _MOST_UNSENT_BYTES = 2_000, 64_000_000
_PING_CHECK_S = 1.0


def paho_client(bus: Bus, identifier: str) -> paho.Client:
    client = paho.Client(CallbackAPIVersion.VERSION2, identifier, reconnect_on_failure=False)
    client.connect_timeout = TIMEOUT_S
    if bus.login:
        client.username_pw_set(bus.login.username, bus.login.password)
    if bus.tls:
        client.tls_set_context(bus.tls)
    return client


class Publisher(Link):
    def __init__(self, bus: Bus, will: Message | None = None, retain_will: bool = False) -> None:
        super().__init__(bus)
        self._prefix, self._will, self._retain_will = bus.prefix, will, retain_will
        self._connection: _Connection | None = None

    def publish(self, message: Message, retain: bool = False) -> bool:
        """False if the broker is away or has stopped reading. Nothing is kept for its return."""
        if self._connection is None:
            return False
        return self._connection.publish(self._prefix + message.topic, message.payload, retain)

    async def drain(self) -> None:
        """Wait until all that was published has been written, or the connection is lost."""
        while self._connection and self._connection.client.want_write():  # noqa: ASYNC110
            await asyncio.sleep(0.001)

    async def _connect_and_hold(self, identifier: str) -> None:
        client, (host, port, *_) = paho_client(self._bus, identifier), self._bus.address
        if will := self._will:
            client.will_set(self._prefix + will.topic, will.payload, 0, self._retain_will)
        await asyncio.to_thread(client.connect, host, port, KEEPALIVE_S)
        connection = _Connection(client)
        try:
            await connection.accepted()
            self._connection = connection
            self._note_connected()
            await connection.hold()
        finally:
            self._connection = None
            await connection.close()


class _Connection:
    """Drives a connected client's socket from the event loop."""

    def __init__(self, client: paho.Client) -> None:
        if client.socket() is None:
            raise ConnectionError("it closed the connection")
        self.client, self._loop = client, asyncio.get_running_loop()
        self._socket = cast(socket.socket, client.socket())
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._answered, self._closed, self._answer = asyncio.Event(), asyncio.Event(), "timed out"
        self._unsent: deque[tuple[paho.MQTTMessageInfo, int]] = deque()  # each with its size
        self._unsent_bytes, self._is_writing = 0, False
        self._small = SmallSender(self._socket) if is_plain(self._socket) else None
        client.on_connect, client.on_socket_close = self._on_connect, self._on_close
        self._loop.add_reader(self._socket, client.loop_read)
        self._watch_writes()

    async def accepted(self) -> None:
        async with asyncio.timeout(TIMEOUT_S):
            await self._answered.wait()
        if not self.client.is_connected():
            raise ConnectionError(self._answer)

    async def hold(self) -> None:
        while not await self._closes_within(_PING_CHECK_S):
            self.client.loop_misc()
            self._watch_writes()
        raise ConnectionError("the connection was lost")

    async def close(self) -> None:
        """With a goodbye, after all else, so that the broker doesn't send the will."""
        try:
            if not self._closed.is_set():
                self.client.disconnect()
                self._watch_writes()
                await self._closes_within(TIMEOUT_S)
        finally:
            self._on_close()
            self._socket.close()

    def publish(self, topic: str, payload: bytes, retain: bool) -> bool:
        if self._small and not (retain or self.client.want_write()):
            try:
                if self._small.send(topic, payload):
                    return True
            except OSError:
                self._on_close()
        if self._closed.is_set():
            return False
        if self._small:
            self._small.has_room = False
        while self._unsent and (self._unsent[0][0].rc or self._unsent[0][0].is_published()):
            self._unsent_bytes -= self._unsent.popleft()[1]
        if len(self._unsent) >= _MOST_UNSENT or self._unsent_bytes > _MOST_UNSENT_BYTES:
            return False
        receipt = self.client.publish(topic, payload, 0, retain)
        if not receipt.rc and self.client.want_write():
            self._unsent.append((receipt, len(payload)))
            self._unsent_bytes += len(payload)
            self._watch_writes()
        return not receipt.rc

    async def _closes_within(self, wait_s: float) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                await self._closed.wait()
        return self._closed.is_set()

    def _watch_writes(self) -> None:
        if not self._closed.is_set() and self.client.want_write() != self._is_writing:
            self._is_writing = not self._is_writing
            if self._is_writing:
                self._loop.add_writer(self._socket, self._write)
            else:
                self._loop.remove_writer(self._socket)

    def _write(self) -> None:
        self.client.loop_write()
        self._watch_writes()

    def _on_connect(
        self, _client: object, _data: object, _flags: object, reason: object, *_: object
    ) -> None:
        self._answer = str(reason)
        self._answered.set()

    def _on_close(self, *_: object) -> None:
        if not self._closed.is_set():
            self._loop.remove_reader(self._socket)
            self._loop.remove_writer(self._socket)
        self._small = None
        self._closed.set()
        self._answered.set()
