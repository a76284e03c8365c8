"""Tells systemd that the service is up, and for as long as no actor has hung (sd_notify(3))."""

import asyncio
import logging
import os
import socket
from collections.abc import Sequence
from contextlib import suppress

from rtattitude.service.host import Host

_EVERY_S = 0.5

log = logging.getLogger(__name__)


async def watch(hosts: Sequence[Host]) -> None:
    """A missing broker or sensor is no cause for a restart, which would lose the attitude."""
    _notify("READY=1")
    hung: list[str] = []
    try:
        while True:
            before, hung = hung, [host.actor.name for host in hosts if host.has_hung]
            if not hung:
                _notify("WATCHDOG=1")
            elif hung != before:
                log.error("hung: %s", ", ".join(hung))
            await asyncio.sleep(_EVERY_S)
    finally:
        _notify("STOPPING=1")


def _notify(news: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link, suppress(OSError):
            link.setblocking(False)
            link.sendto(news.encode(), "\0" + address[1:] if address[0] == "@" else address)
