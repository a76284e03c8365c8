"""An image as kernels read it: one compiled type for every kind of pixel, with no copy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtattitude.arrays import Array, Singles, frozen
from rtattitude.compiled import inner_kernel, prefetch
from rtattitude.errors import InputError

NO_U8, _NO_U16, _NO_F32 = (frozen(np.empty((0, 0), kind)) for kind in ("u1", "u2", "f4"))

# The rounding noise of whole counts, which is there even when the sky is clipped to zero.
_ROUNDING_NOISE = 12**-0.5
# Float images are scaled to this range, where single precision neither overflows nor underflows.
_FLOAT_SPAN = 65536.0


class Pixels(NamedTuple):
    """Just one of the three arrays is filled."""

    u8: Array
    u16: Array
    f32: Array
    height: int
    width: int
    least_noise: float
    ceiling: float  # a pixel this bright may be saturated
    unit: float  # the source's value for one of these counts

    @property
    def array(self) -> Array:
        return next(each for each in (self.u8, self.u16, self.f32) if each.size)


def as_pixels(image: ArrayLike) -> Pixels:
    array = _checked(image)
    if array.dtype in (np.uint8, np.uint16):
        return counted_pixels(array)

    low, high = float(array.min()), float(array.max())
    if not np.isfinite(high - low):
        array = _with_holes_filled(array)
        low, high = float(array.min()), float(array.max())
    unit = (high - low) / _FLOAT_SPAN or 1.0
    scaled = np.subtract(array, low, dtype=np.result_type(array, np.float32))
    scaled /= unit
    least_noise = max(_step(array) / unit * _ROUNDING_NOISE, 0.01)
    return float_pixels(scaled.astype(np.float32, copy=False), least_noise, unit)


def counted_pixels(image: Array) -> Pixels:
    """From 8 or 16 bits."""
    height, width = image.shape
    if image.itemsize == 1:
        return Pixels(frozen(image), _NO_U16, _NO_F32, height, width, _ROUNDING_NOISE, 255.0, 1.0)
    return Pixels(NO_U8, frozen(image), _NO_F32, height, width, _ROUNDING_NOISE, 65_535.0, 1.0)


def float_pixels(image: Singles, least_noise: float, unit: float = 1.0) -> Pixels:
    height, width = image.shape
    return Pixels(NO_U8, _NO_U16, frozen(image), height, width, least_noise, np.inf, unit)


def _checked(image: ArrayLike) -> Array:
    try:
        array = np.asarray(image)
    except ValueError:
        raise InputError("an image must be an array with rows of equal length") from None
    if array.dtype.kind not in "buif":
        raise InputError(f"an image must hold real numbers, not {array.dtype}")
    if array.ndim == 3 and array.shape[2] in (1, 2, 3, 4):
        array = _grey(array)
    if array.ndim != 2 or array.size == 0:
        raise InputError(f"an image must be 2-D, or 3-D with colour last; got shape {array.shape}")
    return array


def _grey(colour: Array) -> Array:
    """The sum of the colours, less any alpha plane. Stars are white, so each counts alike."""
    if colour.shape[2] < 3:
        return colour[:, :, 0]
    total: Array = colour[:, :, 0].astype(np.uint16 if colour.dtype == np.uint8 else np.float32)
    total += colour[:, :, 1]
    total += colour[:, :, 2]
    return total


def _with_holes_filled(array: Array) -> Array:
    """NaN marks missing pixels, and infinity saturated ones."""
    finite = array[np.isfinite(array)]
    if finite.size == 0:
        raise InputError("the image has no finite pixel")
    return np.nan_to_num(array, nan=np.median(finite), posinf=finite.max(), neginf=finite.min())


def _step(array: Array) -> float:
    """The least difference between values: floats are often whole counts, divided by 255."""
    levels = np.unique(array[:: max(1, len(array) // 8)].astype(np.float64))
    return float(np.diff(levels).min()) if len(levels) > 2 else 0.0


@inner_kernel
def read_row(pixels: Pixels, y: int, out: Singles) -> None:
    if pixels.u16.size:
        _convert(pixels.u16[y], out)
    elif pixels.u8.size:
        _convert(pixels.u8[y], out)
    else:
        _convert(pixels.f32[y], out)


@inner_kernel
def _convert(source: Array, out: Singles) -> None:
    for x in range(len(out)):
        out[x] = source[x]


@inner_kernel
def ask_for_patch(pixels: Pixels, x_px: float, y_px: float, reach: int) -> None:
    """A square about there then comes from memory while another is worked on."""
    for y in range(int(y_px) - reach, int(y_px) + reach + 1):
        for x in (int(x_px) - reach, int(x_px) + reach):
            place = y * pixels.width + x
            if pixels.u16.size:
                prefetch(pixels.u16, 2 * place)
            elif pixels.u8.size:
                prefetch(pixels.u8, place)
            else:
                prefetch(pixels.f32, 4 * place)


@inner_kernel
def read_patch(pixels: Pixels, x0: int, y0: int, side: int, out: Singles) -> None:
    """Copy a square into the corner of `out`. Beyond the image, its edge is repeated."""
    if pixels.u16.size:
        _copy_square(pixels.u16, x0, y0, side, out)
    elif pixels.u8.size:
        _copy_square(pixels.u8, x0, y0, side, out)
    else:
        _copy_square(pixels.f32, x0, y0, side, out)


@inner_kernel
def _copy_square(image: Array, x0: int, y0: int, side: int, out: Singles) -> None:
    height, width = image.shape
    inside = x0 >= 0 and x0 + side <= width
    for j in range(side):
        y = np.uint64(min(max(y0 + j, 0), height - 1))
        if inside:
            for i in range(side):
                out[j, i] = image[y, np.uint64(x0 + i)]
        else:
            for i in range(side):
                out[j, i] = image[y, min(max(x0 + i, 0), width - 1)]
