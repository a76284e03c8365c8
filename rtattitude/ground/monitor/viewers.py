"""Feeds each browser at its own pace. One that is slow gets fewer updates, and delays nobody."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

import pydantic_core
from aiohttp import web

from rtattitude.ground.monitor import scene
from rtattitude.ground.monitor.history import ROWS_PER_S, ChartHistory
from rtattitude.ground.monitor.latest import LatestValues

_MOST_VIEWERS = 100
_DROPPED_AFTER_S = 10.0
_ROWS_AT_ONCE = 600

log = logging.getLogger(__name__)


def _json(value: object) -> str:
    return pydantic_core.to_json(value, inf_nan_mode="null").decode()


class Viewers:
    def __init__(self, latest: LatestValues, broker_trouble: Callable[[], str | None]) -> None:
        self._latest, self._broker_trouble = latest, broker_trouble
        self._history = ChartHistory(latest.config)
        self._headline = self._details = "null"  # as JSON, made once for all
        self._updated = asyncio.Event()
        self._transports: set[asyncio.Transport] = set()

    async def run(self) -> None:
        loop, failures = asyncio.get_running_loop(), 0
        while True:
            try:
                self._update()
            except Exception:  # the page sees the silence, and says so
                failures += 1
                if failures.bit_count() == 1:
                    log.exception("the monitor can't make sense of the bus")
            await asyncio.sleep(-loop.time() % (1 / ROWS_PER_S))

    def close(self) -> None:
        for transport in self._transports:
            transport.abort()

    async def serve(self, request: web.Request, welcome: dict[str, object]) -> web.StreamResponse:
        if len(self._transports) >= _MOST_VIEWERS or (transport := request.transport) is None:
            raise web.HTTPServiceUnavailable(text=f"There are {_MOST_VIEWERS} viewers already.")
        socket = web.WebSocketResponse(max_msg_size=1_024, compress=False)
        await socket.prepare(request)
        self._transports.add(transport)
        shown = asyncio.Event()
        feeding = asyncio.create_task(self._feed(socket, transport, welcome, shown))
        try:
            async for _ in socket:
                shown.set()
        finally:
            feeding.cancel()
            self._transports.discard(transport)
        return socket

    def _update(self) -> None:
        trouble = self._broker_trouble()
        self._history.sample(self._latest)
        self._headline = _json(scene.headline(self._latest, trouble))
        if self._history.count % 2:
            self._details = _json(scene.details(self._latest, trouble))
        self._updated.set()
        self._updated.clear()

    async def _feed(
        self,
        socket: web.WebSocketResponse,
        transport: asyncio.Transport,
        welcome: dict[str, object],
        shown: asyncio.Event,
    ) -> None:
        """Each update waits until the last is shown. So none can queue up, and pass for new."""
        rows_sent = events_sent = 0
        details, history, latest = "", self._history, self._latest
        with suppress(TimeoutError, ConnectionError):
            await socket.send_str(_json({"welcome": welcome | {"columns": history.columns}}))
            while True:
                if history.count - rows_sent <= _ROWS_AT_ONCE:
                    await self._updated.wait()
                rows, new_events = history.since(rows_sent), latest.events_seen - events_sent
                rows_sent = history.count - max(len(rows) - _ROWS_AT_ONCE, 0)
                events_sent = latest.events_seen
                parts = {
                    "headline": self._headline,
                    "rows": _json(rows[:_ROWS_AT_ONCE].round(5).tolist()),
                    "events": _json(list(latest.events)[-new_events:] if new_events else []),
                }
                if details is not self._details:
                    parts["details"] = details = self._details
                shown.clear()
                async with asyncio.timeout(_DROPPED_AFTER_S):
                    await socket.send_str(
                        "{" + ",".join(f'"{k}":{v}' for k, v in parts.items()) + "}"
                    )
                    await shown.wait()
        transport.abort()
