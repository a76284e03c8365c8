"""Brings a picture to the pixels that the config describes, whatever the camera did with them."""

import numpy as np

from rtattitude.arrays import Array
from rtattitude.formats.images.reader import as_counts

from ..driver import DeviceError, Picture, Request


def shaped(
    picture: Picture, binning: int, base: int, window_px: tuple[int, int, int, int] | None
) -> tuple[Array, tuple[int, int]]:
    """The pixels at the config's binning, `base`, and their origin there.

    Coarser ones are repeated, so that the service's lens, maps and guides all hold as they are.
    """
    if picture.pixels.ndim not in (2, 3):
        raise DeviceError(
            f"it gave an array of shape {picture.pixels.shape}, which is not an image"
        )
    pixels, have = as_counts(picture.pixels), picture.binning
    x0, y0 = picture.origin_px
    if (target := max(binning, base)) > have and target % have == 0:
        left, top, factor = -x0 % target, -y0 % target, target // have
        pixels = _binned(pixels[top // have :, left // have :], factor)
        x0, y0, have = x0 + left, y0 + top, target
    if have % base or x0 % base or y0 % base:
        raise DeviceError(f"its frame is binned by {have}, which doesn't fit the config's {base}")
    if have > base:
        pixels = pixels.repeat(have // base, axis=0).repeat(have // base, axis=1)
    x0, y0 = x0 // base, y0 // base
    if window_px:
        x, y, width, height = window_px
        left, top = max(x - x0, 0), max(y - y0, 0)
        pixels = pixels[top : max(y + height - y0, 0), left : max(x + width - x0, 0)]
        x0, y0 = x0 + left, y0 + top
    if pixels.size == 0:
        raise DeviceError("the window lies outside its frame")
    return pixels, (x0, y0)


def _binned(pixels: Array, factor: int) -> Array:
    """Means, so that saturation is where it was."""
    height, width = pixels.shape[0] // factor, pixels.shape[1] // factor
    blocks = pixels[: height * factor, : width * factor].reshape(height, factor, width, factor)
    sums = blocks.sum(axis=(1, 3), dtype=np.uint32)
    return ((sums + factor**2 // 2) // factor**2).astype(pixels.dtype)


def within_limits(
    request: Request, sensor_px: tuple[int, int], most_binning: int
) -> tuple[int, tuple[int, int, int, int]]:
    """The binning and the window to ask of a camera. `shaped` does the rest."""
    binning = max(k for k in range(1, max(most_binning, 1) + 1) if request.binning % k == 0)
    x, y, width, height = request.window_px or (0, 0, *sensor_px)
    return binning, (x, y, min(width, sensor_px[0] - x), min(height, sensor_px[1] - y))
