"""Fills each downlink packet from what has been on the bus, the most important things first."""

import io
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from rtattitude.bus.downlink import layout
from rtattitude.bus.downlink.layout import LEVELS, MOST_ITEM_BYTES, PIECE, Kind, Summary
from rtattitude.bus.operations import (
    DownlinkPacket,
    EventPacket,
    HealthPacket,
    Level,
    PreviewPacket,
    QualityPacket,
    StatusPacket,
)
from rtattitude.bus.packets import AnyPacket, AttitudePacket, GpsPacket, Message, decode
from rtattitude.config.settings import Config
from rtattitude.detection.frame_summary import shrunk
from rtattitude.errors import InputError

TOPIC = "downlink"
TOPICS = ("attitude", "status", "quality", "health/#", "event", "gps/+", "preview/+")

_MQTT_BYTES, _MAP_BYTES = 6, 9  # round a packet's data, at most, besides its topic
_MOST_DATA_BYTES = 30_000
_LEAST_ITEM_BYTES = 12  # in each packet; with less room than this, packets are made rarer
_KEPT_EVENTS, _LONGEST_TEXT = 30, 160
_DETAIL_EVERY_S, _DETAIL_SHARE = 5.0, 0.5
# A thumbnail is the largest that the spare room can carry in this long.
_THUMBNAIL_S, _SHRINK_FACTORS = 30.0, (1, 2, 3, 4, 6, 8)
_WIDEST_PX, _HOLDS_S = 640, 5.0
_NOTHING = Summary(False, layout.MODES[0], Level.RED, 0, None, None, [])


@dataclass
class _Item:
    data: bytes
    serial: int
    sent: int = 0


class Sender:
    def __init__(self, config: Config) -> None:
        assert config.downlink is not None
        self._config, self._roster, settings = config, layout.roster(config), config.downlink
        topic = f"rtattitude/{config.vehicle}/{TOPIC}".encode()
        self._overhead = _MQTT_BYTES + len(topic) + _MAP_BYTES + settings.overhead_bytes
        self._has_preamble = bool(config.coarse)
        if self._has_preamble:  # and its key is a byte longer
            self._overhead += 1 + len(layout.pack_preamble(_NOTHING, self._roster))
        self._bytes_per_s = settings.bits_per_s / 8
        least = (
            self._overhead + layout.LONGEST_SUMMARY + len(self._roster) // 4 + 2 + _LEAST_ITEM_BYTES
        )
        self.period_s = max(1 / settings.rate_hz, least / self._bytes_per_s)
        self._spare_per_s = (
            self._bytes_per_s - (least - _LEAST_ITEM_BYTES + PIECE.size) / self.period_s
        )
        self._latest: dict[str, bytes] = {}  # by topic
        self._heard_s: dict[str, float] = {}
        self._topics = {*TOPICS[:3], *(f"health/{name}" for name in self._roster)}
        self._topics |= {
            *(f"gps/{n}" for n in config.gps),
            *(f"preview/{n}" for n in config.cameras),
        }
        self._events: list[EventPacket] = []
        self._items: dict[Kind, _Item] = {}  # those under way
        self._serial, self._detail_s, self._now_s = 0, -float("inf"), 0.0
        self._cameras = deque(config.cameras)
        self._bias_rad_s: list[float] = []

    def take(self, message: Message, now_s: float) -> None:
        if message.topic in self._topics:
            self._latest[message.topic] = message.payload
            self._heard_s[message.topic] = now_s
        elif message.topic == "event":
            self._events.append(decode(EventPacket, message.payload))
            if len(self._events) > _KEPT_EVENTS:
                self._events.remove(min(self._events, key=lambda event: event.level.severity))

    def packet(self, now_s: float) -> Message:
        """One for each `period_s` keeps within the budget."""
        self._now_s = now_s
        data = layout.pack_summary(summary := self._summary(), self._roster)
        size = min(int(self._bytes_per_s * self.period_s) - self._overhead, _MOST_DATA_BYTES)
        for kind in Kind:
            while (room := size - len(data) - PIECE.size) > 0 and (item := self._item(kind)):
                piece = item.data[item.sent : item.sent + room]
                is_last = item.sent + len(piece) == len(item.data)
                data += (
                    PIECE.pack(kind << 6 | item.serial, item.sent << 1 | is_last, len(piece))
                    + piece
                )
                item.sent += len(piece)
                if is_last:
                    del self._items[kind]
        if self._has_preamble:
            return DownlinkPacket(d2=layout.pack_preamble(summary, self._roster) + data).on(TOPIC)
        return DownlinkPacket(d=data).on(TOPIC)

    def _read(self, kind: type[AnyPacket], topic: str) -> AnyPacket | None:
        """Attitudes and fixes of any age, but of the rest only what is recent."""
        with suppress(KeyError, InputError):
            is_recent = self._now_s - self._heard_s[topic] < _HOLDS_S
            if is_recent or kind in (AttitudePacket, GpsPacket):
                return decode(kind, self._latest[topic])
        return None

    def _summary(self) -> Summary:
        status, quality = self._read(StatusPacket, "status"), self._read(QualityPacket, "quality")
        if status is None or status.mode not in layout.MODES:
            status = StatusPacket(ready=False, mode=layout.MODES[0])
        attitude = self._read(AttitudePacket, "attitude")
        age = quality and quality.indicators.get("fix_age_s")
        self._latest.pop("attitude", None)  # an old one must not go down as new
        self._bias_rad_s = attitude.bias_rad_s if attitude else self._bias_rad_s
        mode = attitude.mode if attitude and attitude.mode in layout.MODES else status.mode
        healths = (self._read(HealthPacket, f"health/{name}") for name in self._roster)
        return Summary(
            status.ready,
            mode,
            status.level,
            attitude.resets if attitude else status.resets,
            attitude,
            age.value if age else None,
            [health.level if health else None for health in healths],
        )

    def _item(self, kind: Kind) -> _Item | None:
        if kind not in self._items:
            data = None
            with suppress(OverflowError):  # a number that no sensor gives
                data = (self._next_event, self._next_detail, self._next_thumbnail)[kind]()
            if not data or len(data) > MOST_ITEM_BYTES:
                return None
            self._serial = (self._serial + 1) % 64
            self._items[kind] = _Item(data, self._serial)
        return self._items[kind]

    def _next_event(self) -> bytes | None:
        if not self._events:
            return None
        self._events.remove(event := max(self._events, key=lambda each: each.level is Level.RED))
        t_s = None if event.t_ns is None else event.t_ns // 10**9
        return layout.squeezed(
            [t_s, LEVELS.index(event.level), event.kind[:20], event.text[:_LONGEST_TEXT]]
        )

    def _next_detail(self) -> bytes | None:
        status = self._read(StatusPacket, "status")
        if status is None or self._now_s < self._detail_s:
            return None
        fix = next(
            filter(None, (self._read(GpsPacket, f"gps/{n}") for n in self._config.gps)), None
        )
        healths = (self._read(HealthPacket, f"health/{name}") for name in self._roster)
        cameras = (status.cameras.get(name) for name in self._config.cameras)
        quality = self._read(QualityPacket, "quality")
        indicators = quality.indicators.items() if quality else ()
        fields: list[Any] = [
            (status.reason or "")[:_LONGEST_TEXT],
            [((each and each.reason) or "")[:_LONGEST_TEXT] for each in healths],
            [each and [each.stars, each.matched, each.star_noise_px] for each in cameras],
            fix and [fix.lat_deg, fix.lon_deg, round(fix.height_m)],
            self._bias_rad_s,
            {name: each.value for name, each in indicators if each.level is not Level.GREEN},
        ]
        data = layout.squeezed(fields)
        self._detail_s = self._now_s + max(
            _DETAIL_EVERY_S, len(data) / self._spare_per_s / _DETAIL_SHARE
        )
        return data

    def _next_thumbnail(self) -> bytes | None:
        self._cameras.rotate()
        topics = (f"preview/{name}" for name in self._cameras)
        topic = next((each for each in topics if each in self._latest), "")
        preview = self._read(PreviewPacket, topic)
        self._latest.pop(topic, None)
        if preview is None:
            return None
        most = min(self._spare_per_s * (1 - _DETAIL_SHARE) * _THUMBNAIL_S, MOST_ITEM_BYTES - 200)
        if (image := _thumbnail(preview.image, most)) is None:
            return None
        fields = preview.model_dump(exclude={"image"}).values()
        return layout.squeezed(
            [list(self._config.cameras).index(topic.partition("/")[2]), *fields, image]
        )


def _thumbnail(picture: bytes, most_bytes: float) -> bytes | None:
    try:
        image = Image.open(io.BytesIO(picture), formats=["JPEG"]).convert("L")
    except (OSError, Image.DecompressionBombError):
        return None
    image.thumbnail((_WIDEST_PX, _WIDEST_PX))
    for each in _ever_smaller(image):
        each.save(file := io.BytesIO(), "webp", quality=20)
        if file.tell() <= most_bytes:
            return file.getvalue()
    return None


def _ever_smaller(image: Image.Image) -> Iterator[Image.Image]:
    """After the first the sky is made black, since its noise takes nearly all the bytes."""
    yield image
    for factor in _SHRINK_FACTORS:
        small = shrunk(np.asarray(image), factor).astype(np.float32)
        floor = float(np.percentile(small, 98.5))
        stars = (small - floor) * (255 / max(255 - floor, 1))
        yield Image.fromarray(stars.clip(0, 255).astype(np.uint8))
