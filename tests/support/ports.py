"""Ports that no other test will take before a server has opened them."""

import contextlib
import itertools
import os
import socket

# Each of pytest's workers has its own range, below those that the kernel gives to clients.
_FIRST = 20_000 + 1_000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw11")[2:]) % 12)
_PORTS = itertools.cycle(range(_FIRST, _FIRST + 1_000))


def free_port():
    for port in itertools.islice(_PORTS, 1_000):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError("no port is free")
