"""Adds frames together through the gyro, for stars too faint to show in one.

It is the live form of the photographic method of Chandra's aspect pipeline, which lays a run of
measurements over each other with the gyro's relative attitude. Pixels are added here, not
centroids, so that a star need never have been detected in a single frame.
"""

import numpy as np

from rtattitude.arrays import Array, Singles
from rtattitude.compiled import inner_kernel
from rtattitude.finding.pixels import Pixels, float_pixels
from rtattitude.geometry.camera import Lens, carried
from rtattitude.geometry.quaternion import Quaternion

# The sky's flow is taken as a whole number of pixels across a tile this large. No interpolation
# keeps the noise white and hot pixels sharp, for a blur of 0.3 px.
_TILE = 16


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

    def mean(self) -> Pixels:
        """This uses the stack up."""
        _divide(self._sum, self._depth)
        return float_pixels(self._sum, self._least_noise / self.frames**0.5, self._unit)


@inner_kernel
def _add(pixels: Pixels, lens: Lens, q: Quaternion, total: Singles, depth: Singles) -> None:
    for row in range(depth.shape[0]):
        for column in range(depth.shape[1]):
            left, top = column * _TILE, row * _TILE
            tile = total[top : top + _TILE, left : left + _TILE]
            middle_x, middle_y = left + (_TILE - 1) / 2, top + (_TILE - 1) / 2
            x, y = carried(lens, q, middle_x, middle_y)
            left, top = left + round(x - middle_x), top + round(y - middle_y)
            if 0 <= left <= pixels.width - tile.shape[1] and 0 <= top <= pixels.height - len(tile):
                depth[row, column] += 1.0
                if pixels.u16.size:
                    _add_tile(pixels.u16, left, top, tile)
                elif pixels.u8.size:
                    _add_tile(pixels.u8, left, top, tile)
                else:
                    _add_tile(pixels.f32, left, top, tile)


@inner_kernel
def _add_tile(image: Array, left: int, top: int, tile: Singles) -> None:
    for j in range(tile.shape[0]):
        for i in range(tile.shape[1]):
            tile[j, i] += image[np.uint64(top + j), np.uint64(left + i)]


@inner_kernel
def _divide(total: Singles, depth: Singles) -> None:
    for y in range(total.shape[0]):
        for x in range(total.shape[1]):
            total[y, x] /= max(depth[y // _TILE, x // _TILE], np.float32(1.0))
