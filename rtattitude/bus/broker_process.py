"""The embedded broker's own process. It is run by its path, so that it imports nothing of ours."""

import logging
import os
import socket
import stat
import sys
import threading
import time
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from typing import Any

# rumqttd holds hundreds of messages for a subscriber that has stopped reading, whatever their size.
# So the kernel is told to cut off one that takes nothing for this long.
_STALLED_MS = 5_000


def _leave_with_parent() -> None:
    """Its end closes our standard input, even through kill -9."""
    sys.stdin.buffer.read()
    os._exit(0)


def _is_socket(handle: int) -> bool:
    try:
        return stat.S_ISSOCK(os.fstat(handle).st_mode)
    except OSError:
        return False


def _tune_listener() -> None:
    """rumqttd has no settings for these, but its connections inherit them."""
    while hasattr(socket, "TCP_USER_TIMEOUT"):
        # `fromfd` leaks its copy of any other kind of file, until there are no handles left.
        for handle in filter(_is_socket, range(3, 256)):
            with (
                suppress(OSError),
                socket.fromfd(handle, socket.AF_INET, socket.SOCK_STREAM) as copy,
            ):
                if copy.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
                    copy.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _STALLED_MS)
                    copy.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    return
        time.sleep(0.002)


def _compiled_part() -> Any:
    """Without the rest of the package, whose client takes more memory than the idle broker."""
    spec = find_spec("iotcore")
    assert spec
    sys.modules["iotcore"] = module_from_spec(spec)
    return import_module("iotcore.iotcore")


if __name__ == "__main__":
    logging.disable()
    for job in (_leave_with_parent, _tune_listener):
        threading.Thread(target=job, daemon=True).start()
    _compiled_part().IotCoreBroker(config_path=sys.argv[1]).run_forever()
