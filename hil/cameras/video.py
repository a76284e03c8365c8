"""Whatever OpenCV can open: a V4L2 camera, a stream, or a video file, played at its rate."""

import time
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from rtattitude.config.values import Text, Whole
from rtattitude.extras import needed

from ..driver import CameraDriver, CameraSettings, DeviceError, Picture, Request
from ..wall_clock import WallClock

_V4L2_MANUAL, _V4L2_EXPOSURE_S = 1, 1e-4
_QUEUED_FRAMES = 4  # that were exposed before a change


class VideoSettings(CameraSettings):
    source: Annotated[Whole, Field(ge=0)] | Text = 0
    size_px: tuple[Whole, Whole] | None = None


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
        cv.utils.logging.setLogLevel(cv.utils.logging.LOG_LEVEL_SILENT)
        self._capture = cv.VideoCapture(source)
        if not self._capture.isOpened():
            shown = "the stream" if "://" in str(source) else f"the video source {source}"
            raise DeviceError(f"can't open {shown}")  # a stream's URL may hold a password
        self._is_v4l2, self._began_s = self._capture.getBackendName() == "V4L2", time.monotonic()
        if self.settings.size_px:
            self._capture.set(cv.CAP_PROP_FRAME_WIDTH, self.settings.size_px[0])
            self._capture.set(cv.CAP_PROP_FRAME_HEIGHT, self.settings.size_px[1])

    def close(self) -> None:
        if self._capture is not None:
            self._capture.release()

    def configure(self, request: Request) -> None:
        cv, capture, self._exposure_s = self._cv, self._capture, request.exposure_s or 0.0
        if not self._is_v4l2:
            return  # elsewhere OpenCV's units are the driver's own secret
        if request.exposure_s:
            capture.set(cv.CAP_PROP_AUTO_EXPOSURE, _V4L2_MANUAL)
            capture.set(cv.CAP_PROP_EXPOSURE, max(round(request.exposure_s / _V4L2_EXPOSURE_S), 1))
        if request.gain is not None:
            capture.set(cv.CAP_PROP_GAIN, request.gain)
        self._exposure_s = max(capture.get(cv.CAP_PROP_EXPOSURE), 0.0) * _V4L2_EXPOSURE_S
        self._stale = _QUEUED_FRAMES

    def read(self) -> Picture | None:
        is_read, pixels = self._capture.read()
        if not is_read:
            raise DeviceError("the video has ended" if self._is_file else "it has stopped sending")
        if self._stale:
            self._stale -= 1
            return None
        stamp_s = self._capture.get(self._cv.CAP_PROP_POS_MSEC) / 1000
        if self._is_file:
            time.sleep(max(self._began_s + stamp_s - time.monotonic(), 0.0))
            return Picture(pixels, self._exposure_s, self._wall.unix_ns(self._began_s + stamp_s))
        if self._is_v4l2 and 0 <= time.monotonic() - stamp_s < 5:
            # The kernel's stamp, on the monotonic clock, of the frame's first data.
            return Picture(
                pixels, self._exposure_s, self._wall.unix_ns(stamp_s - self._exposure_s / 2)
            )
        return Picture(pixels, self._exposure_s, device_s=stamp_s if stamp_s > 0 else None)
