"""A stream of bytes from a device: a serial port, a TCP connection, or UDP datagrams."""

import errno
import os
import select
import socket
import time
from contextlib import suppress
from typing import Annotated, Protocol

from pydantic import AfterValidator, Field

from rtattitude.config.address import Endpoint
from rtattitude.config.values import Text, Whole
from rtattitude.extras import needed

from .driver import DeviceError

_MOST_BYTES = 2**20  # in one read
_CONNECT_S = 3.0


def _checked(port: str) -> str:
    Endpoint.parse(port)
    return port


PortName = Annotated[Text, AfterValidator(_checked)]
Baud = Annotated[Whole, Field(ge=50, le=20_000_000)]


class Port(Protocol):
    def read(self, wait_s: float) -> bytes:
        """All that has come, so that the last of it is as fresh as can be."""

    def write(self, data: bytes) -> None:
        """It doesn't wait, and a device that won't listen is no error."""

    def close(self) -> None: ...


def open_port(name: str, baud: int) -> Port:
    try:
        endpoint = Endpoint.parse(name)
        return _Socket(name, endpoint) if endpoint else _Serial(name, baud)
    except (OSError, ValueError) as error:
        raise DeviceError(f"can't open {name}: {_cause(error)}") from None


def _cause(error: Exception) -> str:
    number = getattr(error, "errno", None)
    advice = {
        errno.ENOENT: "there is no such device. Is it plugged in?",
        errno.EACCES: "permission denied. Is this user in the group dialout?",
        errno.EAGAIN: "another program has it open",
    }
    return advice.get(number or 0) or (os.strerror(number) if number and number > 0 else str(error))


class _Serial:
    def __init__(self, name: str, baud: int) -> None:
        self._name = name
        self._line = needed("serial").Serial(
            name, baud, timeout=0, write_timeout=0.1, exclusive=True
        )
        with suppress(ValueError, NotImplementedError, AttributeError):
            self._line.set_low_latency_mode(True)  # an FTDI adapter otherwise waits 16 ms

    def read(self, wait_s: float) -> bytes:
        data = b""
        try:
            # A line gives 4 kB at a time, so only after that much can there be more.
            while len(data) < _MOST_BYTES and len(more := self._read_some(0.0 if data else wait_s)):
                data += more
                if len(more) < 2_048:
                    break
        except OSError:
            if not data:
                raise DeviceError(f"{self._name} has gone. Was it unplugged?") from None
        return data

    def _read_some(self, wait_s: float) -> bytes:
        if os.name != "posix":
            time.sleep(min(wait_s, 0.001))
            return bytes(self._line.read(_MOST_BYTES))
        if not select.select([self._line.fd], [], [], wait_s)[0]:
            return b""
        if not (data := os.read(self._line.fd, 2**16)):
            raise ConnectionResetError
        return data

    def write(self, data: bytes) -> None:
        with suppress(OSError):
            self._line.write(data)

    def close(self) -> None:
        self._line.close()


class _Socket:
    def __init__(self, name: str, endpoint: Endpoint) -> None:
        self._name, self._is_stream = name, endpoint.scheme == "tcp"
        if self._is_stream:
            self._socket = socket.create_connection(endpoint[1:], _CONNECT_S)
        else:
            self._socket = socket.socket(endpoint.family, socket.SOCK_DGRAM)
            try:
                self._socket.bind(endpoint[1:])
            except OSError:
                self._socket.close()
                raise
        self._socket.setblocking(False)

    def read(self, wait_s: float) -> bytes:
        select.select([self._socket], [], [], wait_s)
        data = b""
        try:
            while len(data) < _MOST_BYTES:
                if not (more := self._socket.recv(2**16)) and self._is_stream:
                    raise ConnectionResetError
                data += more
        except BlockingIOError:
            pass
        except OSError:
            if not data:
                raise DeviceError(f"{self._name} has closed the connection") from None
        return data

    def write(self, data: bytes) -> None:
        with suppress(OSError):
            self._socket.send(data)

    def close(self) -> None:
        self._socket.close()
