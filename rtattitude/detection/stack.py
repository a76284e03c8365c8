"""Adds frames together through the gyro, for stars too faint to show in one.

It is the live form of the photographic method of Chandra's aspect pipeline, which lays a run of
measurements over each other with the gyro's relative attitude. Pixels are added here, not
centroids, so that a star need never have been detected in a single frame.
"""

import numpy as np

from rtattitude.arrays import Array, Singles
from rtattitude.compiled import inner_kernel
from rtattitude.detection.pixels import Pixels, float_pixels
from rtattitude.geometry.camera import Lens, carried
from rtattitude.geometry.quaternion import Quaternion

# The sky's flow is taken as a whole number of pixels across a tile this large. No interpolation
# keeps the noise white and hot pixels sharp, for a blur of 0.3 px.
_TILE = 16
_DEEP_SHARE = 0.8

Pair = tuple[int, int]  # x and y


class Stack:
    """In the pixels of its first frame."""

    def __init__(self, lens: Lens) -> None:
        self._lens = lens
        shape = (int(lens.height_px), int(lens.width_px))
        self._sum = np.zeros(shape, np.float32)
        self._depth = np.zeros([-(-side // _TILE) for side in shape], np.float32)
        self._least_noise, self._unit = 0.0, 1.0
        self.frames = 0

    def add(self, pixels: Pixels, q_frame_from_first: Quaternion) -> None:
        _add(pixels, self._lens, q_frame_from_first, self._sum, self._depth)
        self._least_noise, self._unit = pixels.least_noise, pixels.unit
        self.frames += 1

    def mean(self) -> tuple[Pixels, tuple[int, int]]:
        """The part that most frames covered, and its origin. The rest is noisier, by the tile."""
        mean = self._sum.copy()
        _divide(mean, self._depth)
        (top, bottom), (left, right) = (_deep_span(self._depth.mean(axis)) for axis in (1, 0))
        least_noise = self._least_noise / self.frames**0.5
        return float_pixels(mean[top:bottom, left:right], least_noise, self._unit), (left, top)


def _deep_span(depths: Array) -> tuple[int, int]:
    deep = np.flatnonzero(depths >= _DEEP_SHARE * depths.max())
    return int(deep[0]) * _TILE, (int(deep[-1]) + 1) * _TILE


@inner_kernel
def _add(pixels: Pixels, lens: Lens, q: Quaternion, total: Singles, depth: Singles) -> None:
    for row in range(depth.shape[0]):
        for column in range(depth.shape[1]):
            left, top = column * _TILE, row * _TILE
            size = min(_TILE, pixels.width - left), min(_TILE, pixels.height - top)
            middle_x, middle_y = left + (_TILE - 1) / 2, top + (_TILE - 1) / 2
            x, y = carried(lens, q, middle_x, middle_y)
            source = left + round(x - middle_x), top + round(y - middle_y)
            if (
                0 <= source[0] <= pixels.width - size[0]
                and 0 <= source[1] <= pixels.height - size[1]
            ):
                depth[row, column] += 1.0
                if pixels.u16.size:
                    _add_tile(pixels.u16, source, total, (left, top), size)
                elif pixels.u8.size:
                    _add_tile(pixels.u8, source, total, (left, top), size)
                else:
                    _add_tile(pixels.f32, source, total, (left, top), size)


@inner_kernel
def _add_tile(image: Array, source: Pair, total: Singles, corner: Pair, size: Pair) -> None:
    for j in range(size[1]):
        old, new = total[corner[1] + j, corner[0] :], image[source[1] + j, source[0] :]
        for i in range(size[0]):
            old[i] += new[i]


@inner_kernel
def _divide(total: Singles, depth: Singles) -> None:
    for y in range(total.shape[0]):
        for x in range(total.shape[1]):
            total[y, x] /= max(depth[y // _TILE, x // _TILE], np.float32(1.0))
