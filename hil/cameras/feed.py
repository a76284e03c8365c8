"""From a camera driver's pictures to frames, or to the stars in them."""

import math
import time
from collections import deque
from contextlib import suppress

from rtattitude.bus.internal import MotionPacket
from rtattitude.bus.operations import SetCamera
from rtattitude.bus.packets import FramePacket, Message, decode
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.formats.images.reader import as_counts
from rtattitude.sensors.gyro.clock_fit import ClockFit
from rtattitude.service.camera.actor import CameraActor
from rtattitude.service.sensors import lens_of

from ..driver import CameraDriver, CameraSettings, DeviceError, Picture, Request
from ..feed import Feed
from ..wall_clock import WallClock
from .exposure import next_exposure_s
from .fallback import Attempt, Fallback
from .shaping import shaped

_RATE_HOLDS_S = 5.0


class CameraFeed(Feed[CameraDriver]):
    def __init__(self, config: Config, table: str, name: str, settings: CameraSettings) -> None:
        super().__init__(config, table, name, settings)
        self._camera, self._base = config.cameras[name], settings.binning
        self._focal_px = lens_of(self._camera).focal_px
        self._check(settings)
        # As commanded. Another thread replaces it whole.
        self.settings, self._exposure_s = settings, settings.exposure_s
        self.finder = CameraActor(config, name) if settings.find_stars else None
        self.hints: deque[Message] = deque(maxlen=200)  # likewise filled by another thread
        self._fallback = Fallback()
        self._seq, self._speed_px_s, self._speed_s = 0, 0.0, 0.0

    def obey(self, command: SetCamera) -> str:
        changes = command.model_dump(exclude={"id", "do"}, exclude_none=True)
        if not changes:
            raise InputError("give exposure_s, auto_exposure, gain, binning or window_px")
        if "exposure_s" in changes:
            changes.setdefault("auto_exposure", False)
            changes["exposure_s"] = self._fallback.allowed_s(changes["exposure_s"])
        news = ", ".join(f"{key} = {value}" for key, value in changes.items())
        if changes.get("exposure_s") != command.exposure_s:
            news += ", which is the nearest exposure that it allows"
        if changes.get("window_px") == ():
            changes["window_px"] = None
        self._check(settings := self.settings.model_copy(update=changes))
        self.settings = settings
        return f"{self.sensor} is set to {news}"

    def begin(self, driver: CameraDriver) -> None:
        super().begin(driver)
        self._fall_back()
        self._request: Request | None = None
        self._asked_s = time.monotonic()
        self._fit = ClockFit(1.0)
        self._wall = WallClock()
        self._device_s = -math.inf
        self._due_s = 0.0

    def poll(self) -> list[Message]:
        if time.monotonic() - self._asked_s > self.silent_s:
            self._fall_back()
        settings, driver = self.settings, self._driver
        self._configure(settings)
        wait_s = self._due_s - time.monotonic()
        if wait_s > 0 and not driver.free_runs:
            time.sleep(min(wait_s, 0.5))
            return []
        started_s, picture = time.monotonic(), driver.read()
        if picture is None or (driver.free_runs and time.monotonic() < self._due_s):
            return []
        if settings.rate_hz:
            # A little early for a camera that runs at that very rate, whose frames jitter.
            period_s = 1 / settings.rate_hz
            self._due_s = (
                time.monotonic() + 0.75 * period_s if driver.free_runs else started_s + period_s
            )
        t_ns = self._time_of(picture) - round(settings.latency_s * 1e9)
        try:
            frame = self._frame(picture, t_ns, settings)
        except DeviceError as error:
            if driver.reopens:
                raise
            # Opening it again would mend nothing, and lose the frames that are waiting.
            driver.counts["unreadable"] += 1
            self.refusal = str(error)
            return []
        self.refusal = None
        self._fallback.succeed()
        hints = [self.hints.popleft() for _ in range(len(self.hints))]
        self._adapt(picture, settings, hints)
        if self.finder is None:
            return [frame]
        return [answer for each in (*hints, frame) for answer in self.finder.handle(each)]

    def _check(self, settings: CameraSettings) -> None:
        if settings.binning % self._base:
            raise InputError(f"binning must be a multiple of the config's, which is {self._base}")
        x, y, width, height = settings.window_px or (0, 0, 1, 1)
        if x + width > self._camera.width_px or y + height > self._camera.height_px:
            raise InputError(
                f"window_px is [x, y, width, height], and must lie within the "
                f"{self._camera.width_px} × {self._camera.height_px} of {self.sensor}"
            )

    def _configure(self, settings: CameraSettings) -> None:
        if not settings.auto_exposure:
            self._exposure_s = settings.exposure_s
        elif self._exposure_s is None:
            self._exposure_s = math.sqrt(settings.min_exposure_s * settings.max_exposure_s)
        self._fallback.stated_s = self._driver.exposure_limits_s
        if self._exposure_s:
            self._exposure_s = self._fallback.allowed_s(self._exposure_s, settings.auto_exposure)
        window = None
        if settings.window_px:
            # Widened to whole binned pixels; what is too much is cut off afterwards.
            x, y, width, height = (each * self._base for each in settings.window_px)
            left, top, step = x % settings.binning, y % settings.binning, settings.binning
            window = (
                x - left,
                y - top,
                -(-(width + left) // step) * step,
                -(-(height + top) // step) * step,
            )
        request = Request(self._exposure_s, settings.gain, settings.binning, window)
        if request == self._request:
            return
        self._fallback.trying, self._asked_s = Attempt(settings, self._exposure_s), time.monotonic()
        self._driver.configure(request)
        self._request = request
        self.silent_s = 10.0 + 3 * max(self._exposure_s or 0.0, 1 / (settings.rate_hz or math.inf))

    def _fall_back(self) -> None:
        """Some cameras refuse a setting only when the exposure starts, and some say nothing."""
        if attempts := self._fallback.fail():
            failed, proved = attempts
            self._driver.counts["fallbacks"] += 1
            if self.settings is failed.settings:  # and no command has come since
                self.settings, self._exposure_s = proved

    def _time_of(self, picture: Picture) -> int:
        if picture.t_ns is not None:
            return picture.t_ns
        ended_s = time.monotonic()
        if picture.device_s is not None:
            device_s = picture.device_s + picture.exposure_s
            if device_s <= self._device_s:
                self._fit = ClockFit(1.0)
            if self._fit.add(device_s, ended_s):
                # A crystal is good to 100 ppm, and so better than a short fit.
                is_long = self._fit.span_s > 10
                self._fit.adopt((self._fit.measured_tick_s if is_long else None) or 1.0)
            self._device_s, ended_s = device_s, self._fit.time_of(device_s)
        return self._wall.unix_ns(ended_s - picture.exposure_s / 2)

    def _frame(self, picture: Picture, t_ns: int, settings: CameraSettings) -> Message:
        pixels, (x0, y0) = shaped(picture, settings.binning, self._base, settings.window_px)
        (height, width), size = pixels.shape, (self._camera.width_px, self._camera.height_px)
        spare = [whole - got for whole, got in zip(size, (x0 + width, y0 + height), strict=True)]
        if min(spare) < 0 or (
            settings.window_px is None and max(spare) >= settings.binning / self._base
        ):
            raise DeviceError(
                f"its frames are {width} × {height}, but {self.sensor} is {size[0]} × {size[1]}. "
                "Set width_px and height_px to its size after binning."
            )
        self._seq, is_whole = self._seq + 1, (width, height) == size
        return FramePacket(
            seq=self._seq,
            t_ns=t_ns,
            exposure_s=picture.exposure_s,
            width_px=width,
            height_px=height,
            dtype="u8" if pixels.itemsize == 1 else "u16",
            pixels=pixels.astype(pixels.dtype.newbyteorder("<"), copy=False).tobytes(),
            x0_px=None if is_whole else x0,
            y0_px=None if is_whole else y0,
            temperature_c=picture.temperature_c,
            time_sigma_s=picture.time_sigma_s,
        ).on(self.topic)

    def _adapt(self, picture: Picture, settings: CameraSettings, hints: list[Message]) -> None:
        self.measures = {"exposure_s": picture.exposure_s}
        if not settings.auto_exposure or self._exposure_s is None:
            return
        now_s, rates = time.monotonic(), [0.0]
        for hint in hints:
            with suppress(InputError):
                if hint.topic == "motion":
                    rates.append(decode(MotionPacket, hint.payload).speed_rad_s)
        # The fastest lately, so that it is not lengthened at each turn of a scan.
        if max(rates) * self._focal_px >= self._speed_px_s or now_s - self._speed_s > _RATE_HOLDS_S:
            self._speed_px_s, self._speed_s = max(rates) * self._focal_px, now_s
        counts = as_counts(picture.pixels)
        full_scale = 2 ** (settings.bits or picture.bits or 8 * counts.itemsize) - 1
        taken_s = picture.exposure_s or self._exposure_s
        wanted_s = next_exposure_s(settings, taken_s, counts, full_scale, self._speed_px_s)
        self._exposure_s = self._exposure_s if wanted_s == taken_s else wanted_s
