"""The monitor's web server: the page, its WebSocket, pictures, commands and metrics."""

import asyncio
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import cache
from pathlib import Path

import numpy as np
from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from rtattitude.bus.access import Bus
from rtattitude.bus.commander import Commander, command_of
from rtattitude.bus.operations import PreviewPacket
from rtattitude.bus.packets import Message
from rtattitude.bus.publisher import Publisher
from rtattitude.bus.subscriber import Subscriber
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.formats.stored.catalogues import bright_stars
from rtattitude.ground.monitor.gate import Gate
from rtattitude.ground.monitor.latest import LatestValues
from rtattitude.ground.monitor.metrics import metrics_text
from rtattitude.ground.monitor.viewers import Viewers

_PAGE = Path(__file__).with_name("page")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".txt": "text/plain"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_FAINTEST_MAG, _ANSWER_S = 5.5, 5.0

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


@asynccontextmanager
async def serving(config: Config, bus: Bus, only_downlink: bool = False) -> AsyncIterator[str]:
    """Gives the page's address."""
    monitor, settings = _Monitor(config, bus, only_downlink), config.monitor
    runner = web.AppRunner(monitor.app(), access_log=None, shutdown_timeout=1.0)
    await runner.setup()
    jobs = monitor.viewers.run(), *(link.run() for link in monitor.links)
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        try:
            await web.TCPSite(runner, settings.listen, settings.port).start()
        except OSError as error:
            raise InputError(
                f"can't serve the monitor on {settings.listen}, port {settings.port}: "
                f"{os.strerror(error.errno or 0)}. Choose another with --port."
            ) from None
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(settings.listen, settings.listen)
        yield f"http://{f'[{host}]' if ':' in host else host}:{settings.port}/"
    finally:
        monitor.viewers.close()
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        await runner.cleanup()


class _Monitor:
    def __init__(self, config: Config, bus: Bus, only_downlink: bool) -> None:
        self._config, self._gate = config, Gate(config.monitor)
        self._latest = LatestValues(config, only_downlink)
        topics = [*self._latest.topics, *["ack"] * config.monitor.commands]
        self.link = Subscriber(bus, topics, self._take, deliver_stored=self._latest.take_stored)
        self._commander = Commander(out := Publisher(bus))
        self.links = [self.link, *[out] * config.monitor.commands]
        self.viewers = Viewers(self._latest, lambda: self.link.loss)
        self._files = {
            p.relative_to(_PAGE).as_posix(): p for p in _PAGE.rglob("*") if p.suffix in _TYPES
        }

    def app(self) -> web.Application:
        app = web.Application(middlewares=[self._guard], client_max_size=2**16)
        app.add_routes(
            [
                web.get("/", self._page),
                web.get("/static/{name:.+}", self._file),
                web.post("/login", self._login),
                web.get("/socket", self._socket),
                web.get("/stars", self._stars),
                web.get(r"/preview/{number:\d{1,4}}", self._preview),
                web.post("/command", self._command),
                web.get("/metrics", self._metrics),
            ]
        )
        return app

    def _take(self, message: Message) -> None:
        (self._commander.hear if message.topic == "ack" else self._latest.take)(message)

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        is_public = request.path in ("/", "/login") or request.path.startswith("/static/")
        self._gate.check(request, needs_token=not is_public)
        response = await handler(request)
        if not response.prepared:
            response.headers.update(_HEADERS)
        return response

    async def _page(self, request: web.Request) -> web.Response:
        try:
            self._gate.check(request)
        except web.HTTPUnauthorized:
            return self._send("login.html", status=401)
        return self._send("index.html")

    async def _file(self, request: web.Request) -> web.Response:
        if request.match_info["name"] not in self._files:
            raise web.HTTPNotFound
        return self._send(request.match_info["name"])

    def _send(self, name: str, status: int = 200) -> web.Response:
        path = self._files[name]
        return web.Response(
            body=path.read_bytes(), status=status, content_type=_TYPES[path.suffix], charset="utf-8"
        )

    async def _login(self, request: web.Request) -> web.Response:
        token = (await request.post()).get("token")
        onward = web.Response(status=303, headers={"Location": "./"})
        if isinstance(token, str) and self._gate.admit(token, onward):
            return onward
        raise web.HTTPForbidden(text="That is not the token.")

    async def _socket(self, request: web.Request) -> web.StreamResponse:
        commands = "ready" if self._gate.has_token(request) else "locked"
        welcome: dict[str, object] = {
            "vehicle": self._config.vehicle,
            "sensors": list(self._config.sensors),
            "aiding": list(self._config.aiding),
            "coarse": list(self._config.coarse),
            "commands": commands if self._gate.takes_commands else "off",
        }
        return await self.viewers.serve(request, welcome)

    async def _stars(self, _: web.Request) -> web.Response:
        return web.json_response(await asyncio.to_thread(_map_stars))

    async def _preview(self, request: web.Request) -> web.Response:
        names = list(self._config.cameras)[int(request.match_info["number"]) :][:1]
        preview = self._latest.read(PreviewPacket, f"preview/{names[0]}") if names else None
        if preview is None or request.query.get("t_ns", str(preview.t_ns)) != str(preview.t_ns):
            raise web.HTTPNoContent
        kind = "webp" if preview.image.startswith(b"RIFF") else "jpeg"
        return web.Response(body=preview.image, content_type=f"image/{kind}")

    async def _command(self, request: web.Request) -> web.Response:
        if not (self._gate.takes_commands and self._gate.has_token(request)):
            raise web.HTTPForbidden(text="Commands need --commands, and the token.")
        try:
            fields = await request.json()
            command, topic = command_of(str(fields.pop("do")), fields, self._config.cameras)
        except InputError as error:
            return web.json_response({"ok": False, "text": str(error)}, status=400)
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            return web.json_response(
                {"ok": False, "text": "send a JSON object with do"}, status=400
            )
        ack = await self._commander.send(command, topic, _ANSWER_S)
        return web.json_response(
            {"ok": bool(ack and ack.ok), "text": ack.text if ack else "no answer"}
        )

    async def _metrics(self, _: web.Request) -> web.Response:
        return web.Response(
            body=metrics_text(self._latest), headers={"Content-Type": CONTENT_TYPE_LATEST}
        )


@cache
def _map_stars() -> list[list[float]]:
    return np.round(bright_stars(_FAINTEST_MAG), 2).tolist()
