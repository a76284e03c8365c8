"""From a sensor's counts to electrons of light: the steps of Chandra's `aca_corr_ccd`."""

import numpy as np
from numpy.typing import ArrayLike

from rtattitude.arrays import Array, Floats, Singles
from rtattitude.errors import InputError

# A pixel that responds less than this is dead: dividing by its response would only magnify noise.
_LEAST_RESPONSE = 0.05
_NEIGHBOURS = np.array([(0, -1), (0, 1), (-1, 0), (1, 0), (-1, -1), (-1, 1), (1, -1), (1, 1)])


class PixelCalibration:
    """Bias, gain, dark, flat field and bad pixels. Any may be left out.

    `bias` (counts) and `gain` (electrons per count) are each a number or a map. `dark` is a frame
    in counts, bias included, taken for `dark_exposure_s` at `dark_temperature_c`. Dark current
    doubles every `dark_doubling_c` degrees. `flat` is the response, on any scale. `bad` is true
    where a pixel is not to be believed. Maps cover the whole sensor.
    """

    def __init__(
        self,
        *,
        bias: ArrayLike = 0.0,
        gain: ArrayLike = 1.0,
        dark: ArrayLike | None = None,
        dark_exposure_s: float | None = None,
        dark_temperature_c: float | None = None,
        dark_doubling_c: float = 6.3,
        flat: ArrayLike | None = None,
        bad: ArrayLike | None = None,
    ) -> None:
        given = {"bias": bias, "gain": gain, "dark": dark, "flat": flat, "bad": bad}
        maps = {
            name: np.asarray(value, np.float32)
            for name, value in given.items()
            if value is not None
        }
        shapes = {each.shape for each in maps.values() if each.ndim}
        if len(shapes) > 1 or any(len(shape) != 2 for shape in shapes):
            found = ", ".join(f"{name} is {each.shape}" for name, each in maps.items() if each.ndim)
            raise InputError(f"the maps must be grey images of one size, but {found}")
        if (maps["gain"] <= 0).any() or not dark_doubling_c > 0:
            raise InputError("gain and dark_doubling_c must be above zero")
        if dark is not None and not (dark_exposure_s and dark_exposure_s > 0):
            raise InputError("a dark frame needs its dark_exposure_s, above zero")
        self._shape = shapes.pop() if shapes else None

        response = maps.get("flat", np.ones((), np.float32))
        if not np.nanmedian(response) > 0:
            raise InputError("the flat field must be above zero")
        response = response / np.nanmedian(response)
        unknown = ~np.isfinite(sum(maps.values()))
        self._bad = (maps.get("bad", np.zeros(())) != 0) | unknown | (response < _LEAST_RESPONSE)
        self._bias = maps["bias"]
        self._dark_per_s = (
            (maps["dark"] - self._bias) / (dark_exposure_s or 1.0) if "dark" in maps else None
        )
        self._dark_c, self._doubling_c = dark_temperature_c, dark_doubling_c
        self._scale = maps["gain"] / np.maximum(response, _LEAST_RESPONSE)

    def apply(
        self,
        image: ArrayLike,
        exposure_s: float = 0.0,
        temperature_c: float | None = None,
        origin_px: tuple[int, int] = (0, 0),
    ) -> Singles:
        """The image in electrons, with each bad pixel replaced by the mean of its good neighbours.

        `origin_px` is a window's first pixel, as (x, y).
        """
        counts = np.asarray(image)
        window = self._window(counts.shape, origin_px)
        electrons = np.subtract(counts, _part(self._bias, window), dtype=np.float32)
        if self._dark_per_s is not None:
            warmer_c = (
                0.0
                if self._dark_c is None or temperature_c is None
                else temperature_c - self._dark_c
            )
            growth = 2.0 ** min(max(warmer_c / self._doubling_c, -40.0), 40.0)
            electrons -= _part(self._dark_per_s, window) * np.float32(min(exposure_s, 1e6) * growth)
        electrons *= _part(self._scale, window)
        if self._bad.ndim:
            _mend(electrons, self._bad[window])
        return electrons

    def _window(self, shape: tuple[int, ...], origin_px: tuple[int, int]) -> tuple[slice, slice]:
        if len(shape) != 2:
            raise InputError(f"only a 2-D image can be calibrated; got shape {shape}")
        (x0, y0), (height, width) = origin_px, shape
        most_y, most_x = self._shape or (y0 + height, x0 + width)
        if not (0 <= x0 <= most_x - width and 0 <= y0 <= most_y - height):
            raise InputError(
                f"a {width} × {height} image at ({x0}, {y0}) overruns maps of {most_x} × {most_y}"
            )
        return np.s_[y0 : y0 + height, x0 : x0 + width]


def bad_places_px(calibration: PixelCalibration) -> Floats:
    bad = calibration._bad
    return np.argwhere(bad)[:, ::-1].astype(np.float64, order="C") if bad.ndim else np.empty((0, 2))


def _part(values: Array, window: tuple[slice, slice]) -> Array:
    return values[window] if values.ndim else values


def _mend(image: Singles, bad: Array) -> None:
    places = np.column_stack(np.divmod(np.flatnonzero(bad), bad.shape[1]))
    rows, columns = np.clip(places[:, None] + _NEIGHBOURS, 0, np.array(bad.shape) - 1).transpose(
        2, 0, 1
    )
    good = ~bad[rows, columns]
    mended = np.where(good, image[rows, columns], 0).sum(axis=1) / np.maximum(good.sum(axis=1), 1)
    if not good.any(axis=1).all():  # inside a patch of them, there is only the sky's level to go by
        mended[~good.any(axis=1)] = 0.0 if bad.all() else np.median(image[~bad][::7])
    image[places[:, 0], places[:, 1]] = mended
