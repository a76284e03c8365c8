"""The camera actor: frames in, star lists out."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.bus.internal import GuidePacket, rows_of
from rtattitude.bus.packets import FramePacket, Message, StarsPacket, decode
from rtattitude.config.settings import Config
from rtattitude.detection.centroids.skew import SkewCorrection
from rtattitude.detection.hot_pixels import HotPixels
from rtattitude.detection.peaks import PEAK_X, PEAK_Y
from rtattitude.detection.stars import FLUX, Y, brightest_first
from rtattitude.detection.streaks.smear import Smear
from rtattitude.geometry.quaternion import Quaternion, as_quaternion
from rtattitude.service.actor import Actor
from rtattitude.service.camera.frames import Frame, FrameReader
from rtattitude.service.camera.preview import EachSecond, preview_of
from rtattitude.service.camera.stacker import Stacker
from rtattitude.service.motion_feed import MotionFeed, hints_kept
from rtattitude.service.priors import late_ns
from rtattitude.service.sensors import distortion_of, lens_of, lights_of
from rtattitude.starid.photometry import magnitudes

# A whole frame this often refreshes the noise map, and lets a blind solve check the filter.
_WHOLE_FRAME_EVERY_NS = 10**9
_WINDOW_MARGIN_PX = 2.5
_LEAST_GUIDED_STARS = 5
_MOST_WINDOWS = 256
_SHAKEN_BLUR_PX = 15.0


class _Detections(NamedTuple):
    t_ns: int
    exposure_s: float
    stars: Floats
    searched_px2: float
    guided: bool = False
    stacked: int | None = None


class CameraActor(Actor):
    is_slow = True

    def __init__(self, config: Config, camera: str) -> None:
        super().__init__()
        self.name, self._camera = f"camera.{camera}", camera
        self.topics = (f"frame/{camera}", f"guide/{camera}", "motion")
        settings = config.cameras[camera]
        self._lens, self._mount = lens_of(settings), as_quaternion(settings.mount)
        self._distortion = distortion_of(settings)
        self._line_time_s, self._late_ns = settings.line_time_s, late_ns(settings)
        self._acceleration_px_s2 = (
            math.radians(config.filter.acceleration_deg_s2) * self._lens.focal_px
        )
        bias_deg_h = max((gyro.bias_deg_h for gyro in config.gyros.values()), default=0.0)
        self._drift_px_s = 5 * math.radians(bias_deg_h) / 3600 * self._lens.focal_px
        self._reader, self._lights = FrameReader(camera, settings), lights_of(config, camera)
        self._config, self._bad_px, self._seq = config, self._reader.bad_places_px, 0
        self.begin()

    def begin(self) -> None:
        config, self._finder = self._config, self._reader.new_finder()
        self._finder.avoid(self._bad_px)
        self._hot_pixels, self._skew = HotPixels(self._lens), SkewCorrection()
        self._stacker = Stacker(self._lens, round(config.filter.max_latency_s * 0.8e9))
        self._motion = MotionFeed(config)
        self._guides: deque[GuidePacket] = deque(maxlen=hints_kept(config))
        self._whole_frame_ns, self._whole_frame_stars = 0, 0
        self._windows: dict[tuple[int, int], _Detections] = {}  # of one exposure, by their origins
        self._windows_expected = 1
        self._last_pixels, self._previews = b"", EachSecond()

    def react(self, kind: str, sensor: str, payload: bytes) -> Iterator[Message]:
        if kind == "motion":
            self._motion.take(payload)
        elif kind == "guide":
            self._guides.append(decode(GuidePacket, payload))
        else:
            packet = decode(FramePacket, payload)
            frame = self._reader.read(packet)
            self.tally.count_arrival(f"frame/{sensor}", packet.seq, packet.t_ns)
            # A real sensor's noise never repeats.
            is_copy, self._last_pixels = packet.pixels == self._last_pixels, packet.pixels
            for found in self._search(frame, is_copy):
                yield self._packet(found, packet, is_copy)
            if self._previews.picks(frame.t_ns):
                yield preview_of(frame, self._finder.star_width_px).on(f"preview/{sensor}")

    def _search(self, frame: Frame, is_copy: bool) -> Iterator[_Detections]:
        attitude, smear = None, None
        if moving := self._motion.attitudes.at(frame.t_ns - self._late_ns, self._mount):
            attitude, (x, y, z) = moving
            rotvec_rad = (x * frame.exposure_s, y * frame.exposure_s, z * frame.exposure_s)
            smear = Smear(self._lens, rotvec_rad, *map(float, frame.origin_px))
        size_px = frame.pixels.width, frame.pixels.height
        if smear and self._skew.is_shaken and smear.longest_px(*size_px) < _SHAKEN_BLUR_PX:
            smear = None  # the hints are too few to follow a shake
        if not frame.is_whole:
            yield from self._join_windows(frame, self._search_all(frame, smear))
            return

        found = self._search_guided(frame, smear)
        self.tally.count(f"frame/{self._camera}", "windowed" if found else "whole")
        whole = found or self._search_all(frame, smear)
        if (stars := self._skew.corrected(frame.pixels, whole.stars)) is not whole.stars:
            self.tally.count(f"frame/{self._camera}", "shaken")
        yield whole._replace(stars=stars)
        if is_copy:
            return  # its stars would pass for hot pixels, and spoil a stack
        if not found and attitude:
            self._learn_hot_pixels(frame.t_ns, attitude)
        run, news = self._motion.gyro_run, self._motion.latest
        if attitude is None or run is None or news is None or self._camera not in news.starved:
            self._stacker.clear()
        elif stack := self._stacker.add(frame, attitude, run, smear, news.is_lost):
            self.tally.count(f"frame/{self._camera}", "stacked", stack.frames)
            area_px2 = self._lens.width_px * self._lens.height_px
            yield _Detections(
                stack.t_ns, frame.exposure_s, stack.stars, area_px2, stacked=stack.frames
            )

    def _search_all(self, frame: Frame, smear: Smear | None) -> _Detections:
        stars = self._finder.search_frame(frame.pixels, frame.origin_px, smear)
        self._whole_frame_ns, self._whole_frame_stars = frame.t_ns, len(stars)
        return _Detections(
            frame.t_ns, frame.exposure_s, stars, frame.pixels.width * frame.pixels.height
        )

    def _search_guided(self, frame: Frame, smear: Smear | None) -> _Detections | None:
        """None if it is time for a whole frame, or the stars are not where they should be."""
        if not self._guides or abs(frame.t_ns - self._whole_frame_ns) >= _WHOLE_FRAME_EVERY_NS:
            return None
        guide = min(self._guides, key=lambda guide: abs(guide.t_ns - frame.t_ns))
        places_px, velocities_px_s = np.hsplit(rows_of(guide.stars), 2)
        ahead_s = (frame.t_ns - guide.t_ns) * 1e-9
        row_s = (places_px[:, Y, None] - (self._lens.height_px - 1) / 2) * self._line_time_s
        centres_px = places_px + velocities_px_s * (ahead_s + row_s)
        drift_px = self._acceleration_px_s2 * ahead_s**2 / 2
        radius_px = math.ceil(guide.radius_px + drift_px + _WINDOW_MARGIN_PX)
        if self._lights:
            centres_px = np.vstack([self._lights.places_px, centres_px])
            radius_px = max(radius_px, math.ceil(self._lights.radius_px))

        if self._distortion:
            centres_px = self._distortion.distorted(centres_px, within_px=_WINDOW_MARGIN_PX)
        stars = self._finder.search_windows(frame.pixels, centres_px, radius_px, smear=smear)
        expected = min(len(centres_px), self._whole_frame_stars)
        if stars is None or len(stars) < max(expected / 2, _LEAST_GUIDED_STARS):
            return None
        searched_px2 = len(centres_px) * (2 * radius_px + 1) ** 2
        return _Detections(frame.t_ns, frame.exposure_s, stars, searched_px2, guided=True)

    def _join_windows(self, frame: Frame, found: _Detections) -> Iterator[_Detections]:
        """A camera's own windows of one exposure come as separate packets, and make one list.

        It is sent once there are as many as last time, and again, longer, for any more that come.
        """
        if self._windows and next(iter(self._windows.values())).t_ns != frame.t_ns:
            if len(self._windows) < self._windows_expected:
                yield self._joined()
            self._windows_expected, self._windows = len(self._windows), {}
        if len(self._windows) < _MOST_WINDOWS:
            self._windows[frame.origin_px] = found
        if len(self._windows) >= self._windows_expected:
            yield self._joined()

    def _joined(self) -> _Detections:
        windows = list(self._windows.values())
        columns = min(each.stars.shape[1] for each in windows)
        stars = brightest_first(np.vstack([each.stars[:, :columns] for each in windows]))
        # The camera chose its windows without our help, so a star in one could have been anywhere.
        return windows[0]._replace(
            stars=stars, searched_px2=self._lens.width_px * self._lens.height_px
        )

    def _learn_hot_pixels(self, t_ns: int, q_start_from_camera: Quaternion) -> None:
        peaks, drift_px_s = self._finder.peaks, self._drift_px_s if self._motion.is_lost else 0.0
        if self._lights:  # they stand still too
            peaks = peaks[~self._lights.are_at(peaks[:, [PEAK_X, PEAK_Y]])]
        if len(peaks) and self._hot_pixels.learn(peaks, t_ns, q_start_from_camera, drift_px_s):
            self._finder.avoid(np.vstack([self._bad_px, self._hot_pixels.places_px]))

    def _packet(self, found: _Detections, frame: FramePacket, is_copy: bool) -> Message:
        x_px, y_px, flux, sigma_px, *chi2 = found.stars.T.tolist()
        zero_point, magnitude = self._guides[-1].zero_point_mag if self._guides else None, None
        if zero_point is not None and found.exposure_s > 0:
            magnitude = magnitudes(found.stars[:, FLUX] / found.exposure_s, zero_point).tolist()
        self._seq += 1
        return StarsPacket(
            seq=self._seq,
            t_ns=found.t_ns,
            exposure_s=found.exposure_s,
            x_px=x_px,
            y_px=y_px,
            flux=flux,
            sigma_px=sigma_px,
            chi2=chi2[0] if chi2 else None,
            magnitude=magnitude,
            searched_px2=found.searched_px2,
            guided=found.guided,
            stacked=found.stacked,
            temperature_c=frame.temperature_c,
            time_sigma_s=frame.time_sigma_s,
            frame_seq=frame.seq,
            copied=is_copy or None,
        ).on(f"stars/{self._camera}")
