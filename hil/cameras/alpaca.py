"""An ASCOM Alpaca camera.

It speaks HTTP itself. alpyca downloads an image with no time-out, under a lock that all its devices
share, so one stalled camera would stop the others.
"""

import http.client
import json
import math
import struct
import time
from contextlib import suppress
from typing import Annotated, Any
from urllib.parse import urlencode, urlsplit

import numpy as np
from pydantic import AfterValidator, Field

from rtattitude.arrays import Array
from rtattitude.config.values import Exposure, Text, Whole

from ..driver import CameraDriver, CameraSettings, DeviceError, Picture, Request
from .shaping import within_limits
from .start_time import middle_ns

_TIMEOUT_S, _READOUT_S = 10.0, 60.0
_ERROR_STATE = 5
_IMAGE_HEADER = struct.Struct("<11i")
_ELEMENTS = {1: "<i2", 2: "<i4", 3: "<f8", 4: "<f4", 6: "u1", 8: "<u2", 9: "<u4"}


def _http(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme != "http" or not parts.hostname or parts.port == 0 or parts.username:
        raise ValueError("it has the form http://host:port")
    return url


class AlpacaSettings(CameraSettings):
    url: Annotated[Text, AfterValidator(_http)] = "http://127.0.0.1:11111"
    number: Annotated[Whole, Field(ge=0)] = 0
    exposure_s: Exposure | None = 0.1


class Refused(DeviceError):
    """The camera has answered with an error."""


class Alpaca(CameraDriver):
    Settings = AlpacaSettings
    free_runs = False

    def __init__(self, settings: AlpacaSettings) -> None:
        super().__init__(settings)
        url = urlsplit(settings.url)
        self._link = http.client.HTTPConnection(url.hostname or "", url.port or 11111, _TIMEOUT_S)
        self._transactions = 0

    def open(self) -> None:
        self._put("connected", Connected=True)
        self._size = self._get("cameraxsize"), self._get("cameraysize")
        self._bits = int(self._optional("maxadu") or 65_535).bit_length()
        self._most_binning = min(self._optional(f"maxbin{axis}") or 1 for axis in "xy")
        self.exposure_limits_s, self._gains = self._limits("exposure"), self._limits("gain")
        with suppress(Refused):
            self._put("abortexposure")

    def close(self) -> None:
        self._link.close()

    def configure(self, request: Request) -> None:
        binning, window_px = within_limits(request, self._size, self._most_binning)
        x, y, width, height = (each // binning for each in window_px)
        wanted = {
            "BinX": binning,
            "BinY": binning,
            "StartX": x,
            "StartY": y,
            "NumX": width,
            "NumY": height,
        }
        if request.gain is not None:
            wanted["Gain"] = round(min(max(request.gain, self._gains[0]), self._gains[1]))
        for name, value in wanted.items():
            self._put(name.lower(), **{name: value})
        self.request, self._binning, self._origin_px = request, binning, (x * binning, y * binning)

    def read(self) -> Picture:
        exposure_s, asked_ns = self.request.exposure_s or 0.0, time.time_ns()
        self._put("startexposure", Duration=exposure_s, Light=True)
        time.sleep(exposure_s)
        deadline_s = time.monotonic() + _READOUT_S
        while not self._get("imageready"):
            if self._get("camerastate") == _ERROR_STATE or time.monotonic() > deadline_s:
                raise DeviceError("its exposure failed, or never finished")
            time.sleep(0.01)
        ready_ns, pixels = time.time_ns(), self._image()
        exposure_s = float(self._optional("lastexposureduration") or exposure_s)
        stated = str(self._optional("lastexposurestarttime"))
        return Picture(
            pixels,
            exposure_s,
            middle_ns(stated, asked_ns, ready_ns, exposure_s),
            binning=self._binning,
            origin_px=self._origin_px,
            temperature_c=self._optional("ccdtemperature"),
            bits=min(self._bits, 16),
        )

    def _image(self) -> Array:
        """Alpaca's arrays are by column, then row."""
        kind, body = self._send("GET", "imagearray", {}, accept="application/imagebytes")
        if "imagebytes" not in kind:
            return np.array(self._value("imagearray", body)).swapaxes(0, 1)
        try:
            _, error, _, _, start, _, element, rank, *shape = _IMAGE_HEADER.unpack_from(body)
            if error:
                raise Refused(
                    f"it refused imagearray: {body[start:].decode(errors='replace'):.200}"
                )
            return (
                np.frombuffer(body, _ELEMENTS[element], offset=start)
                .reshape(shape[:rank])
                .swapaxes(0, 1)
            )
        except (struct.error, KeyError, ValueError):
            raise DeviceError("its image is not in Alpaca's form") from None

    def _limits(self, name: str) -> tuple[float, float]:
        least, most = (self._optional(f"{name}{end}") for end in ("min", "max"))
        return float(least or 0.0), float(most or math.inf)

    def _optional(self, name: str) -> Any:
        with suppress(Refused):
            return self._get(name)

    def _get(self, name: str) -> Any:
        return self._value(name, self._send("GET", name, {})[1])

    def _put(self, name: str, **fields: object) -> None:
        self._value(name, self._send("PUT", name, fields)[1])

    def _value(self, name: str, body: bytes) -> Any:
        try:
            answer = json.loads(body)
            if answer.get("ErrorNumber"):
                raise Refused(f"it refused {name}: {answer.get('ErrorMessage')!s:.200}")
            return answer.get("Value")
        except (ValueError, AttributeError):
            raise DeviceError(f"{self.settings.url} doesn't answer as Alpaca does") from None

    def _send(
        self, method: str, name: str, fields: dict[str, object], accept: str = "application/json"
    ) -> tuple[str, bytes]:
        self._transactions += 1
        form = urlencode({**fields, "ClientID": 1, "ClientTransactionID": self._transactions})
        path = f"/api/v1/camera/{self.settings.number}/{name}"
        headers = {"Accept": accept, "Content-Type": "application/x-www-form-urlencoded"}
        path, body = (f"{path}?{form}", None) if method == "GET" else (path, form)
        try:
            try:
                self._link.request(method, path, body, headers)
                response = self._link.getresponse()
            except (
                ConnectionResetError,
                BrokenPipeError,
            ):  # the server closed it while it was idle
                self._link.close()
                self._link.request(method, path, body, headers)
                response = self._link.getresponse()
            answer = response.read()
        except (OSError, http.client.HTTPException) as error:
            raise DeviceError(f"no Alpaca server at {self.settings.url}: {error}") from None
        if response.status != 200:
            raise Refused(f"it refused {name}: {answer.decode(errors='replace'):.200}")
        return response.getheader("Content-Type", ""), answer
