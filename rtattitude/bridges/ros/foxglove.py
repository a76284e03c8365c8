"""The live bus on Foxglove's WebSocket, with the same topics as a bag has."""

import logging
import time
from typing import Any

from rtattitude.bridges.pump import Bridge
from rtattitude.bridges.ros.encoding import Encoder, RosMessage
from rtattitude.bridges.ros.translator import RosTranslator
from rtattitude.bus.packets import Message
from rtattitude.bus.sensor_packets import SENSOR_PACKETS
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.extras import needed

_MOUNTS_EVERY_S = 1.0  # as nothing is latched for a viewer that joins late
_VIEWER_BACKLOG = 1_024
# The SDK doesn't count what a slow viewer loses. It only says so here, now and then.
_LOSSES = logging.getLogger("foxglove.websocket.connected_client.send_lossy")


class FoxgloveBridge(Bridge):
    def __init__(self, config: Config, host: str, port: int, has_frames: bool) -> None:
        super().__init__()
        self._sdk, self._encoder = needed("foxglove", "bridge foxglove"), Encoder()
        self._translator, self._mounts_s = RosTranslator(config), 0.0
        sensors = [f"{kind}/+" for kind in SENSOR_PACKETS if has_frames or kind != "frame"]
        previews = [f"preview/{name}" for name in config.cameras]
        self.topics = ["attitude", "event", "health/#", *sensors, *previews]
        self._context, self._channels = self._sdk.Context(), dict[str, Any]()
        _LOSSES.setLevel(logging.INFO)
        try:
            self._server = self._sdk.start_server(
                name=config.vehicle,
                host=host,
                port=port,
                context=self._context,
                message_backlog_size=_VIEWER_BACKLOG,
            )
        except RuntimeError as error:
            raise InputError(f"can't listen on {host}, port {port}: {error}") from None
        self.where = f"ws://{host}:{port}"
        _LOSSES.addFilter(self._note_loss)

    def take(self, message: Message) -> None:
        for each in self._translator.of(message):
            self._send(each)
        if message.topic == "attitude" and (latest := self._translator.latest):
            self.count_attitude(latest.seq)

    def tick(self) -> None:
        if time.monotonic() - self._mounts_s >= _MOUNTS_EVERY_S:
            self._mounts_s, latest = time.monotonic(), self._translator.latest
            self._send(self._translator.sensors.mounts(latest.t_ns if latest else 0))

    def close(self) -> None:
        self._server.stop()
        _LOSSES.removeFilter(self._note_loss)

    def _note_loss(self, _: logging.LogRecord) -> bool:
        self.dropped["or more runs of messages that a viewer was too slow for"] += 1
        return False

    def _send(self, message: RosMessage) -> None:
        if (channel := self._channels.get(message.topic)) is None:
            text = self._encoder.definition(message.kind).encode()
            channel = self._channels[message.topic] = self._sdk.Channel(
                message.topic,
                schema=self._sdk.Schema(name=message.kind, encoding="ros2msg", data=text),
                message_encoding="cdr",
                context=self._context,
            )
        if channel.has_sinks():
            channel.log(self._encoder.cdr(message))
