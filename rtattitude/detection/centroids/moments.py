"""Measures a spot of light through a Gaussian window that is moved until it is centred on it.

The centroid is unbiased for any symmetric star image, saturated or not. With the window's width
suited to the star's brightness it comes within a few percent of the Cramér–Rao bound, at a small
part of the cost of a model fit. Windowed moments are from Kaiser, Squires and Broadhurst (1995).
Widths are variances in px² throughout.
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Singles
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.pixels import Pixels, read_patch

LEAST_WINDOW = 0.9  # a narrower one is pulled toward pixel centres
GREATEST_WINDOW = 160.0
_WINDOW_REACH = 3.3  # in its sigmas
_GREATEST_SIDE = 2 * math.ceil(_WINDOW_REACH * GREATEST_WINDOW**0.5) + 5
# A spot's windowed variance, as a share of the window's, reaches 1 when it has no edge at all.
GREATEST_FILL = 0.85


class Spot(NamedTuple):
    x_px: float
    y_px: float
    window: float
    background: float
    light: float  # the windowed sum above the background; zero if there is no spot
    xx: float  # windowed second moments
    yy: float
    xy: float
    xxy: float  # windowed third moments, which for a symmetric spot are noise
    xyy: float


@kernel
def new_patch() -> Singles:
    """Room for the pixels of the largest window; the last three rows hold its weights."""
    return np.empty((_GREATEST_SIDE + 3, _GREATEST_SIDE), np.float32)


@inner_kernel
def measure(
    pixels: Pixels, x_px: float, y_px: float, window: float, noise: float, patch: Singles
) -> Spot:
    sigma = math.sqrt(window)
    reach = int(_WINDOW_REACH * sigma + 1.5)
    side = 2 * reach + 1
    left, top = round(x_px) - reach, round(y_px) - reach
    read_patch(pixels, left, top, side, patch)
    background = _flatten(patch, side, noise)

    x, y = x_px - left, y_px - top
    for _ in range(8):
        light, dx, dy, xx, yy, xy, xxy, xyy = _moments(patch, side, background, x, y, window)
        if not light > 0.0:
            break
        # The window drags the mean toward its own centre; Newton's step undoes that.
        step_x = dx / (1.0 - min(max(xx / window, 0.0), GREATEST_FILL))
        step_y = dy / (1.0 - min(max(yy / window, 0.0), GREATEST_FILL))
        step = math.sqrt(step_x * step_x + step_y * step_y)
        caution = min(1.0, sigma / step) if step > 0.0 else 1.0
        x, y = x + caution * step_x, y + caution * step_y
        if max(abs(x - reach), abs(y - reach)) > 1.0 + sigma:
            break
        if step < 0.02 * sigma:
            return Spot(left + x, top + y, window, background, light, xx, yy, xy, xxy, xyy)
    return Spot(x_px, y_px, window, background, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


@inner_kernel
def _flatten(patch: Singles, side: int, noise: float) -> float:
    """Take out the sky's slope, if the patch's rim clearly shows one, and return its level.

    The level is the median of the four sides' means, so a neighbour on one side does no harm.
    """
    top = bottom = left = right = 0.0
    for i in range(side):
        top += patch[0, i]
        bottom += patch[side - 1, i]
        left += patch[i, 0]
        right += patch[i, side - 1]
    rise = abs(right - left) + abs(bottom - top)
    if rise > 6 * noise * math.sqrt(side) and abs(top + bottom - left - right) < rise / 3:
        per_step = 1.0 / (side * (side - 1))
        for j in range(side):
            for i in range(side):
                tilt = (right - left) * (i - side // 2) + (bottom - top) * (j - side // 2)
                patch[j, i] -= tilt * per_step
    extremes = min(top, bottom, left, right) + max(top, bottom, left, right)
    return (top + bottom + left + right - extremes) / (2 * side)


@inner_kernel
def _moments(
    patch: Singles, side: int, background: float, x: float, y: float, window: float
) -> tuple[float, float, float, float, float, float, float, float]:
    """The windowed sum, its mean's offset from (x, y), and its moments about that mean."""
    # Neighbouring values of a Gaussian differ by a ratio that itself changes by a fixed ratio.
    decay = math.exp(-1.0 / window)
    plain, by_u, by_u2 = patch[_GREATEST_SIDE], patch[_GREATEST_SIDE + 1], patch[_GREATEST_SIDE + 2]
    weight, ratio = math.exp(-x * x / (2 * window)), math.exp((x - 0.5) / window)
    for i in range(side):
        plain[i], by_u[i], by_u2[i] = weight, weight * (i - x), weight * (i - x) ** 2
        weight, ratio = weight * ratio, ratio * decay

    weight, ratio = math.exp(-y * y / (2 * window)), math.exp((y - 0.5) / window)
    light = mx = my = mxx = myy = mxy = mxxy = mxyy = 0.0
    for j in range(side):
        sum0 = sum1 = sum2 = np.float32(0.0)
        for i in range(side):
            value = patch[j, i] - np.float32(background)
            sum0, sum1, sum2 = (
                sum0 + value * plain[i],
                sum1 + value * by_u[i],
                sum2 + value * by_u2[i],
            )
        v = j - y
        row0, row1, row2 = float(sum0 * weight), float(sum1 * weight), float(sum2 * weight)
        light, mx, my = light + row0, mx + row1, my + row0 * v
        mxx, myy, mxy = mxx + row2, myy + row0 * v * v, mxy + row1 * v
        mxxy, mxyy = mxxy + row2 * v, mxyy + row1 * v * v
        weight, ratio = weight * ratio, ratio * decay
    if light <= 0.0:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0

    dx, dy = mx / light, my / light
    xx, yy, xy = mxx / light - dx * dx, myy / light - dy * dy, mxy / light - dx * dy
    xxy = mxxy / light - dy * xx - 2 * dx * xy - dx * dx * dy
    xyy = mxyy / light - dx * yy - 2 * dy * xy - dx * dy * dy
    return light, dx, dy, xx, yy, xy, xxy, xyy


@kernel
def fills(spot: Spot) -> tuple[float, float]:
    """The windowed variance along the spot's short and long axes, as shares of the window's."""
    mean, spread = (spot.xx + spot.yy) / 2, math.sqrt((spot.xx - spot.yy) ** 2 / 4 + spot.xy**2)
    return (mean - spread) / spot.window, (mean + spread) / spot.window


@kernel
def unwindowed(fill: float, window: float) -> float:
    """The variance of the Gaussian spot that fills a window so."""
    fill = min(max(fill, 0.0), GREATEST_FILL)
    return window * fill / (1.0 - fill)


@kernel
def signal_to_noise(spot: Spot, noise: float) -> float:
    return spot.light / (noise * math.sqrt(math.pi * spot.window))


@kernel
def centroid_variance(flux: float, width: float, window: float, noise: float, shot: float) -> float:
    """Per axis, for a Gaussian star. A pixel's variance is noise² + shot × its counts of light."""
    fill = width / (width + window)
    light, second = flux * (1 - fill), fill * window
    from_sky = noise**2 * math.pi * window**2 / 2
    from_star = shot * light * second / (1 + fill) ** 2
    # Pixels too coarse for the windowed star alias it, which pulls it toward their centres.
    # For a true Gaussian the exponent is 2π²; square pixels make it a little less.
    aliasing = 4 * second * math.exp(-16.0 * second)
    return ((from_sky + from_star) / light**2 + aliasing**2) / (1 - fill) ** 2


@kernel
def skew_variances(spot: Spot, width: float, noise: float) -> tuple[float, float]:
    """The variance of either third moment: the sky's part, and the star's per unit of `shot`."""
    fill = width / (width + spot.window)
    second, half = fill * spot.window, spot.window / 2
    narrow = second / (1 + fill)
    from_sky = noise**2 * 2 * math.pi * half**2 * (3 * half**2 - 2 * second * half + second**2)
    from_star = spot.light / (1 + fill) * narrow * (3 * narrow**2 - 2 * second * narrow + second**2)
    return from_sky / spot.light**2, from_star / spot.light**2
