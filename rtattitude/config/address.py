"""Where a broker listens, or a device."""

import socket
from contextlib import suppress
from ipaddress import ip_address
from typing import NamedTuple
from urllib.parse import urlsplit

from rtattitude.errors import InputError


class Address(NamedTuple):
    host: str
    port: int
    uses_tls: bool = False

    @classmethod
    def parse(cls, url: str) -> "Address":
        # The message leaves the URL out, as it may hold a password.
        advice = "a broker's URL has the form mqtt://host, mqtt://host:port, or mqtts:// for TLS"
        try:
            parts = urlsplit(url.strip())
            host, port = parts.hostname, parts.port
        except ValueError:
            raise InputError(f"{advice}, with a port from 1 to 65535") from None
        if parts.username or parts.password:
            raise InputError(
                "a URL can't hold a login. Set username and password_file under [bus]."
            )
        extras = parts.path.strip("/") or parts.query or parts.fragment
        if parts.scheme not in ("mqtt", "mqtts") or not host or port == 0 or extras:
            raise InputError(advice)
        try:
            host.encode("idna")
        except UnicodeError:
            raise InputError(f"{advice}, and that is not a host's name") from None
        uses_tls = parts.scheme == "mqtts"
        return cls(host, port or (8883 if uses_tls else 1883), uses_tls)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.uses_tls else 'mqtt'}://{host}:{self.port}"


class Endpoint(NamedTuple):
    scheme: str
    host: str
    port: int

    @classmethod
    def parse(cls, name: str) -> "Endpoint | None":
        """None for a serial port's name. With no host it is on loopback."""
        if "://" not in name:
            return None
        with suppress(ValueError):
            parts = urlsplit(name)
            if parts.scheme in ("tcp", "udp") and parts.port and not parts.username:
                return cls(parts.scheme, parts.hostname or "127.0.0.1", parts.port)
        raise InputError("a port is a serial device's name, tcp://host:port or udp://host:port")

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if ":" in self.host else socket.AF_INET


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
