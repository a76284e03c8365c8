"""A program's connection to a running service. It imports nothing of the filter."""

import asyncio
import math
from collections import deque
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, suppress
from os import PathLike
from typing import Any, Generic, Self, TypeVar

from rtattitude.bus.access import Bus, Login
from rtattitude.bus.commander import Commander, command_of
from rtattitude.bus.link import Link, connected
from rtattitude.bus.packets import FRAME_BYTES, Message, decode, unpack
from rtattitude.bus.publisher import Publisher
from rtattitude.bus.sensor_packets import SENSOR_PACKETS
from rtattitude.bus.subscriber import Subscriber
from rtattitude.config.operations import BusSettings
from rtattitude.config.values import checked_name
from rtattitude.errors import InputError
from rtattitude.library.attitude import Attitude, attitude_of
from rtattitude.library.packing import GivenPacket, Packer
from rtattitude.library.recent import RecentAttitudes

_MOST_WAITING = 10_000
_ADVICE = "Start one with `rtattitude run`."
_File = str | PathLike[str] | None
Item = TypeVar("Item")


class _Mailbox(Generic[Item]):
    """A reader that falls far behind loses the oldest, and holds nothing up."""

    def __init__(self) -> None:
        self._items, self._has_news = deque[Item](maxlen=_MOST_WAITING), asyncio.Event()
        self.dropped, self._is_read, self._is_closed = 0, False, False

    def put(self, item: Item) -> None:
        self.dropped += self._is_read and len(self._items) == _MOST_WAITING
        self._items.append(item)
        self._has_news.set()

    def close(self) -> None:
        self._is_closed = True
        self._has_news.set()

    async def items(self) -> AsyncIterator[Item]:
        self._is_read = True
        while self._items or not self._is_closed:
            if self._items:
                yield self._items.popleft()
            else:
                self._has_news.clear()
                await self._has_news.wait()


class Client:
    """Use it in `async with`. It reconnects by itself for as long as that lasts."""

    def __init__(
        self,
        url: str = "mqtt://127.0.0.1:1883",
        vehicle: str = "gondola",
        *,
        instrument: str | None = None,
        acceleration_deg_s2: float = 1.0,
        username: str | None = None,
        password: str | None = None,
        ca_file: _File = None,
        cert_file: _File = None,
        key_file: _File = None,
    ) -> None:
        if not 0 <= acceleration_deg_s2 < math.inf:
            raise InputError("acceleration_deg_s2 must be a number, and not negative")
        if bool(username) != bool(password):
            raise InputError("give both username and password, or neither")
        files = {"ca_file": ca_file, "cert_file": cert_file, "key_file": key_file}
        settings = BusSettings.model_construct(None, **files)
        login = Login(username, password) if username and password else None
        self._bus = Bus.at(url, checked_name("vehicle", vehicle), settings, login)
        self._topic = "attitude"
        if instrument is not None:
            self._topic = f"pointing/{checked_name('instrument', instrument)}"
        self._recent, self._packer = RecentAttitudes(acceleration_deg_s2), Packer()
        self._attitudes, self._exits, self._links = (
            _Mailbox[Attitude](),
            AsyncExitStack(),
            list[Link](),
        )

    async def __aenter__(self) -> Self:
        self._out, self._attitudes = Publisher(self._bus), _Mailbox[Attitude]()
        self._commander = Commander(self._out)
        links = [self._out, Subscriber(self._bus, [self._topic, "ack"], self._hear)]
        await self._exits.enter_async_context(connected(*links, advice=_ADVICE))
        self._exits.callback(self._attitudes.close)
        self._links = links
        return self

    async def __aexit__(self, *_: object) -> None:
        self._links = []
        await self._exits.aclose()

    @property
    def is_connected(self) -> bool:
        return bool(self._links) and all(link.connected.is_set() for link in self._links)

    @property
    def dropped(self) -> int:
        """Attitudes that `attitudes` was too slow for."""
        return self._attitudes.dropped

    @property
    def latest(self) -> Attitude | None:
        return self._recent.latest

    def at(self, t_ns: int) -> Attitude:
        """Within the 10 s before the latest attitude, or the second after it."""
        return self._recent.at(t_ns)

    def attitudes(self) -> AsyncIterator[Attitude]:
        """Each that has come since the client was opened, until it is closed."""
        self._check_open()
        return self._attitudes.items()

    async def packets(self, *topics: str) -> AsyncIterator[tuple[str, dict[str, Any]]]:
        """Those of any other topics, which may have MQTT's wildcards, each with its own topic."""
        self._check_open()
        if not topics:
            raise InputError("name a topic, such as status or health/#")
        box, exits = _Mailbox[Message](), AsyncExitStack()
        self._exits.push_async_callback(exits.aclose)
        async with exits:
            await exits.enter_async_context(connected(Subscriber(self._bus, topics, box.put)))
            exits.callback(box.close)
            async for topic, payload in box.items():
                try:
                    fields = unpack(payload, FRAME_BYTES)
                except InputError:
                    continue
                yield topic, fields

    async def publish(self, topic: str, packet: GivenPacket) -> bool:
        """False if the broker is away: nothing is kept for its return."""
        self._check_open()
        message, kind = self._packer.message(topic, packet), SENSOR_PACKETS.get(topic.split("/")[0])
        if kind and not isinstance(packet, bytes):
            try:
                decode(kind, message.payload)
            except InputError as error:
                raise InputError(f"{topic}: {error}") from None
        is_sent = self._out.publish(message)
        await self._out.drain()
        await asyncio.sleep(0)  # so that a loop which only publishes still hears
        return is_sent

    async def command(self, do: str, /, *, timeout_s: float = 5.0, **fields: Any) -> str:
        """Returns what was done. Raises InputError if it is refused, and TimeoutError."""
        self._check_open()
        answer = await self._commander.send(*command_of(do, fields, None), timeout_s)
        if answer is None:
            raise TimeoutError(f"no answer to {do} came from {self._bus.address} in {timeout_s} s")
        if not answer.ok:
            raise InputError(answer.text)
        return answer.text

    def _check_open(self) -> None:
        if not self._links:
            raise InputError("the client is not open. Use it in `async with`.")

    def _hear(self, message: Message) -> None:
        if message.topic == "ack":
            self._commander.hear(message)
            return
        with suppress(InputError):
            self._recent.add(attitude := attitude_of(message.payload))
            self._attitudes.put(attitude)
