"""Where a broker listens."""

from typing import NamedTuple
from urllib.parse import urlsplit

from rtattitude.errors import InputError


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, url: str) -> "Address":
        # The message leaves the URL out, as it may hold a password.
        advice = "a broker's URL has the form mqtt://host or mqtt://host:port"
        try:
            parts = urlsplit(url.strip())
            host, port = parts.hostname, parts.port
        except ValueError:
            raise InputError(f"{advice}, with a port from 1 to 65535") from None
        extras = parts.username or parts.password or parts.path.strip("/") or parts.query
        if parts.scheme != "mqtt" or not host or port == 0 or extras:
            raise InputError(advice)
        return cls(host, port or 1883)

    def __str__(self) -> str:
        return f"mqtt://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"
