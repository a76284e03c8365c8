"""A link that receives, through aiomqtt."""

import asyncio
import logging
import socket
from collections.abc import Callable, Sequence
from typing import cast

import aiomqtt
import paho.mqtt.client as paho
from paho.mqtt.enums import MQTTErrorCode

from rtattitude.bus import small_messages
from rtattitude.bus.access import Bus
from rtattitude.bus.link import KEEPALIVE_S, TIMEOUT_S, Link, end_if_cancelled
from rtattitude.bus.packets import Message

# What aiomqtt logs it also raises, and that ends up in `Link.trouble`.
_quiet = logging.getLogger(f"{__name__}.client")
_quiet.setLevel(logging.CRITICAL)


class Subscriber(Link):
    def __init__(
        self,
        bus: Bus,
        topics: Sequence[str],
        deliver: Callable[[Message], None],
        deliver_stored: Callable[[Message], None] | None = None,
    ) -> None:
        """`deliver_stored`, if it is given, gets what the broker had retained from before."""
        super().__init__(bus)
        self._topics, self._prefix = topics, bus.prefix
        self._deliver, self._deliver_stored = deliver, deliver_stored or deliver

    async def _connect_and_hold(self, identifier: str) -> None:
        (address, _, login, tls), take = self._bus, self._take

        class Immediate(asyncio.Queue[aiomqtt.Message]):
            """A real queue would add turns of the event loop, which take longer than the filter."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                take(item)

        client = aiomqtt.Client(
            address.host,
            address.port,
            username=login.username if login else None,
            password=login.password if login else None,
            tls_context=tls,
            identifier=identifier,
            queue_type=Immediate,
            keepalive=KEEPALIVE_S,
            timeout=TIMEOUT_S,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_quiet,
        )
        try:
            async with client:
                for topic in self._topics:
                    await client.subscribe(self._prefix + topic)
                end_if_cancelled()
                self._read_small_ones_first(client._client)
                self._note_connected()
                await anext(client.messages)  # none come this way: it waits for the end
        except aiomqtt.MqttError as error:
            raise ConnectionError(str(error)) from None
        finally:
            # If the broker goes just as this is cancelled, nobody reads aiomqtt's own record of
            # that, and asyncio would later print it with a traceback.
            if not (ended := client._disconnected).cancel() and not ended.cancelled():
                ended.exception()

    def _read_small_ones_first(self, client: paho.Client) -> None:
        """aiomqtt's event loop calls this of its paho client, whenever the socket can be read."""
        link, by_paho = cast(socket.socket, client.socket()), client.loop_read

        def read(max_packets: int = 1) -> MQTTErrorCode:
            is_between_packets = not client._in_packet["command"]
            if is_between_packets and small_messages.receive(link, self._take_small):
                return MQTTErrorCode.MQTT_ERR_SUCCESS
            return by_paho(max_packets)

        if small_messages.is_plain(link):
            client.loop_read = read  # type: ignore[method-assign]

    def _take_small(self, topic: str, payload: bytes) -> None:
        self._deliver(Message(topic[len(self._prefix) :], payload))

    def _take(self, message: aiomqtt.Message) -> None:
        topic, payload = message.topic.value[len(self._prefix) :], message.payload
        if not message.retain:
            self._deliver(Message(topic, bytes(payload)))
        elif not topic.startswith("command"):  # one that was left belongs to some earlier moment
            self._deliver_stored(Message(topic, bytes(payload)))
