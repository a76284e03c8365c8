"""A camera behind an INDI server (INDI protocol 1.7, and libindi's standard CCD properties)."""

import base64
import io
import math
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import cast
from xml.etree import ElementTree as xml

from rtattitude.config.values import Exposure, Text
from rtattitude.extras import needed

from ..driver import CameraDriver, CameraSettings, DeviceError, Picture, Request
from ..ports import Port, PortName, open_port
from .shaping import within_limits
from .start_time import middle_ns

_ANSWER_S, _READOUT_S = 10.0, 60.0
_GAINS = (("CCD_GAIN", "GAIN"), ("CCD_CONTROLS", "Gain"))


class IndiSettings(CameraSettings):
    port: PortName = "tcp://127.0.0.1:7624"
    name: Text
    exposure_s: Exposure | None = 0.1


class Indi(CameraDriver):
    Settings = IndiSettings
    free_runs = False

    def __init__(self, settings: IndiSettings) -> None:
        super().__init__(settings)
        self._fits = needed("astropy.io.fits")
        self._port: Port | None = None
        self._parser: xml.XMLPullParser[xml.Element] = xml.XMLPullParser(("start", "end"))
        self._parser.feed("<stream>")
        self._open: list[xml.Element] = []
        self._values: dict[str, dict[str, str]] = {}  # by property, then by member
        self._limits: dict[tuple[str, str], tuple[float, float]] = {}  # likewise
        self._states: dict[str, str] = {}
        self._devices: set[str] = set()
        self._image: bytes | None = None
        self._message = ""

    @property
    def exposure_limits_s(self) -> tuple[float, float]:  # type: ignore[override]
        return self._limits.get(("CCD_EXPOSURE", "CCD_EXPOSURE_VALUE"), (0.0, math.inf))

    @property
    def _is_connected(self) -> bool:
        return "CCD_EXPOSURE" in self._values and self._number("CCD_INFO", "CCD_MAX_X") > 0

    def open(self) -> None:
        self._port = open_port(self.settings.port, baud=9_600)
        self._port.write(b'<getProperties version="1.7"/>')
        try:
            self._wait(lambda: "CONNECTION" in self._values, "the camera", _ANSWER_S)
        except DeviceError:
            if self._devices - {self.settings.name}:
                others = ", ".join(sorted(self._devices))
                raise DeviceError(
                    f"the server has no {self.settings.name}. It has {others:.200}."
                ) from None
            raise
        self._set("Switch", "CONNECTION", CONNECT="On")
        self._wait(lambda: self._is_connected, "it to connect", 3 * _ANSWER_S)
        blobs = xml.Element("enableBLOB", device=self.settings.name)
        blobs.text = "Also"
        self._port.write(xml.tostring(blobs))
        self._set("Switch", "UPLOAD_MODE", UPLOAD_CLIENT="On")
        self._set("Switch", "CCD_TRANSFER_FORMAT", FORMAT_FITS="On")

    def close(self) -> None:
        if self._port:
            self._port.close()

    def configure(self, request: Request) -> None:
        across, down = (round(self._number("CCD_INFO", f"CCD_MAX_{axis}")) for axis in "XY")
        most = min(self._limits.get(("CCD_BINNING", k), (1, 1))[1] for k in ("HOR_BIN", "VER_BIN"))
        binning, (x, y, width, height) = within_limits(request, (across, down), round(most))
        self._change("CCD_BINNING", HOR_BIN=binning, VER_BIN=binning)
        self._change("CCD_FRAME", X=x, Y=y, WIDTH=width, HEIGHT=height)
        if request.gain is not None:
            # A driver defines its own properties after the standard ones.
            self._wait(lambda: bool(self._gain()), "its gain: it has no gain to set", _ANSWER_S)
            for name, member in self._gain():
                least, most = self._limits.get((name, member), (0.0, math.inf))
                self._change(name, **{member: min(max(request.gain, least), most)})
        self.request = request

    def read(self) -> Picture:
        if not self._is_connected:
            raise DeviceError(f"it has been disconnected. {self._message}".strip())
        exposure_s, asked_ns = self.request.exposure_s or 0.0, time.time_ns()
        self._image, self._states["CCD_EXPOSURE"] = None, "Busy"
        self._set("Number", "CCD_EXPOSURE", CCD_EXPOSURE_VALUE=exposure_s)
        self._wait(
            lambda: self._image is not None or self._states.get("CCD_EXPOSURE", "Alert") == "Alert",
            "an image",
            exposure_s + _READOUT_S,
        )
        if self._image is None:
            raise DeviceError(f"its exposure failed. {self._message}")
        with self._fits.open(io.BytesIO(self._image)) as units:
            unit = next(each for each in units if each.data is not None)
            pixels, header = unit.data, unit.header
        exposure_s = float(header.get("EXPTIME", exposure_s))
        return Picture(
            pixels.transpose(1, 2, 0) if pixels.ndim == 3 else pixels,
            exposure_s,
            middle_ns(str(header.get("DATE-OBS")), asked_ns, time.time_ns(), exposure_s),
            binning=round(self._number("CCD_BINNING", "HOR_BIN")) or 1,
            origin_px=(
                round(self._number("CCD_FRAME", "X")),
                round(self._number("CCD_FRAME", "Y")),
            ),
            temperature_c=header.get("CCD-TEMP"),
        )

    def _gain(self) -> list[tuple[str, str]]:
        return [(name, member) for name, member in _GAINS if member in self._values.get(name, {})][
            :1
        ]

    def _number(self, name: str, member: str) -> float:
        return float(self._values.get(name, {}).get(member, 0))

    def _change(self, name: str, **members: float) -> None:
        """A camera that lacks the property is left as it is."""
        if name in self._values and any(self._number(name, k) != v for k, v in members.items()):
            self._states[name] = "Busy"
            self._set("Number", name, **members)
            self._wait(lambda: self._states.get(name) != "Busy", name, _ANSWER_S)
            if self._states.get(name, "Alert") == "Alert":
                raise DeviceError(f"it refused {name}. {self._message}")

    def _set(self, kind: str, name: str, **members: object) -> None:
        vector = xml.Element(f"new{kind}Vector", device=self.settings.name, name=name)
        for member, value in members.items():
            xml.SubElement(vector, f"one{kind}", name=member).text = str(value)
        if self._port:
            self._port.write(xml.tostring(vector))

    def _wait(self, is_done: Callable[[], bool], what: str, longest_s: float) -> None:
        deadline_s = time.monotonic() + longest_s
        while self._port and not is_done():
            if time.monotonic() > deadline_s:
                raise DeviceError(f"gave up waiting for {what}. {self._message}".strip())
            try:
                self._parser.feed(self._port.read(0.1))
                for event, element in cast(
                    "Iterator[tuple[str, xml.Element]]", self._parser.read_events()
                ):
                    if event == "start":
                        self._open.append(element)
                    elif self._open.pop() is not None and len(self._open) == 1:
                        self._take(element)
                        self._open[0].remove(element)
            except xml.ParseError:
                raise DeviceError(f"{self.settings.port} doesn't answer as INDI does") from None

    def _take(self, element: xml.Element) -> None:
        device, name = element.get("device", ""), element.get("name", "")
        if device and len(self._devices) < 100:
            self._devices.add(device)
        if device != self.settings.name:
            return
        self._message = element.get("message", self._message)[:200]
        if element.tag == "setBLOBVector" and name == "CCD1" and len(element):
            data = base64.b64decode(element[0].text or "")
            self._image = (
                zlib.decompress(data) if element[0].get("format", "").endswith(".z") else data
            )
        elif element.tag == "delProperty":  # with no name it is the device that has gone
            for gone in [name] if name else list(self._values):
                self._values.pop(gone, None)
                self._states.pop(gone, None)
        elif element.tag.endswith("Vector") and not element.tag.startswith("new"):
            members = {each.get("name", ""): (each.text or "").strip() for each in element}
            self._values.setdefault(name, {}).update(members)
            self._states[name] = element.get("state", self._states.get(name, "Ok"))
            for each in element:
                with suppress(KeyError, ValueError):
                    least, most = float(each.attrib["min"]), float(each.attrib["max"])
                    if least < most:  # equal ones mean that it has none
                        self._limits[name, each.get("name", "")] = least, most
