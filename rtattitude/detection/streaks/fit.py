"""Measures a streak whose length and direction are known.

Across it, the centroid is that of a windowed profile. Along it only the two ends say anything, and
for a faint streak the likelihood has many bumps; so the answer is the posterior's mean and spread,
which stay honest where a least-squares fit would settle on one bump.
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Singles
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.centroids.centroid import LEAST_SNR
from rtattitude.detection.exclusion_mask import exclude, is_excluded
from rtattitude.detection.peaks import PEAK_NOISE, PEAK_X, PEAK_Y
from rtattitude.detection.stars import FLUX, SIGMA, X, Y
from rtattitude.detection.streaks.smear import Smear, streak_at

_BIN_PX = 0.25
_PIECES = 4
WIDTH = 4  # an extra column of the centroid table: the variance across the streak, in px²


class _Line(NamedTuple):
    x_px: float
    y_px: float
    cosine: float
    sine: float
    length_px: float


@kernel
def fit_streaks(
    image: Singles,
    peaks: Singles,
    excluded: Array,
    smear: Smear,
    width: float,
    reach_px: float,
    limit: int,
) -> Floats:
    """The first `limit` streaks within `reach_px` of `peaks`, for stars of variance `width`."""
    table, count = np.empty((limit, 5)), 0
    for peak in range(min(len(peaks), 200 * limit)):
        x, y = np.float64(peaks[peak, PEAK_X]), np.float64(peaks[peak, PEAK_Y])
        if count == limit:
            break
        if is_excluded(excluded, x, y):
            continue
        line = _line_at(smear, x, y)
        if _fit(image, line, width, np.float64(peaks[peak, PEAK_NOISE]), reach_px, table[count]):
            line = _line_at(smear, table[count, X], table[count, Y])
            count += not is_excluded(excluded, line.x_px, line.y_px)
            # The filter rises from nothing a whole length before the streak's middle.
            for step in range(-int(line.length_px), int(line.length_px) + 1, 2):
                place = _moved(line, float(step), 0.0)
                exclude(excluded, place.x_px, place.y_px, 1.5 + 2 * math.sqrt(width))
        else:
            exclude(excluded, x, y, 3.0)
    return table[:count]


@kernel
def _line_at(smear: Smear, x_px: float, y_px: float) -> _Line:
    along_x, along_y = streak_at(smear, x_px, y_px)
    length = math.hypot(along_x, along_y)
    if length < 1e-3:
        return _Line(x_px, y_px, 1.0, 0.0, 1e-3)
    return _Line(x_px, y_px, along_x / length, along_y / length, length)


@kernel
def _moved(line: _Line, along_px: float, across_px: float) -> _Line:
    x = line.x_px + along_px * line.cosine - across_px * line.sine
    y = line.y_px + along_px * line.sine + across_px * line.cosine
    return _Line(x, y, line.cosine, line.sine, line.length_px)


@kernel
def _fit(
    image: Singles, line: _Line, width: float, noise: float, reach_px: float, out: Floats
) -> bool:
    sigma = math.sqrt(width)
    slide_px = max(reach_px, 0.3 * line.length_px)
    near = _gather(image, line, line.length_px / 2 + slide_px + 3 * sigma, reach_px + 3 * sigma + 4)
    across = _best_across(near, line.length_px / 2, width, reach_px)
    _subtract_sky(near, across, 3 * sigma + 1, noise)

    along, along_sigma, height, snr, measured = 0.0, 0.0, 0.0, 0.0, width
    for _ in range(2):
        signal, weight = _profile_along(near, across, width)
        along, along_sigma, height, snr = _posterior(
            signal, weight, line.length_px, sigma, slide_px, noise
        )
        if snr < LEAST_SNR or not _is_even(signal, weight, along, line.length_px, height, noise):
            return False
        across, measured = _centre_across(near, along, across, line.length_px / 2, width)

    middle = _moved(line, along, across)
    for end in (-1.0, 1.0):
        tip = _moved(middle, end * (line.length_px / 2 + 2 * sigma), 0.0)
        if not (1 < tip.x_px < image.shape[1] - 2 and 1 < tip.y_px < image.shape[0] - 2):
            return False
    out[X], out[Y], out[WIDTH] = middle.x_px, middle.y_px, measured
    out[FLUX] = height * line.length_px * math.sqrt(2 * math.pi * width)
    # One sigma has to serve both ways, so it is the larger. The floor is for a bright streak's own
    # shot noise, and for a rate that is not quite steady.
    out[SIGMA] = math.hypot(along_sigma, 0.04 + 0.002 * line.length_px)
    return abs(across) <= reach_px + 1 and abs(along) < slide_px - 0.5


@kernel
def _gather(image: Singles, line: _Line, half_length: float, half_width: float) -> Floats:
    """The pixels in a box about the line, as rows of: along, across, value."""
    near, count = np.empty((int((2 * half_length + 2) * (2 * half_width + 2)), 3)), 0
    reach_x = half_length * abs(line.cosine) + half_width * abs(line.sine)
    reach_y = half_length * abs(line.sine) + half_width * abs(line.cosine)
    columns = range(
        max(int(line.x_px - reach_x), 0), min(int(line.x_px + reach_x) + 2, image.shape[1])
    )
    for y in range(max(int(line.y_px - reach_y), 0), min(int(line.y_px + reach_y) + 2, len(image))):
        for x in columns:
            along = (x - line.x_px) * line.cosine + (y - line.y_px) * line.sine
            across = (y - line.y_px) * line.cosine - (x - line.x_px) * line.sine
            if abs(along) < half_length and abs(across) < half_width:
                near[count, 0], near[count, 1], near[count, 2] = along, across, image[y, x]
                count += 1
    return near[:count]


@kernel
def _best_across(near: Floats, half_length: float, width: float, reach_px: float) -> float:
    """The brightest offset within reach, to half a pixel."""
    half = int(2 * (reach_px + 3 * math.sqrt(width))) + 2
    totals, counts = np.zeros(2 * half + 1), np.zeros(2 * half + 1)
    for pixel in range(len(near)):
        slot = round(2 * near[pixel, 1]) + half
        if abs(near[pixel, 0]) < half_length and 0 <= slot < len(totals):
            totals[slot] += near[pixel, 2]
            counts[slot] += 1.0
    best, best_mean = 0.0, -1e30
    for offset in range(-int(2 * reach_px), int(2 * reach_px) + 1):
        total, weights = 0.0, 1e-30
        for slot in range(len(totals)):
            weight = math.exp(-((slot - half - offset) ** 2) / (8 * width))
            total, weights = total + weight * totals[slot], weights + weight * counts[slot]
        if total / weights > best_mean:
            best, best_mean = offset / 2, total / weights
    return best


@inner_kernel
def _subtract_sky(near: Floats, across: float, clear_px: float, noise: float) -> None:
    """A level and a slope along the line, from the pixels to either side, less other streaks."""
    level, slope, cut = 0.0, 0.0, 1e30
    for _ in range(2):
        count, sum_s, sum_ss, total, moment = 1e-9, 0.0, 1e-9, 0.0, 0.0
        for pixel in range(len(near)):
            s, value = near[pixel, 0], near[pixel, 2]
            if abs(near[pixel, 1] - across) > clear_px and value - level - slope * s < cut:
                count, sum_s, sum_ss = count + 1, sum_s + s, sum_ss + s * s
                total, moment = total + value, moment + value * s
        slope = (moment - total * sum_s / count) / (sum_ss - sum_s**2 / count + 1.0)
        level, cut = (total - slope * sum_s) / count, 3.5 * noise
    for pixel in range(len(near)):
        near[pixel, 2] -= level + slope * near[pixel, 0]


@kernel
def _profile_along(near: Floats, across: float, width: float) -> tuple[Floats, Floats]:
    """Σ w v and Σ w² in bins along the line, centred on its origin, for the window w across it."""
    half = 0
    for pixel in range(len(near)):
        half = max(half, int(abs(near[pixel, 0]) / _BIN_PX) + 1)
    signal, weight = np.zeros(2 * half + 1), np.zeros(2 * half + 1)
    for pixel in range(len(near)):
        apart2 = (near[pixel, 1] - across) ** 2
        if apart2 < 12 * width:
            slot, window = round(near[pixel, 0] / _BIN_PX) + half, math.exp(-apart2 / (2 * width))
            signal[slot] += window * near[pixel, 2]
            weight[slot] += window * window
    return signal, weight


@kernel
def _posterior(
    signal: Floats, weight: Floats, length_px: float, sigma: float, slide_px: float, noise: float
) -> tuple[float, float, float, float]:
    """The middle's mean and sigma; and at the likeliest place, the streak's height and its SNR."""
    half = int((length_px / 2 + 3 * sigma) / _BIN_PX)
    shape = np.empty(2 * half + 1)
    for k in range(len(shape)):
        s, scale = (k - half) * _BIN_PX, 1 / (sigma * math.sqrt(2))
        shape[k] = (
            math.erf((s + length_px / 2) * scale) - math.erf((s - length_px / 2) * scale)
        ) / 2

    steps = int(slide_px / _BIN_PX)
    gains, best, height = np.zeros(2 * steps + 1), 0.0, 0.0
    for step in range(len(gains)):
        first = len(signal) // 2 + step - steps - half
        match, power = 0.0, 1e-30
        for k in range(max(-first, 0), min(len(shape), len(signal) - first)):
            match += shape[np.uint64(k)] * signal[np.uint64(first + k)]
            power += shape[np.uint64(k)] ** 2 * weight[np.uint64(first + k)]
        gains[step] = max(match, 0.0) ** 2 / (power * noise**2)
        if gains[step] > best:
            best, height = gains[step], match / power

    # Tempered where it is narrower than a bin, so that the mean falls between bins.
    temper = 1.0 + (height / noise * _BIN_PX) ** 2 / 2
    total = first_moment = second_moment = 0.0
    for step in range(len(gains)):
        probability = math.exp(max((gains[step] - best) / (2 * temper), -60.0))
        s = (step - steps) * _BIN_PX
        total, first_moment = total + probability, first_moment + probability * s
        second_moment += probability * s * s
    mean = first_moment / total
    return (
        mean,
        math.sqrt(max(second_moment / total - mean**2, 0.0) / temper),
        height,
        math.sqrt(best),
    )


@inner_kernel
def _is_even(
    signal: Floats, weight: Floats, along: float, length_px: float, height: float, noise: float
) -> bool:
    """False for a blob or a crossing trail, whose light is all in one part of the line."""
    for piece in range(_PIECES):
        start = along + length_px * (piece / _PIECES - 0.5)
        first = round(start / _BIN_PX) + len(signal) // 2
        match, power = 0.0, 1e-9
        for slot in range(
            max(first, 0), min(first + int(length_px / _PIECES / _BIN_PX), len(signal))
        ):
            match, power = match + signal[slot], power + weight[slot]
        if abs(match / power - height) > 0.35 * height + 3 * noise / math.sqrt(power):
            return False
    return True


@inner_kernel
def _centre_across(
    near: Floats, along: float, across: float, half_length: float, width: float
) -> tuple[float, float]:
    """The windowed centroid across the streak, and the variance that its profile shows."""
    window, fill = 1.5 * width, 0.4
    for _ in range(3):
        light, first, second = 1e-30, 0.0, 0.0
        for pixel in range(len(near)):
            apart = near[pixel, 1] - across
            if abs(near[pixel, 0] - along) < half_length and apart**2 < 12 * window:
                value = near[pixel, 2] * math.exp(-(apart**2) / (2 * window))
                light = light + value
                first = first + value * apart
                second = second + value * apart**2
        fill = min(max((second / light - (first / light) ** 2) / window, 0.05), 0.85)
        across += min(max(first / light / (1 - min(fill, 0.6)), -1.0), 1.0)
    return across, window * fill / (1 - fill)
