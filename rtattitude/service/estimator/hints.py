"""What the estimator knows of each camera, and what it tells the actors upstream of it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.bus.internal import GuidePacket, MotionPacket
from rtattitude.bus.operations import CameraStatus
from rtattitude.bus.packets import Message
from rtattitude.config.settings import Config
from rtattitude.detection.search import GREATEST_WINDOW_RADIUS_PX
from rtattitude.mekf.layout import TIME_OFFSET
from rtattitude.mekf.state import State
from rtattitude.navigation.dead_reckoning import DeadReckoning
from rtattitude.navigation.navigator import Mode, Navigator
from rtattitude.sensors.camera.fix import StarFix
from rtattitude.sensors.camera.model import Camera
from rtattitude.service.motion_feed import HINT_EVERY_NS
from rtattitude.sky.observer import Observer
from rtattitude.starid.photometry import zero_point_mag

# With fewer stars than this in single frames, a camera stacks them.
_ENOUGH_STARS = 3
_ZERO_POINT_MEMORY = 10  # frames
_ZERO_POINT_EVERY_NS = 500_000_000  # if it is only for the status
_LEAST_MOTION_EVERY_NS = 2 * 10**9


@dataclass
class CameraNews:
    camera: Camera
    wants_guides: bool = False  # the service searches its frames
    found: int = 0  # in the last single frame
    matched: int = 0
    zero_point_mag: float | None = None  # for a flux of 1 per second
    zero_point_ns: int = 0

    def take(self, fix: StarFix, pairs: Floats | None) -> None:
        if not fix.is_stacked:
            self.matched = 0 if pairs is None else len(pairs)
        if pairs is None or len(pairs) < _ENOUGH_STARS or not fix.exposure_s > 0:
            return
        if not self.wants_guides and abs(fix.t_ns - self.zero_point_ns) < _ZERO_POINT_EVERY_NS:
            return
        self.zero_point_ns = fix.t_ns
        if (per_exposure := zero_point_mag(pairs, fix.reading, self.camera.chart)) is not None:
            now = per_exposure - 2.5 * math.log10(fix.exposure_s)
            before = now if self.zero_point_mag is None else self.zero_point_mag
            self.zero_point_mag = before + (now - before) / _ZERO_POINT_MEMORY

    def status(self, state: State | None) -> CameraStatus:
        camera = self.camera
        lens = camera.lens_at(state.local(camera.number)["mean"][0]) if state else camera.lens
        noise = state.status(camera.number).noise if state else None
        return CameraStatus(
            stars=self.found,
            matched=self.matched,
            fov_deg=lens.fov_deg,
            zero_point_mag=self.zero_point_mag,
            star_noise_px=noise.sigma_px if noise else None,
        )


class Hints:
    def __init__(
        self,
        config: Config,
        cameras: Mapping[str, CameraNews],
        navigator: Navigator,
        observer: Observer,
    ) -> None:
        self._cameras, self._navigator, self._observer = cameras, navigator, observer
        self._reckoning, self._sent_ns = DeadReckoning(), 0
        self._has_rolling_shutter = any(each.line_time_s for each in config.cameras.values())
        self._motion_ns, self._was_lost = 0, True

    def due(self) -> Iterator[Message]:
        navigator = self._navigator
        if not self._cameras or abs(navigator.now_ns - self._sent_ns) < HINT_EVERY_NS:
            return
        self._sent_ns, state = navigator.now_ns, navigator.state
        is_lost = navigator.mode not in (Mode.TRACKING, Mode.STARS_ONLY)
        # For cameras that find their own stars, and are matched, it is enough to say so.
        is_needed = is_lost or self._was_lost or self._has_rolling_shutter
        is_needed = is_needed or any(news.wants_guides for news in self._cameras.values())
        if is_needed or abs(self._sent_ns - self._motion_ns) >= _LEAST_MOTION_EVERY_NS:
            self._motion_ns, self._was_lost = self._sent_ns, is_lost
            yield from self._motion(is_lost)
        if state is None or state.rejected or state.is_assumed:
            return
        for name, news in self._cameras.items():
            if not news.wants_guides:
                continue
            forecast = news.camera.forecast(state, self._observer.sky_at(state.t_ns))
            if forecast.radius_px < GREATEST_WINDOW_RADIUS_PX:
                late_s = state.local(news.camera.number)["mean"].item(TIME_OFFSET)
                late_ns = news.camera.sensor.late_ns + round(late_s * 1e9)
                yield GuidePacket(
                    t_ns=state.t_ns + late_ns,
                    stars=np.hstack([forecast.places_px, forecast.velocities_px_s]).tobytes(),
                    radius_px=forecast.radius_px,
                    zero_point_mag=news.zero_point_mag,
                ).on(f"guide/{name}")

    def _motion(self, is_lost: bool) -> Iterator[Message]:
        """With no gyro, it is the filter's attitude."""
        navigator, state = self._navigator, self._navigator.state
        if by_gyro := not navigator.gyro_is_silent:
            state = self._reckoning.at(navigator.buffer.end_ns, navigator.buffer, state)
        if state:
            yield MotionPacket(
                t_ns=state.t_ns,
                q_start_from_body=list(state.q_icrs_from_body),
                run=self._reckoning.run if by_gyro else -1,
                by_gyro=by_gyro,
                speed_rad_s=math.hypot(*state.aux["rate"].tolist()),
                is_lost=is_lost,
                starved=[
                    name for name, news in self._cameras.items() if news.matched < _ENOUGH_STARS
                ],
            ).on("motion")
