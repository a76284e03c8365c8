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
import pytest
from rtattitude.sim.simulation import Simulation

from rtattitude import InputError
from rtattitude.cli.commands import build_app
from tests.support.data import ROOT
from tests.support.flights import Flown

COMMAND = str(Path(sys.executable).with_name("rtattitude"))
MOSQUITTO = shutil.which("mosquitto", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
FLOAT = (ROOT / "configs/float.toml").read_text()
PATIENCE_S = 240  # enough for a first run, which compiles


def rtattitude(*arguments, **options):
    command = [COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, **options)


def refusal(*arguments):
    """What a command says of bad input. It runs in this process, which saves its start-up."""
    with pytest.raises(InputError) as error:
        build_app()(list(map(str, arguments)), standalone_mode=False)
    return str(error.value)


def in_process(capsys, *arguments):
    """The exit status and standard output."""
    status = build_app()(list(map(str, arguments)), standalone_mode=False)
    return status or 0, capsys.readouterr().out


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
def mosquitto(folder, port, text=None):
    settings = folder / "mosquitto.conf"
    plain = f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
    settings.write_text(text or plain)
    with process(MOSQUITTO, "-c", settings, stderr=subprocess.DEVNULL) as broker:
        wait_for(lambda: is_listening(port), "Mosquitto")
        yield broker


def write_config(folder, port, text=FLOAT, embedded=True, bus=""):
    address = f"port = {port}" if embedded else f'url = "mqtt://127.0.0.1:{port}"'
    (folder / "config.toml").write_text(f"{text}\n[bus]\n{address}\n{bus}\n")
    return folder / "config.toml"


@contextlib.contextmanager
def command(log, *arguments, **options):
    """A command in the background, with its messages in the file `log`."""
    with log.open("w") as file, process(COMMAND, *arguments, stderr=file, **options) as running:
        yield running
    assert "Traceback" not in log.read_text()


def service(folder, port, text=FLOAT, embedded=True, arguments=(), **options):
    config = write_config(folder, port, text, embedded)
    return command(folder / "log", "run", config, *arguments, **options)


def wait_for_end(client, flight):
    end_ns, heard = flight.start_ns + round(flight.duration_s * 1e9), client.heard["attitude"]
    wait_for(lambda: heard and heard[-1]["t_ns"] == end_ns, "the last attitude")
    return Flown(Simulation(flight), heard, [])


def connect(port, login=None, ca_file=None):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    if login:
        client.username_pw_set(*login)
    if ca_file:
        client.tls_set(str(ca_file))
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return client


class Client(contextlib.AbstractContextManager):
    """Collects the packets of some topics in `heard`."""

    def __init__(self, port, topics=("attitude", "status"), vehicle="gondola", **access):
        wait_for(lambda: is_listening(port), "the broker", PATIENCE_S)
        self.prefix, self.heard = f"rtattitude/{vehicle}/", defaultdict(list)
        self._out, self._in = connect(port, **access), connect(port, **access)
        subscribed = threading.Event()
        self._in.on_message = self._take
        self._in.on_subscribe = lambda *_: subscribed.set()
        # Only once the broker has accepted it, and again if it has to connect again.
        self._in.on_connect = lambda *_: self._in.subscribe([(self.prefix + t, 0) for t in topics])
        self._in.loop_start()
        self._out.loop_start()
        assert subscribed.wait(10)

    def _take(self, _client, _data, message):
        self.heard[message.topic.removeprefix(self.prefix)].append(msgpack.unpackb(message.payload))

    def send(self, topic, packet, retain=False):
        payload = packet if isinstance(packet, bytes) else msgpack.packb({"v": 1, **packet})
        self._out.publish(self.prefix + topic, payload, retain=retain).wait_for_publish(10)

    def play(self, timed_messages, speed):
        start = time.monotonic()
        for arrival_s, message in timed_messages:
            time.sleep(max(start + arrival_s / speed - time.monotonic(), 0))
            self.send(*message)

    def latest_when(self, topic, condition, what, timeout_s=30):
        heard = self.heard[topic]
        try:
            return wait_for(
                lambda: heard and condition(last := heard[-1]) and last, what, timeout_s
            )
        except AssertionError as error:
            error.add_note(f"{len(heard)} packets came on {topic}, ending with {heard[-1:]}")
            raise

    def status_when(self, condition, what, timeout_s=30):
        return self.latest_when("status", condition, what, timeout_s)

    def wait_for_event(self, text):
        events = self.heard["event"]
        return wait_for(lambda: [each for each in events if text in each["text"]], text)[0]

    def wait_until_ready(self):
        return self.status_when(lambda status: status["ready"], "the service", PATIENCE_S)

    def __exit__(self, *_):
        for client in (self._in, self._out):
            client.disconnect()
            client.loop_stop()
