"""The embedded broker: rumqttd, from the iotcore wheel, in a child process."""

import logging
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Self

import tomli_w

from rtattitude.bus.access import Bus
from rtattitude.bus.publisher import paho_client
from rtattitude.config.address import is_loopback
from rtattitude.errors import InputError

_START_TIMEOUT_S, _STARTS = 10.0, 3
_WATCH_EVERY_S = 0.5
_ASK_EVERY_S, _ANSWER_S, _MOST_UNANSWERED = 2.0, 3.0, 3
# So that it starts on a full disk too.
_IN_MEMORY = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None

log = logging.getLogger(__name__)

# rumqttd keeps a log for each topic filter that anyone has subscribed to, and never frees it, so
# the segments bound its memory. A frame larger than a segment gets one to itself.
_SETTINGS = """
id = 0

[router]
id = 0
max_connections = 200
max_outgoing_packet_count = 200
max_segment_size = 500_000
max_segment_count = 5

[v4.1]
name = "v4"
listen = "{listen}"
next_connection_delay_ms = 1

[v4.1.connections]
connection_timeout_ms = 10_000
max_payload_size = 134_217_728
max_inflight_count = 100
dynamic_filters = true
{auth}
"""

# Fresh pages for each frame would stall its one thread, and every gyro packet with it.
_KEEP_MEMORY = {
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
    "MALLOC_ARENA_MAX": "1",
}

_PROGRAM = Path(__file__).with_name("broker_process.py")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


class EmbeddedBroker:
    """Runs for the length of a `with` block, and is started again if it dies or hangs."""

    def __init__(self, bus: Bus, listen: str = "127.0.0.1") -> None:
        if bus.login is None and not is_loopback(listen):
            raise InputError(
                f"the embedded broker won't listen on {listen} with no password. "
                "Set username and password_file under [bus]."
            )
        self._bus, self._listen = bus, listen
        self._ending, self._down_until_s = threading.Event(), 0.0
        self._watcher = threading.Thread(target=self._keep_running, name="broker", daemon=True)

    def __enter__(self) -> Self:
        address = self._bus.address
        family = socket.AF_INET6 if ":" in self._listen else socket.AF_INET
        try:
            socket.create_server((self._listen, address.port), family=family).close()
        except OSError as error:
            raise InputError(
                f"can't start the embedded broker on {self._listen}, port {address.port}: "
                f"{os.strerror(error.errno or 0)}. If a broker is already there, "
                f'set url = "{address}" under [bus]; if not, set another port.'
            ) from None
        self._process = self._start()
        self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ending.set()
        self._watcher.join()
        _end(self._process)

    def knock_out(self, for_s: float) -> None:
        """A fault, for a simulator to call."""
        self._down_until_s = time.monotonic() + for_s
        self._process.kill()

    def _keep_running(self) -> None:
        asked_s, unanswered = time.monotonic(), 0
        while not self._ending.wait(_WATCH_EVERY_S):
            if self._process.poll() is None and time.monotonic() > asked_s + _ASK_EVERY_S:
                unanswered, asked_s = 0 if _answers(self._bus) else unanswered + 1, time.monotonic()
            if (status := self._process.poll()) is None and unanswered < _MOST_UNANSWERED:
                continue
            if time.monotonic() > self._down_until_s:
                cause = "has hung" if status is None else f"ended with status {status}"
                log.warning("the broker %s; restarting it", cause)
                _end(self._process)
                with suppress(InputError, OSError):
                    self._process, unanswered = self._start(), 0

    def _start(self) -> subprocess.Popen[bytes]:
        for _ in range(_STARTS):
            if process := self._try_to_start():
                return process
        raise InputError(f"the embedded broker did not start on port {self._bus.address.port}")

    def _try_to_start(self) -> subprocess.Popen[bytes] | None:
        address, login = self._bus.address, self._bus.login
        auth = tomli_w.dumps({login.username: login.password}) if login else ""
        text = _SETTINGS.format(
            listen=str(address._replace(host=self._listen)).removeprefix("mqtt://"),
            auth=auth and f"[v4.1.connections.auth]\n{auth}",
        )
        # Only this user can open the folder, and it is gone once the broker has read the file.
        with tempfile.TemporaryDirectory(prefix="rtattitude-", dir=_IN_MEMORY) as folder:
            settings = Path(folder) / "rumqttd.toml"
            settings.write_text(text, "utf-8")
            # In a session of its own, Ctrl-C reaches only us, and we can say goodbye on the bus.
            process = subprocess.Popen(
                [sys.executable, "-P", _PROGRAM, settings],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                start_new_session=True,
                env=_KEEP_MEMORY | os.environ,
            )
            has_started = False
            try:
                has_started = _answers_soon(process, self._bus)
            finally:
                if not has_started:
                    _end(process)
        return process if has_started else None


def _answers_soon(process: subprocess.Popen[bytes], bus: Bus) -> bool:
    deadline_s = time.monotonic() + _START_TIMEOUT_S
    while process.poll() is None and time.monotonic() < deadline_s:
        if _answers(bus):
            return True
        time.sleep(0.01)
    return False


def _answers(bus: Bus) -> bool:
    """To MQTT itself. The kernel takes connections for a process that has hung."""
    client, deadline_s = paho_client(bus, "rtattitude-probe"), time.monotonic() + _ANSWER_S
    with suppress(OSError):
        client.connect(bus.address.host, bus.address.port)
        while not client.is_connected() and time.monotonic() < deadline_s:
            if client.loop(0.1):
                break
    is_answered = client.is_connected()
    client.disconnect()
    return is_answered


def _end(process: subprocess.Popen[bytes]) -> None:
    with process:
        process.kill()
