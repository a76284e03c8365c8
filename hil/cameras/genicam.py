"""A GenICam camera, such as GigE Vision or USB3 Vision, through its maker's GenTL producer."""

import logging
import re
import threading
import time
from contextlib import suppress
from typing import Any

from rtattitude.config.toml_file import File
from rtattitude.config.values import Flag, Number, Text, Whole
from rtattitude.extras import needed

from ..driver import CameraDriver, CameraSettings, DeviceError, Picture, Request

_OLDEST_S = 10.0  # a frame that seems older is on some other clock than the latch
_WRITABLE = (2, 4)  # GenApi's access modes
_FORMATS = ("Mono16", "Mono14", "Mono12", "Mono10", "Mono8")
# The command that latches the camera's clock, and where it puts it: now, and in older GigE cameras.
_LATCHES = (
    ("TimestampLatch", "TimestampLatchValue"),
    ("GevTimestampControlLatch", "GevTimestampValue"),
)

# A producer can be loaded only once in a process, so cameras share it.
_harvesters: dict[str, Any] = {}
_sharing = threading.Lock()


class GenICamSettings(CameraSettings):
    producer: File
    serial: Text | None = None
    features: dict[Text, Flag | Whole | Number | Text] = {}


class GenICam(CameraDriver):
    Settings = GenICamSettings

    def __init__(self, settings: GenICamSettings) -> None:
        super().__init__(settings)
        self._library = needed("harvesters.core")
        logging.getLogger("harvesters").setLevel(logging.CRITICAL)
        self._camera: Any = None

    def open(self) -> None:
        producer, serial = self.settings.producer, self.settings.serial
        if not producer.is_file():
            raise DeviceError(f"there is no producer at {producer}")
        with _sharing:
            if str(producer) not in _harvesters:
                _harvesters[str(producer)] = self._library.Harvester()
                _harvesters[str(producer)].add_file(str(producer))
            harvester = _harvesters[str(producer)]
            if not harvester.image_acquirers:  # looking again would close those that are open
                harvester.update()
            serials = [str(each.serial_number) for each in harvester.device_info_list]
            if not serials or serial not in (None, *serials):
                raise DeviceError(
                    f"there is no such camera. Serial numbers: {', '.join(serials) or 'none'}."
                )
            self._camera = harvester.create(serials.index(serial) if serial else 0)
        self._nodes = self._camera.remote_device.node_map
        offered = getattr(self._node("PixelFormat"), "symbolics", ())
        self._set("PixelFormat", next((each for each in _FORMATS if each in offered), None))
        for name in ("ExposureAuto", "GainAuto"):
            self._set(name, "Off")
        for name, value in self.settings.features.items():
            if not self._set(name, value):
                raise DeviceError(f"it has no feature {name} that can be set")

    def close(self) -> None:
        if self._camera is not None:
            with _sharing:
                try:
                    self._camera.destroy()
                finally:  # harvesters would keep it for ever, and then never look again
                    _harvesters[str(self.settings.producer)].image_acquirers.remove(self._camera)

    def configure(self, request: Request) -> None:
        """It is stopped meanwhile, so that no frame is given the wrong exposure."""
        self._camera.stop()
        if request.exposure_s is not None:
            micro_s = request.exposure_s * 1e6
            _ = self._set("ExposureTime", micro_s) or self._set("ExposureTimeAbs", micro_s)
        if request.gain is not None and not (
            self._set("Gain", request.gain) or self._set("GainRaw", round(request.gain))
        ):
            raise DeviceError("it has no gain to set")
        if self.settings.rate_hz:
            self._set("AcquisitionFrameRateEnable", True)
            self._set("AcquisitionFrameRate", self.settings.rate_hz)
        for name in ("BinningHorizontal", "BinningVertical"):
            self._set(name, request.binning)
        self._binning = self._get("BinningHorizontal") or 1
        x, y, width, height = (
            each // self._binning for each in request.window_px or (0, 0, 2**30, 2**30)
        )
        self._origin_px = (
            self._span("OffsetX", "Width", x, width),
            self._span("OffsetY", "Height", y, height),
        )
        micro_s = self._get("ExposureTime") or self._get("ExposureTimeAbs")
        self._exposure_s = micro_s * 1e-6 if micro_s else request.exposure_s or 0.0
        self._tick_hz = self._get("GevTimestampTickFrequency")
        self._camera.start()

    def read(self) -> Picture | None:
        if (buffer := self._camera.try_fetch(timeout=0.5)) is None:
            return None
        with buffer:
            part, stamp_s = buffer.payload.components[0], self._stamp_s(buffer)
            pixels = part.data.reshape(part.height, part.width, -1).copy()
            bits = re.search(r"\d+", part.data_format)
        start_ns = self._by_latch(stamp_s) if stamp_s else None
        return Picture(
            pixels,
            self._exposure_s,
            t_ns=start_ns and start_ns + round(self._exposure_s * 0.5e9),
            device_s=stamp_s,
            binning=self._binning,
            origin_px=self._origin_px,
            temperature_c=self._get("DeviceTemperature"),
            bits=int(bits[0]) if bits else None,
        )

    def _stamp_s(self, buffer: Any) -> float | None:
        """In nanoseconds if the producer offers that, and otherwise in the camera's ticks."""
        with suppress(Exception):  # each producer has its own way to say that it has none
            return buffer.timestamp_ns * 1e-9 or None
        with suppress(Exception):
            return buffer.timestamp / (self._tick_hz or buffer.timestamp_frequency) or None
        return None

    def _by_latch(self, stamp_s: float) -> int | None:
        """That instant by the computer's clock, if the camera will say what its own reads now."""
        for command, value in _LATCHES:
            if (latch := self._node(command)) is not None:
                before_ns = time.time_ns()
                latch.execute()
                now_ns = (before_ns + time.time_ns()) // 2
                # The standard has the newer one in nanoseconds, and many a camera has it in ticks.
                ages_s = [self._get(value) / hz - stamp_s for hz in (1e9, self._tick_hz or 1e9)]
                if 0 <= (age_s := min(ages_s, key=abs)) < self._exposure_s + _OLDEST_S:
                    return now_ns - round(age_s * 1e9)
        return None

    def _span(self, offset: str, size: str, start: int, length: int) -> int:
        """At least that part of one axis. Returns where it starts, in unbinned pixels."""
        if not self._set(offset, 0):
            return 0  # the whole frame is taken, and cut afterwards
        step = self._node(size).inc
        start, length = (
            start - start % self._node(offset).inc,
            length + start % self._node(offset).inc,
        )
        self._set(size, -(-length // step) * step)
        self._set(offset, start)
        return int(self._get(offset) * self._binning)

    def _node(self, name: str) -> Any:
        return self._nodes.get_node(name) if self._nodes.has_node(name) else None

    def _get(self, name: str) -> Any:
        with suppress(Exception):  # it may be there, and not readable
            return self._node(name).value

    def _set(self, name: str, value: Any) -> bool:
        """False if it has no such feature. A number is brought within the feature's limits."""
        node = self._node(name)
        if value is None or node is None or node.get_access_mode() not in _WRITABLE:
            return False
        node.value = min(max(value, node.min), node.max) if hasattr(node, "min") else value
        return True
