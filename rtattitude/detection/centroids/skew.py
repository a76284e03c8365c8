"""Brings centroids to the stars' mean places, when shaking has blurred them lopsidedly.

The filter predicts a star's mean place over the exposure. A windowed centroid is nearer to where
the star dwelt, and all of a frame's stars are off alike. Only a plain first moment gives the mean.
That is noisier, so it is used only while the bright stars show that the two differ.
Widths are variances in px².
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats, Singles
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.centroids import moments
from rtattitude.detection.centroids.centroid import enclose
from rtattitude.detection.pixels import Pixels, read_patch
from rtattitude.detection.stars import SIGMA, X, Y
from rtattitude.geometry.median import median

_BRIGHT_STARS, _LEAST_STARS, _SHAPE_STARS = 24, 4, 7
_WIDEST = 25.0  # a longer blur is a streak, which has a fit of its own
_LEAST_SIGMA_PX = 0.01  # of one star's offset: the pixel grid and the lens
_TAIL, _LONGEST_TAIL_PX = 6.0, 4.0  # the first is in rms offsets: a skew is a tail's doing
_MEDIAN_CHI2, _CAUCHY_WIDTH = 0.455, 2.4
_NEIGHBOUR_CHI2 = 12.0
_ROUGHEST_PX = 1.0
_MEMORY = 20  # frames
# The mean χ² of the offset's changes from frame to frame. Chance gives 1, and seldom over 2.
_SHAKEN_CHI2 = 2.0
_SKY_ELECTRONS = 10.0  # a usual noise, from which the gain is guessed: skew spoils its measurement


class _Blur(NamedTuple):
    minor: float
    major: float
    angle_rad: float  # of the major axis, from +x
    tail_px: float = 0.0  # how much further faint light may reach

    @property
    def window(self) -> float:
        return max(1.3 * self.major, moments.LEAST_WINDOW)


class SkewCorrection:
    """It does nothing until the offset is seen to change, so a lopsided lens alone is let be."""

    def __init__(self) -> None:
        self._frames, self._chi2 = 0, np.ones(2)
        self._last = np.zeros(2), np.zeros(2)  # the offset in x and in y, and its variance

    @property
    def is_shaken(self) -> bool:
        return bool(self._chi2.max() > _SHAKEN_CHI2)

    def corrected(self, pixels: Pixels, stars: Floats) -> Floats:
        """The same centroid table, unless the camera shakes."""
        table = np.ascontiguousarray(stars)  # so that one kind of array is compiled for
        blur = _blur_of(pixels, table)
        if not 0 < blur.major < _WIDEST:
            return stars
        rms_px = math.sqrt(np.maximum(self._chi2 - 1, 0.0) @ self._last[1])
        blur = blur._replace(tail_px=min(_TAIL * rms_px, _LONGEST_TAIL_PX))
        offset_px, variance = _offset_of(pixels, table, blur, blur.window)
        if np.isfinite(variance).all():
            (last_px, last_variance), self._last = self._last, (offset_px, variance)
            self._frames = min(self._frames + 1, _MEMORY)
            if self._frames > 1:
                chi2 = (offset_px - last_px) ** 2 / (variance + last_variance)
                self._chi2 += (chi2 - self._chi2) / self._frames
        # Always called, so that it is compiled before the first shake.
        again = table if self.is_shaken else table[:0]
        again = _measure_again(pixels, again, blur, blur.window, offset_px, rms_px)
        return again if len(again) >= _LEAST_STARS else stars


@kernel
def _blur_of(pixels: Pixels, stars: Floats) -> _Blur:
    """The median of the brightest. It is zero if there are too few."""
    patch, found, count = moments.new_patch(), np.empty((3, _SHAPE_STARS)), 0
    for star in stars[:_BRIGHT_STARS]:
        if count == _SHAPE_STARS or _is_saturated(pixels, star[X], star[Y], patch):
            continue
        spot = enclose(pixels, star[X], star[Y], 4.0, pixels.least_noise, patch)
        if spot.light > 0.0:
            short_fill, long_fill = moments.fills(spot)
            minor = moments.unwindowed(short_fill, spot.window)
            longer = moments.unwindowed(long_fill, spot.window) - minor
            twice_rad = math.atan2(2 * spot.xy, spot.xx - spot.yy)
            found[0, count] = minor
            found[1, count] = longer * math.cos(twice_rad)
            found[2, count] = longer * math.sin(twice_rad)
            count += 1
    if count < _LEAST_STARS:
        return _Blur(0.0, 0.0, 0.0, 0.0)
    minor, a, b = median(found[0, :count]), median(found[1, :count]), median(found[2, :count])
    return _Blur(minor, minor + math.hypot(a, b), math.atan2(b, a) / 2, 0.0)


@kernel
def _offset_of(pixels: Pixels, stars: Floats, blur: _Blur, window: float) -> tuple[Floats, Floats]:
    """From the windowed centroids to the first moments, and its variance: in x and in y."""
    patch, count = moments.new_patch(), 0
    offsets, variances = np.empty((2, _BRIGHT_STARS)), np.empty((2, _BRIGHT_STARS))
    for star in stars[:_BRIGHT_STARS]:
        spot = moments.measure(pixels, star[X], star[Y], window, math.inf, patch)
        x, y, x_variance, y_variance, _ = _first_moment(pixels, spot.x_px, spot.y_px, blur, patch)
        if spot.light > 0.0 and x_variance < math.inf:
            offsets[0, count], offsets[1, count] = x - spot.x_px, y - spot.y_px
            variances[0, count] = x_variance + _LEAST_SIGMA_PX**2
            variances[1, count] = y_variance + _LEAST_SIGMA_PX**2
            count += 1
    offset, variance = np.zeros(2), np.full(2, math.inf)
    for axis in range(2 if count >= _LEAST_STARS else 0):
        offset[axis], variance[axis] = _robust_mean(offsets[axis, :count], variances[axis, :count])
    return offset, variance


@kernel
def _robust_mean(values: Floats, variances: Floats) -> tuple[float, float]:
    """With Cauchy weights, since some stars have companions. Its variance is by their scatter."""
    middle, scaled = median(values.copy()), np.empty(len(values))
    for k in range(len(values)):
        scaled[k] = (values[k] - middle) ** 2 / variances[k]
    scatter, total, weights = max(median(scaled) / _MEDIAN_CHI2, 1.0), 0.0, 0.0
    for k in range(len(values)):
        weight = 1 / (scatter * variances[k] + (values[k] - middle) ** 2 / _CAUCHY_WIDTH**2)
        total, weights = total + weight * values[k], weights + weight
    return total / weights, 1 / weights


@inner_kernel
def _first_moment(
    pixels: Pixels, x_px: float, y_px: float, blur: _Blur, patch: Singles
) -> tuple[float, float, float, float, float]:
    """Within an ellipse that holds the whole blur; its variances, the sky's and the star's."""
    narrow = 3.2 * math.sqrt(blur.minor) + 0.5 + blur.tail_px / 3
    long = narrow + 1.7 * (math.sqrt(blur.major) - math.sqrt(blur.minor)) + blur.tail_px
    reach, cosine, sine = int(long) + 4, math.cos(blur.angle_rad), math.sin(blur.angle_rad)
    left, top, side = round(x_px) - reach, round(y_px) - reach, 2 * reach + 1
    if min(left, top, pixels.width - left - side, pixels.height - top - side) < 0:
        return x_px, y_px, math.inf, math.inf, 0.0
    if _is_saturated(pixels, x_px, y_px, patch):
        return x_px, y_px, math.inf, math.inf, 0.0
    read_patch(pixels, left, top, side, patch)
    x, y, base, x_variance, y_variance = x_px - left, y_px - top, patch[0, 0], math.inf, math.inf
    for _ in range(2):
        area = light = of_u = of_v = at_u = at_v = uu = vv = rim = sky = sky2 = 0.0
        for j in range(side):
            for i in range(side):
                u, v, value = i - x, j - y, patch[j, i] - base
                along, across = (u * cosine + v * sine) / long, (v * cosine - u * sine) / narrow
                beyond_px = (math.sqrt(along**2 + across**2) - 1) * narrow
                weight, is_sky = min(max(0.5 - beyond_px, 0.0), 1.0), beyond_px > 1.0
                area, light = area + weight, light + weight * value
                of_u, of_v = of_u + weight * value * u, of_v + weight * value * v
                at_u, at_v = at_u + weight * u, at_v + weight * v
                uu, vv = uu + (weight * u) ** 2, vv + (weight * v) ** 2
                rim, sky, sky2 = rim + is_sky, sky + is_sky * value, sky2 + is_sky * value**2
        sky /= rim
        flux, noise2 = light - sky * area, max(sky2 / rim - sky**2, pixels.least_noise**2)
        if not flux > 5 * math.sqrt(noise2 * area):
            return x_px, y_px, math.inf, math.inf, 0.0
        x, y = x + (of_u - sky * at_u) / flux, y + (of_v - sky * at_v) / flux
        x_variance, y_variance = noise2 * uu / flux**2, noise2 * vv / flux**2
        if max(abs(x - reach), abs(y - reach)) > 3.0:
            return x_px, y_px, math.inf, math.inf, 0.0
    shot_px2 = (blur.minor + blur.major) / 2 * math.sqrt(noise2) / _SKY_ELECTRONS / flux
    return left + x, top + y, x_variance, y_variance, shot_px2


@inner_kernel
def _is_saturated(pixels: Pixels, x_px: float, y_px: float, patch: Singles) -> bool:
    """At the top of its type, or flat on top."""
    read_patch(pixels, round(x_px) - 3, round(y_px) - 3, 7, patch)
    peak, at_peak = -math.inf, 0
    for j in range(7):
        for i in range(7):
            at_peak = 1 if patch[j, i] > peak else at_peak + (patch[j, i] == peak)
            peak = max(peak, patch[j, i])
    return peak >= pixels.ceiling or at_peak > 2


@kernel
def _measure_again(
    pixels: Pixels, stars: Floats, blur: _Blur, window: float, offset_px: Floats, rms_px: float
) -> Floats:
    """Those too faint for it are left out. A saturated one gets the others' offset."""
    patch, kept, count = moments.new_patch(), stars.copy(), 0
    for star in stars:
        x, y, x_variance, y_variance, shot_px2 = _first_moment(
            pixels, star[X], star[Y], blur, patch
        )
        variance = (x_variance + y_variance) / 2 + shot_px2
        spot = moments.measure(pixels, star[X], star[Y], window, math.inf, patch)
        like_x, like_y = spot.x_px + offset_px[X], spot.y_px + offset_px[Y]
        # So wide an aperture may take in a neighbour, which shows as an offset unlike the others'.
        apart2 = (x - like_x) ** 2 + (y - like_y) ** 2
        variance += apart2 * (apart2 > _NEIGHBOUR_CHI2 * (variance + _LEAST_SIGMA_PX**2))
        if _is_saturated(pixels, star[X], star[Y], patch):
            x, y, variance = like_x, like_y, star[SIGMA] ** 2 + (2 * rms_px) ** 2
        if variance < _ROUGHEST_PX**2:
            for column in range(len(star)):
                kept[count, column] = star[column]
            kept[count, X], kept[count, Y], kept[count, SIGMA] = x, y, math.sqrt(variance)
            count += 1
    return kept[:count]
