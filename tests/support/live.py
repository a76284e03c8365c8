"""Real processes and brokers, and a client that uses only paho and msgpack, as a user's would."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from collections import defaultdict
from pathlib import Path

import msgpack
import paho.mqtt.client as paho

COMMAND = str(Path(sys.executable).with_name("rtattitude"))
MOSQUITTO = shutil.which("mosquitto", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
PATIENCE_S = 240  # enough for a first run, which compiles


def rtattitude(*arguments, **options):
    command = [COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, **options)


def wait_for(condition, what, timeout_s=30):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return result


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def process(*command, **options):
    child = subprocess.Popen(list(map(str, command)), **options)
    try:
        yield child
    finally:
        child.terminate()
        try:
            child.communicate(timeout=15)
        except subprocess.TimeoutExpired:
            child.kill()
            child.communicate()


@contextlib.contextmanager
def mosquitto(folder, port):
    settings = folder / "mosquitto.conf"
    settings.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n")
    with process(MOSQUITTO, "-c", settings, stderr=subprocess.DEVNULL) as broker:
        wait_for(lambda: is_listening(port), "Mosquitto")
        yield broker


def connect(port):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return client


class Client(contextlib.AbstractContextManager):
    """Collects the packets of some topics in `heard`."""

    def __init__(self, port, topics=("attitude", "status"), vehicle="gondola"):
        wait_for(lambda: is_listening(port), "the broker", PATIENCE_S)
        self.prefix, self.heard = f"rtattitude/{vehicle}/", defaultdict(list)
        self._out, self._in = connect(port), connect(port)
        subscribed = threading.Event()
        self._in.on_message = self._take
        self._in.on_subscribe = lambda *_: subscribed.set()
        self._in.subscribe([(self.prefix + topic, 0) for topic in topics])
        self._in.loop_start()
        self._out.loop_start()
        assert subscribed.wait(10)

    def _take(self, _client, _data, message):
        self.heard[message.topic.removeprefix(self.prefix)].append(msgpack.unpackb(message.payload))

    def send(self, topic, packet):
        payload = packet if isinstance(packet, bytes) else msgpack.packb({"v": 1, **packet})
        self._out.publish(self.prefix + topic, payload).wait_for_publish(10)

    def play(self, timed_messages, speed):
        start = time.monotonic()
        for arrival_s, message in timed_messages:
            time.sleep(max(start + arrival_s / speed - time.monotonic(), 0))
            self.send(*message)

    def status_when(self, condition, what, timeout_s=30):
        statuses = self.heard["status"]
        wait_for(lambda: statuses and condition(statuses[-1]), what, timeout_s)
        return statuses[-1]

    def wait_until_ready(self):
        return self.status_when(lambda status: status["ready"], "the service", PATIENCE_S)

    def __exit__(self, *_):
        for client in (self._in, self._out):
            client.disconnect()
            client.loop_stop()
