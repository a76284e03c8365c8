"""Decides whether a peak is a star, and measures it if it is.

The test is likeness to the frame's other stars, so it follows the focus and needs no setting.
"""

import math
from typing import NamedTuple

from rtattitude.arrays import Singles
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.centroids import moments
from rtattitude.detection.centroids.moments import GREATEST_WINDOW, LEAST_WINDOW, Spot
from rtattitude.detection.pixels import Pixels, read_patch

LEAST_SNR = 5.0
# Above this, a star's own shape is better known than the typical one.
_SHAPE_SNR = 15.0
_LEAST_WIDTH = 0.1


class Optics(NamedTuple):
    """What this camera's stars look like. Widths are variances in px²."""

    minor: float
    major: float
    shot: float  # a count of starlight adds this variance: counts per electron


class Centroid(NamedTuple):
    x_px: float
    y_px: float
    flux: float  # zero if it is no star
    sigma_px: float
    radius_px: float  # of the pixels that it accounts for, star or not


@inner_kernel
def centroid(
    pixels: Pixels, x_px: float, y_px: float, noise: float, optics: Optics, patch: Singles
) -> Centroid:
    if is_spike(pixels, round(x_px), round(y_px), noise, optics.minor, patch):
        return Centroid(x_px, y_px, 0.0, 0.0, 2.0)
    typical = (optics.minor + optics.major) / 2
    spot = enclose(pixels, x_px, y_px, max(1.3 * typical, LEAST_WINDOW), noise, patch)
    snr = moments.signal_to_noise(spot, noise)
    if snr < LEAST_SNR:
        return Centroid(x_px, y_px, 0.0, 0.0, 0.0)

    short_fill, long_fill = moments.fills(spot)
    measured = moments.unwindowed((short_fill + long_fill) / 2, spot.window)
    trust = snr**2 / (snr**2 + _SHAPE_SNR**2)
    width = max(trust * measured + (1 - trust) * typical, _LEAST_WIDTH)
    radius_px = 1.5 + 2.0 * math.sqrt(width)
    if not _is_starlike(spot, snr, optics) or _is_cut_off(pixels, spot, width):
        return Centroid(spot.x_px, spot.y_px, 0.0, 0.0, radius_px)

    flux = spot.light * (1 + width / spot.window)
    window = _best_window(flux, width, spot.window, noise, optics.shot)
    if window > spot.window:
        wider = moments.measure(pixels, spot.x_px, spot.y_px, window, noise, patch)
        # A neighbour that the wider window takes in shows as a shift that noise can't explain.
        shift2 = (wider.x_px - spot.x_px) ** 2 + (wider.y_px - spot.y_px) ** 2
        if wider.light > 0.0 and shift2 < 6 * _variance(spot, width, noise, optics.shot):
            spot = wider
    sigma_px = math.sqrt(_variance(spot, width, noise, optics.shot))
    return Centroid(spot.x_px, spot.y_px, flux, sigma_px, radius_px)


@inner_kernel
def enclose(
    pixels: Pixels, x_px: float, y_px: float, window: float, noise: float, patch: Singles
) -> Spot:
    """Measure, widening the window for as long as the spot clearly overfills it."""
    while True:
        spot = moments.measure(pixels, x_px, y_px, min(window, GREATEST_WINDOW), noise, patch)
        if spot.light > 0.0:
            short_fill, long_fill = moments.fills(spot)
            tolerance = 1.5 / moments.signal_to_noise(spot, noise)
            # A window on one part of a trail must grow too, or it would call that part a star.
            overfills = (
                short_fill + long_fill
            ) / 2 > 0.6 + tolerance or long_fill > 0.72 + tolerance
        else:
            overfills = _is_plateau(pixels, round(x_px), round(y_px), patch)
        if not overfills or window >= GREATEST_WINDOW:
            return spot
        x_px, y_px, window = spot.x_px, spot.y_px, 2.5 * window


@inner_kernel
def _is_plateau(pixels: Pixels, x: int, y: int, patch: Singles) -> bool:
    """Flat, as the middle of a saturated star is."""
    read_patch(pixels, x - 1, y - 1, 3, patch)
    return patch[0, 1] == patch[1, 0] == patch[1, 1] == patch[1, 2] == patch[2, 1] > 0.0


@inner_kernel
def is_spike(pixels: Pixels, x: int, y: int, noise: float, width: float, patch: Singles) -> bool:
    """True for a hot pixel or a particle's track: one pixel across, as no lens could make it."""
    read_patch(pixels, x - 3, y - 3, 7, patch)
    i, j = 3, 3
    for row in range(2, 5):
        for column in range(2, 5):
            if patch[row, column] > patch[j, i]:
                i, j = column, row
    base = (patch[0, 0] + patch[0, 6] + patch[6, 0] + patch[6, 6] + patch[0, 3] + patch[6, 3]) / 6
    peak = patch[j, i] - base
    across = min(patch[j, i - 1] + patch[j, i + 1], patch[j - 1, i] + patch[j + 1, i]) - 2 * base
    # The brightest of nine pixels owes some of its height to noise.
    expected = 2 * math.exp(-0.5 / width) * (peak - 2 * noise)
    return across < 0.3 * expected and expected - across > 4.5 * noise


@kernel
def _is_starlike(spot: Spot, snr: float, optics: Optics) -> bool:
    """False if it is clearly thinner or longer than the frame's stars, or has no edge."""
    short_fill, long_fill = moments.fills(spot)
    tolerance = 2.0 / snr
    thickest = moments.unwindowed(short_fill + tolerance, spot.window)
    shortest = moments.unwindowed(long_fill - tolerance, spot.window)
    return (
        thickest > 0.35 * optics.minor
        and shortest < 5.0 * optics.major / optics.minor * thickest
        and long_fill - tolerance < moments.GREATEST_FILL
    )


@inner_kernel
def _is_cut_off(pixels: Pixels, spot: Spot, width: float) -> bool:
    to_edge = min(spot.x_px, spot.y_px, pixels.width - 1 - spot.x_px, pixels.height - 1 - spot.y_px)
    return to_edge < 2.2 * math.sqrt(width)


@kernel
def _best_window(flux: float, width: float, window: float, noise: float, shot: float) -> float:
    """A star's own shot noise favours a wide window, and the sky's noise a narrow one."""
    best, least = window, moments.centroid_variance(flux, width, window, noise, shot)
    for ratio in (2.8, 6.0):
        wide = min(ratio * width, GREATEST_WINDOW)
        variance = moments.centroid_variance(flux, width, wide, noise, shot)
        if variance < 0.88 * least:
            best, least = wide, variance
    return best


@kernel
def _variance(spot: Spot, width: float, noise: float, shot: float) -> float:
    flux = spot.light * (1 + width / spot.window)
    variance = moments.centroid_variance(flux, width, spot.window, noise, shot)
    # A spot more lopsided than noise allows has a companion or a hot pixel in it.
    from_sky, from_star = moments.skew_variances(spot, width, noise)
    lopsidedness = (spot.xxy**2 + spot.xyy**2) / (from_sky + shot * from_star)
    return variance * max(1.0, lopsidedness / 10) + 0.002**2
