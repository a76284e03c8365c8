"""Who may look, and who may command."""

import hashlib
import hmac
from urllib.parse import urlsplit

from aiohttp import web

from rtattitude.bus.access import read_secret
from rtattitude.config.address import is_loopback
from rtattitude.config.operations import MonitorSettings
from rtattitude.errors import InputError

_LEAST_TOKEN = 12
_ADVICE = "Set token_file under [monitor], or RTATTITUDE_TOKEN."


class Gate:
    def __init__(self, settings: MonitorSettings) -> None:
        token = read_secret("RTATTITUDE_TOKEN", settings.token_file)
        self._is_open, self.takes_commands = is_loopback(settings.listen), settings.commands
        if token is None and not self._is_open:
            raise InputError(
                f"the monitor won't listen on {settings.listen} with no token. {_ADVICE}"
            )
        if token is None and settings.commands:
            raise InputError(f"the monitor won't send commands with no token. {_ADVICE}")
        if token is not None and len(token) < _LEAST_TOKEN:
            raise InputError(
                f"a token needs {_LEAST_TOKEN} characters or more: try `openssl rand -hex 16`"
            )
        # Browsers share cookies between ports, so each monitor's has a name of its own.
        self._digest, self._cookie = token and _digest(token), f"rtattitude{settings.port}"

    def check(self, request: web.Request, needs_token: bool = True) -> None:
        """Raises the refusal, if there is one."""
        origin = request.headers.get("Origin")
        if origin is not None and _host_in(origin) != request.host.lower():
            raise web.HTTPForbidden(text="Another site's page may not use this monitor.")
        if not needs_token or self.has_token(request):
            return
        # Any site can make its own name point at loopback, but not make the browser call it that.
        if not (self._is_open and is_loopback(_name_in(request.host))):
            raise web.HTTPUnauthorized(text="This monitor needs its token.")

    def has_token(self, request: web.Request) -> bool:
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        return self._matches(
            _digest(given) if scheme == "Bearer" else request.cookies.get(self._cookie, "")
        )

    def admit(self, token: str, response: web.StreamResponse) -> bool:
        if is_right := self._matches(_digest(token)):
            response.set_cookie(self._cookie, _digest(token), httponly=True, samesite="Strict")
        return is_right

    def _matches(self, digest: str) -> bool:
        return (
            bool(self._digest)
            and digest.isascii()
            and hmac.compare_digest(digest, self._digest or "")
        )


def _digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def _host_in(origin: str) -> str:
    return origin.lower().partition("://")[2]


def _name_in(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
