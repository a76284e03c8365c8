"""The short cut for small messages, against paho itself."""

import socket
from contextlib import suppress

import paho.mqtt.client as paho
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtattitude.bus.small_messages import MOST_BYTES, SmallSender, receive

TOPICS = st.text(st.characters(codec="utf-8", exclude_characters="+#\0"), min_size=1, max_size=40)
SIZES = st.one_of(st.integers(0, 200), st.integers(MOST_BYTES - 2, 17_000))


def by_paho(topic, payload, qos=0, retain=False):
    near, far = socket.socketpair()
    with near, far:
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client._sock = near
        client.publish(topic, payload, qos, retain)
        return far.recv(20_000)


def left_in(link):
    with suppress(BlockingIOError):
        return link.recv(50_000, socket.MSG_DONTWAIT)
    return b""


@given(TOPICS, SIZES)
def test_it_sends_pahos_bytes_or_nothing(topic, size):
    near, far = socket.socketpair()
    with near, far:
        is_sent = SmallSender(near).send(topic, payload := b"\x85" * size)
        assert is_sent == (size <= MOST_BYTES)
        assert left_in(far) == (by_paho(topic, payload) if is_sent else b"")


@given(TOPICS, SIZES, st.sampled_from([(0, False), (0, True), (1, False)]), st.integers(-3, 9))
def test_it_reads_just_one_whole_packet_or_nothing(topic, size, flags, beyond):
    packet, heard = by_paho(topic, payload := b"\x85" * size, *flags), []
    data = (packet * 2)[: len(packet) + beyond]
    near, far = socket.socketpair()
    with near, far:
        near.sendall(data)
        is_read = receive(far, lambda *message: heard.append(message))
        assert is_read == (beyond >= 0 and not any(flags) and len(packet) <= 2**14 + 2)
        assert heard == [(topic, payload)] * is_read
        assert left_in(far) == data[len(packet) * is_read :]


def test_a_full_socket_is_left_to_paho_and_a_closed_one_raises():
    with socket.create_server(("127.0.0.1", 0)) as server:
        near, (far, _) = socket.create_connection(server.getsockname()), server.accept()
    with near:
        near.setblocking(False)
        sender = SmallSender(near)
        while sender.send("a", bytes(MOST_BYTES)):
            pass
        far.close()
        with pytest.raises(OSError):
            for _ in range(100_000):
                sender.send("a", b"")
