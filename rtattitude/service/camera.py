"""The camera actor: frames in, star lists out."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.bus.packets import FramePacket, GuidePacket, Message, StarsPacket, decode
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.finding.finder import Finder
from rtattitude.finding.pixels import Pixels, as_pixels
from rtattitude.finding.stars import X, Y
from rtattitude.identify.match import MOST_STARS
from rtattitude.service.actor import Actor
from rtattitude.service.sensors import lens_of

# A whole frame this often refreshes the noise map, and lets a blind solve check the filter.
_WHOLE_FRAME_EVERY_NS = 10**9
_WINDOW_MARGIN_PX = 2.5
_LEAST_GUIDED_STARS = 5
GUIDE_EVERY_NS = 100_000_000


class CameraActor(Actor):
    is_slow = True

    def __init__(self, config: Config, camera: str) -> None:
        super().__init__()
        self.name = f"camera.{camera}"
        self.topics = (f"frame/{camera}", f"guide/{camera}")
        self._settings = config.cameras[camera]
        focal_px = lens_of(self._settings).focal_px
        self._acceleration_px_s2 = math.radians(config.filter.acceleration_deg_s2) * focal_px
        kept = math.ceil(config.filter.max_latency_s * 1e9 / GUIDE_EVERY_NS) + 1
        self._guides: deque[GuidePacket] = deque(maxlen=kept)
        self._finder = Finder(MOST_STARS)
        self._whole_frame_ns, self._whole_frame_stars = 0, 0
        self._seq = 0

    def react(self, kind: str, sensor: str, payload: bytes) -> Iterator[Message]:
        if kind == "guide":
            self._guides.append(decode(GuidePacket, payload))
            return
        frame = decode(FramePacket, payload)
        origin_px = self._origin_px(frame)
        self.count_arrival(f"frame/{sensor}", frame.seq)
        image = np.frombuffer(frame.pixels, "u1" if frame.dtype == "u8" else "<u2")
        pixels = as_pixels(image.reshape(frame.height_px, frame.width_px))

        guided = self._search_windows(pixels, frame.t_ns, origin_px)
        table, searched_px2 = guided or self._search_frame(pixels, frame.t_ns)
        self.count(f"frame/{sensor}", "windowed" if guided else "whole")
        table[:, X : Y + 1] += origin_px
        x_px, y_px, flux, sigma_px = table.T.tolist()
        self._seq += 1
        yield StarsPacket(
            seq=self._seq,
            t_ns=frame.t_ns,
            exposure_s=frame.exposure_s,
            x_px=x_px,
            y_px=y_px,
            flux=flux,
            sigma_px=sigma_px,
            searched_px2=searched_px2,
            guided=guided is not None,
        ).on(f"stars/{sensor}")

    def _origin_px(self, frame: FramePacket) -> tuple[int, int]:
        width, height = self._settings.width_px, self._settings.height_px
        x0, y0 = frame.x0_px or 0, frame.y0_px or 0
        is_window = frame.x0_px is not None or frame.y0_px is not None
        fits = x0 + frame.width_px <= width and y0 + frame.height_px <= height
        if not fits or (not is_window and (frame.width_px, frame.height_px) != (width, height)):
            place = f" at ({x0}, {y0})" if is_window else ", with no x0_px and y0_px"
            raise InputError(
                f"the frame is {frame.width_px} × {frame.height_px}{place}, "
                f"but the config's camera is {width} × {height}"
            )
        return x0, y0

    def _search_frame(self, pixels: Pixels, t_ns: int) -> tuple[Floats, float]:
        table = self._finder.search_frame(pixels)
        self._whole_frame_ns, self._whole_frame_stars = t_ns, len(table)
        return table, pixels.width * pixels.height

    def _search_windows(
        self, pixels: Pixels, t_ns: int, origin_px: tuple[int, int]
    ) -> tuple[Floats, float] | None:
        """None if it is time for a whole frame, or the stars are not where they should be."""
        if not self._guides or abs(t_ns - self._whole_frame_ns) >= _WHOLE_FRAME_EVERY_NS:
            return None
        guide = min(self._guides, key=lambda guide: abs(guide.t_ns - t_ns))
        ahead_s = (t_ns - guide.t_ns) * 1e-9
        stars = np.array(guide.stars).reshape(-1, 4)
        centres_px = stars[:, :2] + stars[:, 2:] * ahead_s - origin_px
        drift_px = self._acceleration_px_s2 * ahead_s**2 / 2
        radius_px = math.ceil(guide.radius_px + drift_px + _WINDOW_MARGIN_PX)

        table = self._finder.search_windows(pixels, centres_px, radius_px)
        expected = min(len(stars), self._whole_frame_stars)
        if table is None or len(table) < max(expected / 2, _LEAST_GUIDED_STARS):
            return None
        return table, len(stars) * (2 * radius_px + 1) ** 2
