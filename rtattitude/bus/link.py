"""Connections to the broker that mend themselves."""

import asyncio
import logging
import secrets
import socket
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from typing import Any

import aiomqtt
import paho.mqtt.client as paho

from rtattitude.bus.access import Bus
from rtattitude.bus.packets import Message
from rtattitude.errors import InputError

_RETRY_S = (0.1, 0.2, 0.5, 1.0)
_KEEPALIVE_S = 10
_TIMEOUT_S = 5.0
_MOST_UNSENT, _MOST_UNSENT_BYTES = 2_000, 64_000_000

# What aiomqtt logs it also raises, and that ends up in `Link.trouble`.
_quiet = logging.getLogger(f"{__name__}.client")
_quiet.setLevel(logging.CRITICAL)


class Link:
    """One connection, kept up for as long as `run` runs. Use it only on that event loop.

    Use one link to publish and another to subscribe. A broker may leave Nagle's algorithm
    on, which on a two-way connection holds a message back for milliseconds.

    aiomqtt connects, subscribes and drives the socket. Messages themselves pass through the paho
    client inside it, because aiomqtt's queue and its deferred writes each add turns of the event
    loop, and together those take longer than the filter does.
    """

    def __init__(
        self,
        bus: Bus,
        topics: Sequence[str] = (),
        deliver: Callable[[Message], None] = lambda _: None,
        will: Message | None = None,
        retain_will: bool = False,
        deliver_stored: Callable[[Message], None] | None = None,
    ) -> None:
        """`deliver_stored`, if it is given, gets what the broker had retained from before."""
        self._deliver_stored = deliver_stored or deliver
        self._bus, self._topics, self._deliver = bus, topics, deliver
        self._will = will and aiomqtt.Will(
            bus.prefix + will.topic, will.payload, retain=retain_will
        )
        self._prefix, self._commands = bus.prefix, f"{bus.prefix}command"
        self._paho: paho.Client | None = None
        self._unsent: deque[tuple[paho.MQTTMessageInfo, int]] = deque()  # each with its size
        self._unsent_bytes = 0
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
        failures = 0
        while True:
            try:
                async with self._new_client() as client:
                    client._client.on_message = self._on_message
                    client._client.on_publish = None
                    client._client.on_socket_register_write = _write_when_ready
                    for topic in self._topics:
                        await client.subscribe(self._prefix + topic)
                    _end_if_cancelled()
                    self._paho, self.trouble, failures = client._client, None, 0
                    self.connections += 1
                    self.connected.set()
                    await anext(client.messages)  # none come this way: it waits for the end
            except aiomqtt.MqttError as error:
                self.trouble = _explained(error)
            finally:
                self._paho, self._unsent, self._unsent_bytes = None, deque(), 0
                self.connected.clear()
            _end_if_cancelled()
            await asyncio.sleep(_RETRY_S[min(failures, len(_RETRY_S) - 1)])
            failures += 1

    def publish(self, message: Message, retain: bool = False) -> bool:
        """False if the broker is away or has stopped reading. Nothing is kept for its return."""
        client, topic = self._paho, self._prefix + message.topic
        if client is None:
            return False
        if client.want_write():
            self._forget_written()
            if len(self._unsent) >= _MOST_UNSENT or self._unsent_bytes > _MOST_UNSENT_BYTES:
                return False
            receipt = client.publish(topic, message.payload, 0, retain)
            if not receipt.rc:
                self._unsent.append((receipt, len(message.payload)))
                self._unsent_bytes += len(message.payload)
            return not receipt.rc
        # With no event loop to hand it to, paho writes at once.
        when_writable, client.on_socket_register_write = client.on_socket_register_write, None
        failed = client.publish(topic, message.payload, 0, retain).rc
        client.on_socket_register_write = when_writable
        if client.want_write() and when_writable and (connection := client.socket()):
            when_writable(client, None, connection)
        return not failed

    async def drain(self) -> None:
        """Wait until all that was published has been written, or the connection is lost."""
        while self._paho is not None and self._paho.want_write():  # noqa: ASYNC110
            await asyncio.sleep(0.001)

    def _forget_written(self) -> None:
        while self._unsent and (self._unsent[0][0].rc or self._unsent[0][0].is_published()):
            self._unsent_bytes -= self._unsent.popleft()[1]

    def _on_message(self, _client: paho.Client, _data: object, message: paho.MQTTMessage) -> None:
        # A command that was left on the broker belongs to some earlier moment.
        if message.retain and message.topic.startswith(self._commands):
            return
        deliver = self._deliver_stored if message.retain else self._deliver
        deliver(Message(message.topic[len(self._prefix) :], bytes(message.payload)))

    def _new_client(self) -> aiomqtt.Client:
        address, _, login, tls = self._bus
        return aiomqtt.Client(
            address.host,
            address.port,
            username=login.username if login else None,
            password=login.password if login else None,
            tls_context=tls,
            identifier=f"rtattitude{secrets.token_hex(6)}",
            will=self._will,
            keepalive=_KEEPALIVE_S,
            timeout=_TIMEOUT_S,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_quiet,
        )


@asynccontextmanager
async def connected(*links: Link, advice: str = "") -> AsyncIterator[None]:
    """Keeps links up for the length of the block. Raises InputError if they can't be made."""
    tasks = [asyncio.create_task(link.run()) for link in links]
    try:
        try:
            async with asyncio.timeout(_TIMEOUT_S + 1):
                for link in links:
                    await link.connected.wait()
        except TimeoutError:
            raise InputError(f"{links[0].complaint}. {advice}".strip()) from None
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


def _write_when_ready(client: paho.Client, _data: object, connection: Any) -> None:
    """aiomqtt puts this off by a turn of the loop, in which a dying broker can close the socket."""
    asyncio.get_running_loop().add_writer(connection.fileno(), client.loop_write)


def _end_if_cancelled() -> None:
    """aiomqtt uses `wait_for`, which before Python 3.12 can swallow a cancellation."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


def _explained(error: aiomqtt.MqttError) -> str:
    text = str(error)
    if "Not authorized" in text or "Bad user name" in text:
        return "it refused the user name or password"
    if "CERTIFICATE_VERIFY_FAILED" in text:
        return f"its certificate is not trusted; check ca_file and the URL's host: {text}"
    if "timed out" in text:
        return "no answer, which may mean a wrong password, or TLS at one end only"
    return text
