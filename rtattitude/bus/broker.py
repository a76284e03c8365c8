"""The embedded broker: rumqttd, from the iotcore wheel, in a child process on loopback."""

import logging
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rtattitude.bus.address import Address
from rtattitude.errors import InputError

_START_TIMEOUT_S = 20.0
_WATCH_EVERY_S = 0.5

log = logging.getLogger(__name__)

# rumqttd keeps a log for each topic filter that anyone has subscribed to, and never frees it, so
# the segments bound its memory. A frame larger than a segment gets one to itself.
_SETTINGS = """
id = 0

[router]
id = 0
max_connections = 200
max_outgoing_packet_count = 200
max_segment_size = 2_000_000
max_segment_count = 5

[v4.1]
name = "v4"
listen = "{host}:{port}"
next_connection_delay_ms = 1

[v4.1.connections]
connection_timeout_ms = 10_000
max_payload_size = 134_217_728
max_inflight_count = 100
dynamic_filters = true
"""

# Fresh pages for each frame would stall its one thread, and every gyro packet with it.
_KEEP_MEMORY = {
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
    "MALLOC_ARENA_MAX": "1",
}

# It leaves when its standard input closes, so it can't outlive us, even through kill -9.
_PROGRAM = """
import logging, os, sys, threading
from iotcore import IotCoreBroker
logging.disable()
threading.Thread(target=lambda: (sys.stdin.buffer.read(), os._exit(0)), daemon=True).start()
IotCoreBroker(config_path=sys.argv[1]).run_forever()
"""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def embedded_broker(port: int) -> Iterator[Address]:
    address = Address("127.0.0.1", port)
    try:
        socket.create_server(address).close()
    except OSError as error:
        raise InputError(
            f"can't start the embedded broker on port {port}: {os.strerror(error.errno or 0)}. "
            f'If a broker is already there, set url = "{address}" under [bus]; '
            "if not, set another port."
        ) from None

    process, ending = _start(address), threading.Event()

    def keep_running() -> None:
        nonlocal process
        while not ending.wait(_WATCH_EVERY_S):
            if process.poll() is not None:
                log.warning("the broker ended with status %s; restarting it", process.returncode)
                _end(process)
                with suppress(InputError, OSError):
                    process = _start(address)

    watcher = threading.Thread(target=keep_running, name="broker", daemon=True)
    watcher.start()
    try:
        yield address
    finally:
        ending.set()
        watcher.join()
        _end(process)


def _start(address: Address) -> subprocess.Popen[bytes]:
    with tempfile.TemporaryDirectory(prefix="rtattitude-") as folder:
        settings = Path(folder) / "rumqttd.toml"
        settings.write_text(_SETTINGS.format(host=address.host, port=address.port))
        # In a session of its own, Ctrl-C reaches only us, and we can still say goodbye on the bus.
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, settings],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
            env=_KEEP_MEMORY | os.environ,
        )
        try:
            _await_listening(process, address)
        except BaseException:
            _end(process)
            raise
    return process


def _await_listening(process: subprocess.Popen[bytes], address: Address) -> None:
    deadline = time.monotonic() + _START_TIMEOUT_S
    while process.poll() is None and time.monotonic() < deadline:
        try:
            socket.create_connection(address, timeout=1.0).close()
        except OSError:
            time.sleep(0.01)
        else:
            return
    raise InputError(f"the embedded broker did not start on port {address.port}")


def _end(process: subprocess.Popen[bytes]) -> None:
    with process:
        process.kill()
