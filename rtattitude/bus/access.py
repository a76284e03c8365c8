"""All that it takes to join a bus: where it is, who we are, and whom we trust."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from rtattitude.config.address import Address
from rtattitude.config.operations import BusSettings
from rtattitude.config.toml_file import read_text
from rtattitude.errors import InputError

if TYPE_CHECKING:  # a client has no config, and must not wait for all that it imports
    from rtattitude.config.settings import Config


@dataclass(frozen=True)
class Login:
    username: str
    password: str = field(repr=False)


class Bus(NamedTuple):
    address: Address
    vehicle: str
    login: Login | None = None
    tls: ssl.SSLContext | None = None

    @classmethod
    def of(cls, config: "Config", url: str | None = None) -> "Bus":
        return cls.at(url, config.vehicle, config.bus)

    @classmethod
    def at(
        cls, url: str | None, vehicle: str, settings: BusSettings, login: Login | None = None
    ) -> "Bus":
        address = settings.address if url is None else Address.parse(url)
        tls = _tls(settings) if address.uses_tls else None
        return cls(address, vehicle, login or _login(settings), tls)

    @property
    def prefix(self) -> str:
        return f"rtattitude/{self.vehicle}/"


def read_secret(variable: str, path: Path | None) -> str | None:
    """From the environment, or else from the file's one line, less any spaces at its ends."""
    if secret := os.environ.get(variable):
        return secret
    if path is None:
        return None
    secret = read_text(path).strip()
    if not secret or "\n" in secret:
        raise InputError(f"{path} must hold the secret alone, on one line")
    return secret


def _login(settings: BusSettings) -> Login | None:
    username = os.environ.get("RTATTITUDE_USERNAME") or settings.username
    password = read_secret("RTATTITUDE_PASSWORD", settings.password_file)
    if username and password:
        return Login(username, password)
    if username:
        raise InputError(
            f"the bus's user {username} has no password. "
            "Set password_file under [bus], or RTATTITUDE_PASSWORD."
        )
    if password:
        raise InputError(
            "the bus has a password but no user. Set username under [bus], or RTATTITUDE_USERNAME."
        )
    return None


def _tls(settings: BusSettings) -> ssl.SSLContext:
    """The broker's certificate and name are always checked."""
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise InputError(f"bus.ca_file {settings.ca_file}: {_why(error)}") from None
    if settings.cert_file:
        try:
            # With no password given, OpenSSL would wait at the terminal for an encrypted key's.
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
        except OSError as error:
            raise InputError(
                f"bus.cert_file {settings.cert_file}, or its key: {_why(error)}"
            ) from None
    return context


def _why(error: OSError) -> str:
    is_unreadable = isinstance(error, ssl.SSLError)
    return "it is not in PEM form, or is encrypted" if is_unreadable else str(error.strerror)
