"""The embedded broker's own process. It is run by its path, so that it imports nothing of ours."""

import ctypes
import logging
import os
import socket
import sys
import threading
import time
from contextlib import suppress

from iotcore import IotCoreBroker

# rumqttd holds hundreds of messages for a subscriber that has stopped reading, whatever their size.
# So the kernel is told to cut off one that takes nothing for this long.
_STALLED_MS = 5_000
_MOST_FREE_BYTES = 2**26


class _HeapFacts(ctypes.Structure):
    """glibc's `mallinfo2`."""

    _fields_ = (
        ("before", ctypes.c_size_t * 8),
        ("free_bytes", ctypes.c_size_t),
        ("after", ctypes.c_size_t),
    )


def _leave_with_parent() -> None:
    """Its end closes our standard input, even through kill -9."""
    sys.stdin.buffer.read()
    os._exit(0)


def _tune_listener() -> None:
    """rumqttd has no settings for these, but its connections inherit them."""
    while hasattr(socket, "TCP_USER_TIMEOUT"):
        for handle in range(3, 64):
            with (
                suppress(OSError),
                socket.fromfd(handle, socket.AF_INET, socket.SOCK_STREAM) as copy,
            ):
                if copy.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
                    copy.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _STALLED_MS)
                    copy.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    return
        time.sleep(0.002)


def _give_back_memory() -> None:
    """By itself malloc returns only the top of its heap, which one small block can pin."""
    library = ctypes.CDLL(None)
    if not hasattr(library, "mallinfo2"):
        return
    library.mallinfo2.restype, given_bytes = _HeapFacts, 0
    while True:
        time.sleep(1.0)
        free_bytes = library.mallinfo2().free_bytes  # it counts what has been given back, too
        given_bytes = min(given_bytes, free_bytes)
        if free_bytes - given_bytes > _MOST_FREE_BYTES:
            library.malloc_trim(0)
            given_bytes = free_bytes


if __name__ == "__main__":
    logging.disable()
    for job in (_leave_with_parent, _tune_listener, _give_back_memory):
        threading.Thread(target=job, daemon=True).start()
    IotCoreBroker(config_path=sys.argv[1]).run_forever()
