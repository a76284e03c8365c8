"""Whatever OpenCV can open: a V4L2 camera, a stream, or a video file, played at its rate."""

import time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from rtattitude.config.values import Text, Whole
from rtattitude.extras import needed

from ..driver import CameraDriver, CameraSettings, DeviceError, Picture, Request
from ..wall_clock import WallClock

_V4L2_MANUAL, _V4L2_EXPOSURE_S = 1, 1e-4
_SILENT = 0
# Greys that OpenCV would cut to 8 bits, with their bits and byte order. The last is FFmpeg's.
_DEEP = {
    b"Y16 ": (16, "<"),
    b"Y16\xa0": (16, ">"),
    b"Y12 ": (12, "<"),
    b"Y10 ": (10, "<"),
    b"Y1\0\x10": (16, "<"),
}
_QUEUED_FRAMES = 4  # that were exposed before a change


class VideoSettings(CameraSettings):
    source: Annotated[Whole, Field(ge=0)] | Text = 0
    size_px: tuple[Whole, Whole] | None = None
    fourcc: Annotated[Text, Field(pattern="^[ -~]{1,4}$")] | None = None


class Video(CameraDriver):
    Settings = VideoSettings

    def __init__(self, settings: VideoSettings) -> None:
        super().__init__(settings)
        self._cv, self._wall = needed("cv2"), WallClock()
        self._capture: Any = None
        self._is_file = isinstance(settings.source, str) and Path(settings.source).is_file()
        self._exposure_s, self._stale = 0.0, 0

    def open(self) -> None:
        cv, source = self._cv, self.settings.source
        getattr(cv.utils, "logging", cv).setLogLevel(_SILENT)  # it has moved, in OpenCV 4.13
        self._capture = cv.VideoCapture(source)
        if not self._capture.isOpened():
            shown = "the stream" if "://" in str(source) else f"the video source {source}"
            raise DeviceError(f"can't open {shown}")  # a stream's URL may hold a password
        self._is_v4l2, self._began_s = self._capture.getBackendName() == "V4L2", time.monotonic()
        if self.settings.fourcc:
            self._capture.set(
                cv.CAP_PROP_FOURCC, cv.VideoWriter_fourcc(*self.settings.fourcc.ljust(4))
            )
        if self.settings.size_px:
            self._capture.set(cv.CAP_PROP_FRAME_WIDTH, self.settings.size_px[0])
            self._capture.set(cv.CAP_PROP_FRAME_HEIGHT, self.settings.size_px[1])
        code = self._capture.get(
            cv.CAP_PROP_FOURCC if self._is_v4l2 else cv.CAP_PROP_CODEC_PIXEL_FORMAT
        )
        self._bits, self._order = _DEEP.get((int(code) % 2**32).to_bytes(4, "little"), (0, ""))
        if self._bits:
            self._capture.set(cv.CAP_PROP_CONVERT_RGB, 0)

    def close(self) -> None:
        if self._capture is not None:
            self._capture.release()

    def configure(self, request: Request) -> None:
        cv, capture, self._exposure_s = self._cv, self._capture, request.exposure_s or 0.0
        if not self._is_v4l2:
            return  # elsewhere OpenCV's units are the driver's own secret
        steps, refused = max(round(self._exposure_s / _V4L2_EXPOSURE_S), 1), []
        if request.exposure_s:
            capture.set(cv.CAP_PROP_AUTO_EXPOSURE, _V4L2_MANUAL)
            is_set = capture.set(cv.CAP_PROP_EXPOSURE, steps)
            # The kernel silently brings a value within its limits. Nothing else shows them.
            if (
                is_set
                and (got := capture.get(cv.CAP_PROP_EXPOSURE)) > 0
                and not 0.8 < got / steps < 1.25
            ):
                least_s, most_s = self.exposure_limits_s
                limit_s = got * _V4L2_EXPOSURE_S
                self.exposure_limits_s = (limit_s, most_s) if got > steps else (least_s, limit_s)
            refused += ["exposure"] * (not is_set)
        if request.gain is not None and not capture.set(cv.CAP_PROP_GAIN, request.gain):
            refused.append("gain")
        self.warning = f"it refuses to set its {' and '.join(refused)}" if refused else None
        self._exposure_s = max(capture.get(cv.CAP_PROP_EXPOSURE), 0.0) * _V4L2_EXPOSURE_S
        self._stale = _QUEUED_FRAMES

    def read(self) -> Picture | None:
        is_read, pixels = self._capture.read()
        if not is_read:
            raise DeviceError("the video has ended" if self._is_file else "it has stopped sending")
        if self._stale:
            self._stale -= 1
            return None
        if self._bits and pixels.dtype == np.uint8:  # V4L2's bytes as they are; rows may be padded
            cv, capture = self._cv, self._capture
            width, height = (
                int(capture.get(k)) for k in (cv.CAP_PROP_FRAME_WIDTH, cv.CAP_PROP_FRAME_HEIGHT)
            )
            words = pixels.ravel()[: pixels.size // (2 * height) * 2 * height].view(
                f"{self._order}u2"
            )
            pixels = words.reshape(height, -1)[:, :width].astype(np.uint16)
        return Picture(pixels, self._exposure_s, *self._times(), bits=self._bits or None)

    def _times(self) -> tuple[int | None, float | None]:
        """A picture's `t_ns` and `device_s`."""
        stamp_s = self._capture.get(self._cv.CAP_PROP_POS_MSEC) / 1000
        if self._is_file:
            time.sleep(max(self._began_s + stamp_s - time.monotonic(), 0.0))
            return self._wall.unix_ns(self._began_s + stamp_s), None
        if self._is_v4l2 and 0 <= time.monotonic() - stamp_s < 5:
            # The kernel's stamp, on the monotonic clock, of the frame's first data.
            return self._wall.unix_ns(stamp_s - self._exposure_s / 2), None
        return None, stamp_s if stamp_s > 0 else None
