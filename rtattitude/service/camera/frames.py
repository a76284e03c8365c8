"""One camera's frame packets, as pixels that are ready to search."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.bus.packets import FramePacket
from rtattitude.config.settings import CameraConfig
from rtattitude.detection.calibration import PixelCalibration, bad_places_px
from rtattitude.detection.centroids.fitter import Fitter
from rtattitude.detection.centroids.model_fit import CentroidMethod
from rtattitude.detection.centroids.psf import psf_from_table
from rtattitude.detection.finder import Finder
from rtattitude.detection.pixels import Pixels, counted_pixels, float_pixels
from rtattitude.errors import InputError
from rtattitude.formats.images.reader import read_image
from rtattitude.starid.match import MOST_STARS


class Frame(NamedTuple):
    t_ns: int
    exposure_s: float
    pixels: Pixels
    origin_px: tuple[int, int]
    is_whole: bool


class FrameReader:
    def __init__(self, name: str, camera: CameraConfig) -> None:
        self._name, self._camera = name, camera
        given = camera.pixels
        self._psf = given.psf and psf_from_table(read_image(given.psf).pixels, given.psf_oversample)
        self._calibration: PixelCalibration | None = None
        bias, gain = self._map(given.bias_counts), self._map(given.gain_e_per_count)
        self._gain = 1.0 if gain is None else float(np.nanmedian(gain))
        if given.corrects_counts:
            self._calibration = PixelCalibration(
                bias=0.0 if bias is None else bias,
                gain=1.0 if gain is None else gain,
                dark=self._map(given.dark),
                dark_exposure_s=given.dark_exposure_s,
                dark_temperature_c=given.dark_temperature_c,
                dark_doubling_c=given.dark_doubling_c,
                flat=self._map(given.flat),
                bad=self._map(given.bad),
            )

    @property
    def bad_places_px(self) -> Floats:
        return bad_places_px(self._calibration) if self._calibration else np.empty((0, 2))

    def new_finder(self, most_stars: int = MOST_STARS) -> Finder:
        given = self._camera.pixels
        shot = None if given.gain_e_per_count is None else 1.0
        return Finder(most_stars, Fitter(CentroidMethod(given.centroid), self._psf or None, shot))

    def read(self, packet: FramePacket) -> Frame:
        origin_px, counts = self._origin_px(packet), counts_of(packet)
        pixels = self.pixels_of(counts, packet.exposure_s, packet.temperature_c, origin_px)
        is_whole = counts.shape == (self._camera.height_px, self._camera.width_px)
        return Frame(packet.t_ns, packet.exposure_s, pixels, origin_px, is_whole)

    def pixels_of(
        self,
        counts: Array,
        exposure_s: float,
        temperature_c: float | None,
        origin_px: tuple[int, int] = (0, 0),
    ) -> Pixels:
        pixels = counted_pixels(counts)
        if self._calibration is None:
            return pixels
        electrons = self._calibration.apply(counts, exposure_s, temperature_c, origin_px)
        # Saturated pixels are made level again, so that they are still known for what they are.
        saturated, ceiling = counts >= pixels.ceiling, np.inf
        if saturated.any():
            electrons[saturated] = ceiling = electrons[saturated].max()
        return float_pixels(electrons, pixels.least_noise * self._gain)._replace(
            ceiling=float(ceiling)
        )

    def _origin_px(self, packet: FramePacket) -> tuple[int, int]:
        width, height = self._camera.width_px, self._camera.height_px
        x0, y0 = packet.x0_px or 0, packet.y0_px or 0
        is_window = packet.x0_px is not None or packet.y0_px is not None
        fits = x0 + packet.width_px <= width and y0 + packet.height_px <= height
        if not fits or (not is_window and (packet.width_px, packet.height_px) != (width, height)):
            place = f" at ({x0}, {y0})" if is_window else ", with no x0_px and y0_px"
            raise InputError(
                f"the frame is {packet.width_px} × {packet.height_px}{place}, "
                f"but the config's camera is {width} × {height}"
            )
        return x0, y0

    def _map(self, source: Path | float | None) -> Array | None:
        if not isinstance(source, Path):
            return None if source is None else np.array(source)
        image, shape = read_image(source).pixels, (self._camera.height_px, self._camera.width_px)
        if image.shape != shape:
            raise InputError(
                f"{source} must be a grey image of {shape[1]} × {shape[0]}, "
                f"as cameras.{self._name} is; its shape is {image.shape}"
            )
        return image


def counts_of(packet: FramePacket) -> Array:
    counts = np.frombuffer(packet.pixels, "u1" if packet.dtype == "u8" else "<u2")
    return counts.reshape(packet.height_px, packet.width_px)
