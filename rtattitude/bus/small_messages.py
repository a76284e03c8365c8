"""Moves small messages past paho, which takes as long over each as the filter does.

These are PUBLISH packets at QoS 0 (MQTT 3.1.1, section 3.3), on a socket with no TLS. All else is
left to paho: the session, large messages, retained ones, and whatever can't go whole at once.
"""

import select
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

MOST_BYTES = 8_192  # of a payload

_PUBLISH, _MORE = 0x30, 0x80  # and the bit of a length's first byte that says that it has a second
_MOST_LENGTH = 2**14 - 1  # that two bytes hold


def is_plain(link: object) -> bool:
    is_bare = isinstance(link, socket.socket) and not isinstance(link, ssl.SSLSocket)
    return is_bare and hasattr(select, "poll")


def receive(link: socket.socket, deliver: Callable[[str, bytes], None]) -> bool:
    """If the next packet is such a one, and has all come. If not, nothing is read."""
    try:
        data = link.recv(_MOST_LENGTH + 3, socket.MSG_PEEK)
        if len(data) < 5 or data[0] != _PUBLISH or data[1] & data[2] & _MORE:
            return False
        start, length = (3, data[1] - _MORE + (data[2] << 7)) if data[1] & _MORE else (2, data[1])
        end, payload = start + length, start + 2 + (data[start] << 8 | data[start + 1])
        if not payload <= end <= len(data):
            return False
        topic = data[start + 2 : payload].decode()
    except (OSError, UnicodeError):
        return False  # paho meets the same, and knows what to do
    try:
        deliver(topic, data[payload:end])
    finally:
        with suppress(OSError):  # only now, so that the answer doesn't wait for it
            link.recv(end)
    return True


class SmallSender:
    def __init__(self, link: socket.socket) -> None:
        self._link, self._room = link, select.poll()
        self._room.register(link, select.POLLOUT)
        self.has_room = False  # whoever else writes to the socket clears this

    def send(self, topic: str, payload: bytes) -> bool:
        """False if nothing was sent. Raises OSError if the connection is of no more use."""
        head = _head_of(topic, len(payload)) if len(payload) <= MOST_BYTES else b""
        # A socket is only said to be writable when a good part of its buffer is free.
        if not head or not (self.has_room or self._room.poll(0)):
            return False
        if self._link.send(packet := head + payload) < len(packet):
            raise ConnectionError("it took only part of a packet")
        self.has_room = bool(self._room.poll(0))  # now, so that the next need not wait to ask
        return True


@lru_cache(maxsize=256)
def _head_of(topic: str, payload_bytes: int) -> bytes:
    """Empty for one that paho must see to."""
    name = topic.encode()
    length = 2 + len(name) + payload_bytes
    if length > _MOST_LENGTH or b"+" in name or b"#" in name:
        return b""
    size = [length] if length < _MORE else [length % _MORE | _MORE, length >> 7]
    return bytes([_PUBLISH, *size]) + len(name).to_bytes(2) + name
