"""Turns peaks, or windows round predicted stars, into a centroid table."""

import math

import numpy as np

from rtattitude.arrays import Array, Floats, Singles
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.centroids import moments
from rtattitude.detection.centroids.centroid import Centroid, Optics, centroid, enclose, is_spike
from rtattitude.detection.exclusion_mask import exclude, is_excluded
from rtattitude.detection.peaks import PEAK_NOISE, PEAK_SCALE, PEAK_SNR, PEAK_X, PEAK_Y, noise_at
from rtattitude.detection.pixels import Pixels, ask_for_patch, read_patch
from rtattitude.detection.stars import FLUX, SIGMA, X, Y
from rtattitude.geometry.median import median

GREATEST_WINDOW_RADIUS_PX = 24  # a patch has room for three of its square

_SURVEYED_STARS = 15
_SURVEY_SNR = 10.0
_USUAL_REACH_PX = 5  # of the pixels that a star is measured by
SHARPEST_WIDTH = 0.2  # a star 1 px wide at half its height


@kernel
def survey(pixels: Pixels, peaks: Singles, excluded: Array) -> Optics:
    """The median shape of the strongest stars, and their shot noise.

    A star's third moments should be zero, so their scatter gives the camera's gain.
    """
    patch = moments.new_patch()
    found = np.empty((3, _SURVEYED_STARS))
    taken = np.empty((min(len(peaks), 40 * _SURVEYED_STARS), 3))  # the middle and reach of each
    count = tried = 0
    for peak in range(len(taken)):
        x, y, noise = _place_and_noise(peaks, peak)
        if count == _SURVEYED_STARS or (count >= 3 and peaks[peak, PEAK_SNR] < _SURVEY_SNR):
            break
        is_taken = is_excluded(excluded, x, y)
        for k in range(tried):
            is_taken |= max(abs(x - taken[k, 0]), abs(y - taken[k, 1])) <= taken[k, 2]
        if is_taken:
            continue
        scale = np.float64(peaks[peak, PEAK_SCALE])
        taken[tried, 0], taken[tried, 1], taken[tried, 2] = x, y, 6.0 * scale - 1.0
        tried += 1
        if scale > 1.0:
            x, y = _brightest_near(pixels, x, y, int(scale), patch)
        if is_spike(pixels, round(x), round(y), noise, SHARPEST_WIDTH, patch):
            continue
        spot = enclose(pixels, x, y, max(scale**2 / 4, 1.0), noise, patch)
        for _ in range(3):
            # Through a window narrower than itself, a faint star's width comes out too small.
            width = moments.unwindowed(sum(moments.fills(spot)) / 2, spot.window)
            if width > 1.2 * spot.window:
                wider = min(width, 2.5 * spot.window)
                spot = enclose(pixels, spot.x_px, spot.y_px, wider, noise, patch)
        if spot.light > 0.0:
            short_fill, long_fill = moments.fills(spot)
            minor = max(moments.unwindowed(short_fill, spot.window), SHARPEST_WIDTH)
            major = max(moments.unwindowed(long_fill, spot.window), SHARPEST_WIDTH)
            from_sky, from_star = moments.skew_variances(spot, (minor + major) / 2, noise)
            # The mean of two squared normal deviates has a median of ln 2.
            skew2 = (spot.xxy**2 + spot.xyy**2) / 2 / math.log(2.0)
            found[0, count], found[1, count] = minor, major
            found[2, count] = (skew2 - from_sky) / from_star
            count += 1
    if count == 0:
        return Optics(1.0, 1.0, 0.0)
    shot = max(median(found[2, :count]), 0.0)
    return Optics(median(found[0, :count]), median(found[1, :count]), shot)


@kernel
def centroids_of_peaks(
    pixels: Pixels, peaks: Singles, excluded: Array, optics: Optics, limit: int
) -> Floats:
    """The first `limit` peaks that are stars. One star is a peak at several levels."""
    patch = moments.new_patch()
    table = np.empty((limit, 4))
    count = 0
    for peak in range(len(peaks)):
        x, y, noise = _place_and_noise(peaks, peak)
        if count == limit:
            break
        next_x, next_y, _ = _place_and_noise(peaks, min(peak + 1, len(peaks) - 1))
        ask_for_patch(pixels, next_x, next_y, _USUAL_REACH_PX)
        if is_excluded(excluded, x, y):
            continue
        if peaks[peak, PEAK_SCALE] > 1.0:
            x, y = _brightest_near(pixels, x, y, int(peaks[peak, PEAK_SCALE]), patch)
        star = centroid(pixels, x, y, noise, optics, patch)
        if not is_excluded(excluded, star.x_px, star.y_px):
            count = _append(table, count, star)
        exclude(excluded, star.x_px, star.y_px, star.radius_px)
    return table[:count]


@kernel
def centroids_in_windows(
    pixels: Pixels,
    centres_px: Floats,
    radius_px: int,
    noise_map: Singles,
    blocked: Array,
    optics: Optics,
) -> Floats:
    """The brightest star, if any, in each window."""
    patch = moments.new_patch()
    table = np.empty((len(centres_px), 4))
    count = 0
    for window in range(len(centres_px)):
        x, y = centres_px[window, 0], centres_px[window, 1]
        if not (0 <= x < pixels.width and 0 <= y < pixels.height):
            continue
        if window + 1 < len(centres_px):
            ask_for_patch(
                pixels, centres_px[window + 1, 0], centres_px[window + 1, 1], radius_px + 1
            )
        noise = noise_at(noise_map, pixels, x, y)
        x, y = _brightest_near(pixels, x, y, radius_px, patch)
        star = centroid(pixels, x, y, noise, optics, patch)
        is_new = not is_excluded(blocked, star.x_px, star.y_px)
        for other in range(count):
            is_new &= abs(table[other, X] - star.x_px) + abs(table[other, Y] - star.y_px) > 1.5
        if is_new:
            count = _append(table, count, star)
    return table[:count]


@inner_kernel
def _brightest_near(
    pixels: Pixels, x_px: float, y_px: float, radius: int, patch: Singles
) -> tuple[float, float]:
    """The top of the smoothed image within a square; on a plateau, the point nearest the centre."""
    left, top, side = round(x_px) - radius - 1, round(y_px) - radius - 1, 2 * radius + 3
    # With the rows end to end, each way is one long loop, which vectorises.
    room, size = patch.reshape(patch.size), side * side
    raw, across, smooth = room[:size], room[size : 2 * size], room[2 * size : 3 * size]
    read_patch(pixels, left, top, side, raw.reshape((side, side)))
    _one_two_one(raw, 1, across[: size - 2])
    _one_two_one(across, side, smooth[: size - 2 * side - 2])
    rows, highest, best = smooth.reshape((side, side)), raw, smooth[0]
    for j in range(side - 2):
        top_of_row = rows[j, 0]
        for i in range(1, side - 2):
            top_of_row = max(top_of_row, rows[j, i])
        highest[j], best = top_of_row, max(best, top_of_row)
    nearest, best_i, best_j = 2 * side, radius, radius
    for j in range(side - 2):
        for i in range(side - 2 if highest[j] == best else 0):
            if rows[j, i] == best and abs(i - radius) + abs(j - radius) < nearest:
                nearest, best_i, best_j = abs(i - radius) + abs(j - radius), i, j
    return float(left + 1 + best_i), float(top + 1 + best_j)


@inner_kernel
def _one_two_one(values: Singles, step: int, out: Singles) -> None:
    middle, after = values[step:], values[2 * step :]
    for k in range(len(out)):
        out[k] = values[k] + middle[k] + middle[k] + after[k]


@inner_kernel
def _place_and_noise(peaks: Singles, peak: int) -> tuple[float, float, float]:
    return (
        np.float64(peaks[peak, PEAK_X]),
        np.float64(peaks[peak, PEAK_Y]),
        np.float64(peaks[peak, PEAK_NOISE]),
    )


@inner_kernel
def _append(table: Floats, count: int, star: Centroid) -> int:
    table[count, X], table[count, Y] = star.x_px, star.y_px
    table[count, FLUX], table[count, SIGMA] = star.flux, star.sigma_px
    return count + (star.flux > 0.0)
