"""The far end of a device's port. Like a device, it never waits: what nobody takes is lost."""

import os
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from rtattitude.config.address import Endpoint
from rtattitude.errors import InputError

Write = Callable[[bytes], object]


@contextmanager
def outlet(port: str, baud: int) -> Iterator[Write]:
    """A serial port that exists is written to. Any other path becomes a link to a new pty."""
    endpoint, path = Endpoint.parse(port), Path(port)
    with ExitStack() as stack:
        try:
            if endpoint:
                write = stack.enter_context((_tcp if endpoint.scheme == "tcp" else _udp)(endpoint))
            elif os.name != "posix" or (path.exists() and not _is_left_over(path)):
                write = stack.enter_context(_serial(port, baud))
            else:
                write = stack.enter_context(_pty(path))
        except OSError as error:
            raise InputError(
                f"can't stand in for a device on {port}: {error.strerror or error}"
            ) from None

        def write_what_fits(data: bytes) -> None:
            with suppress(OSError):
                write(data)

        yield write_what_fits


def _is_left_over(link: Path) -> bool:
    """By a run that was killed. Its pty has gone, or the number now belongs to a newer one."""
    if not (link.is_symlink() and str(link.readlink()).startswith("/dev/pts/")):
        return False
    return not link.exists() or link.stat().st_ctime > link.lstat().st_mtime + 0.5


@contextmanager
def _serial(port: str, baud: int) -> Iterator[Write]:
    try:
        import serial
    except ImportError:
        raise InputError(f"{port} needs pyserial. Install it with: pip install pyserial") from None
    with serial.Serial(port, baud, write_timeout=0.01) as line:
        yield line.write


@contextmanager
def _pty(link: Path) -> Iterator[Write]:
    import pty
    import tty

    if _is_left_over(link):
        link.unlink()
    ours, theirs = pty.openpty()
    try:
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        link.symlink_to(os.ttyname(theirs))
        try:
            yield lambda data: os.write(ours, data)
        finally:
            link.unlink(missing_ok=True)
    finally:
        os.close(ours)
        os.close(theirs)


@contextmanager
def _udp(endpoint: Endpoint) -> Iterator[Write]:
    with socket.socket(endpoint.family, socket.SOCK_DGRAM) as link:
        link.setblocking(False)
        yield lambda data: link.sendto(data, endpoint[1:])


@contextmanager
def _tcp(endpoint: Endpoint) -> Iterator[Write]:
    """It serves the latest client."""
    clients: list[socket.socket] = []

    def write(data: bytes) -> None:
        with suppress(BlockingIOError):
            clients.append(server.accept()[0])
            clients[-1].setblocking(False)
            clients[-1].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while len(clients) > 1:
            clients.pop(0).close()
        if clients:
            clients[0].send(data)

    with socket.create_server(endpoint[1:], family=endpoint.family) as server:
        server.setblocking(False)
        try:
            yield write
        finally:
            for client in clients:
                client.close()
