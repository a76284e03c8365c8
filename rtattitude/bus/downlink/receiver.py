"""Turns downlink packets back into the bus's own, as far as they go."""

import struct
import time
from collections.abc import Iterator
from typing import Any

from pydantic import ValidationError

from rtattitude.bus.downlink import layout
from rtattitude.bus.downlink.layout import LEVELS, MOST_ITEM_BYTES, PIECE, Kind, Summary
from rtattitude.bus.operations import (
    CameraStatus,
    DownlinkPacket,
    EventPacket,
    HealthPacket,
    Indicator,
    Level,
    PreviewPacket,
    QualityPacket,
    StatusPacket,
)
from rtattitude.bus.packets import GpsPacket, Message, decode
from rtattitude.config.settings import Config
from rtattitude.errors import InputError

_OTHER_CONFIG = "the downlink's config has other sensors than this one, so their health is unknown."
_UNTOLD = "the cause has yet to come down"


class Receiver:
    def __init__(self, config: Config) -> None:
        self._config, self._roster = config, layout.roster(config)
        self._items: dict[int, tuple[int, bytes]] = {}  # by kind: its serial, and its bytes so far
        self._reason, self._reasons, self._events, self._t_ns = "", [""] * len(self._roster), 0, 0
        self._cameras: dict[str, CameraStatus] = {}
        self._bias_rad_s: list[float] = []
        self._indicators: dict[str, Indicator] = {}  # those that are not green

    def expand(self, payload: bytes) -> list[Message]:
        """An item that has lost a piece is dropped. The summary never depends on another packet."""
        packet = decode(DownlinkPacket, payload)
        unpack = layout.unpack_summary if packet.d2 is None else layout.unpack_with_preamble
        summary, rest = unpack(packet.d2 or packet.d or b"", self._roster)
        self._t_ns = summary.attitude.t_ns if summary.attitude else self._t_ns
        messages: list[Message] = []
        try:
            for kind, data in self._finished_items(rest):
                if kind == Kind.EVENT or summary.levels:
                    messages += self._from_item(kind, layout.unsqueezed(data))
        except (struct.error, ValidationError, ValueError, TypeError, LookupError):
            raise InputError("an item in it is damaged") from None
        return [*self._from_summary(summary), *messages]

    def _finished_items(self, data: bytes) -> Iterator[tuple[int, bytes]]:
        while data:
            label, place, size = PIECE.unpack_from(data)
            (kind, serial), (place, is_last) = divmod(label, 64), divmod(place, 2)
            piece, data = data[PIECE.size : PIECE.size + size], data[PIECE.size + size :]
            before_serial, before = self._items.pop(kind, (serial, b""))
            before = before if place else b""
            if (
                (place and before_serial != serial)
                or len(before) != place
                or place > MOST_ITEM_BYTES
            ):
                continue
            if is_last:
                yield kind, before + piece
            else:
                self._items[kind] = serial, before + piece

    def _from_summary(self, summary: Summary) -> Iterator[Message]:
        if summary.attitude:
            summary.attitude.bias_rad_s = self._bias_rad_s
            yield summary.attitude.on("attitude")
        now_ns, alarms = time.time_ns(), []
        for name, level, reason in zip(self._roster, summary.levels, self._reasons, strict=False):
            if level is not None:
                why = None if level is Level.GREEN else reason or None
                alarms += [f"{name.replace('/', '.', 1)}: {why or _UNTOLD}"] * (level is Level.RED)
                yield HealthPacket(t_ns=now_ns, level=level, reason=why).on(f"health/{name}")
        indicators = {
            name: each
            for name, each in self._indicators.items()
            if each.level.severity <= summary.level.severity
        }
        if (age_s := summary.fix_age_s) is not None:
            indicators["fix_age_s"] = Indicator.of(age_s, *self._config.limits.fix_age_s)
        yield QualityPacket(t_ns=now_ns, indicators=indicators).on("quality")
        alarms += [each.alarm(name) for name, each in indicators.items() if each.level is Level.RED]
        if summary.level is Level.RED and summary.attitude and not alarms:
            alarms.append(f"something is red: {_UNTOLD}")
        yield StatusPacket(
            ready=summary.ready,
            mode=summary.mode,
            reason=None if summary.mode == "tracking" else self._reason or None,
            level=summary.level,
            alarms=alarms if summary.levels else [_OTHER_CONFIG],
            resets=summary.resets,
            cameras=self._cameras,
        ).on("status")

    def _from_item(self, kind: int, fields: list[Any]) -> Iterator[Message]:
        names = list(self._config.cameras)
        if kind == Kind.EVENT:
            t_s, level, sort, text = fields
            self._events += 1
            t_ns = None if t_s is None else int(t_s) * 10**9
            event = EventPacket(
                seq=self._events,
                t_ns=t_ns,
                source="downlink",
                kind=sort,
                level=LEVELS[level],
                text=text,
            )
            yield event.on("event")
        elif kind == Kind.DETAIL:
            reason, reasons, cameras, place, bias, values = fields
            limits = self._config.limits.model_dump()
            self._indicators = {
                name: Indicator.of(value, *limits[name])
                for name, value in dict(values).items()
                if limits.get(name)
            }
            self._reason, self._reasons = str(reason), list(map(str, reasons))
            self._bias_rad_s = list(map(float, bias))
            self._cameras = {
                name: CameraStatus(
                    stars=each[0],
                    matched=each[1],
                    star_noise_px=each[2],
                    fov_deg=self._config.cameras[name].fov_deg,
                )
                for name, each in zip(names, cameras, strict=True)
                if each
            }
            if place:
                fix = GpsPacket(
                    t_ns=self._t_ns, lat_deg=place[0], lon_deg=place[1], height_m=place[2]
                )
                yield fix.on(f"gps/{next(iter(self._config.gps))}")
        elif kind == Kind.THUMBNAIL:
            camera, *values, image = fields
            keys = (key for key in PreviewPacket.model_fields if key != "image")
            preview = PreviewPacket(image=image, **dict(zip(keys, values, strict=True)))
            yield preview.on(f"preview/{names[camera]}")
