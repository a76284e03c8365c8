"""`calibrate dark`: maps of the bias, the dark current and the flat field, and the hot pixels."""

import io
import logging
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tifffile
from scipy import ndimage

from rtattitude.arrays import Array, Floats, Singles
from rtattitude.config.settings import PixelSettings
from rtattitude.errors import InputError
from rtattitude.formats.images.reader import read_image
from rtattitude.formats.report_page import ReportPage
from rtattitude.ground.calibrate.dark import stacking
from rtattitude.ground.calibrate.result import NoCalibration, Output, Result
from rtattitude.ground.calibrate.sources import SourceFrame

_LEAST_FRAMES, _LEAST_WARMING_C, _LEAST_SCALE_RANGE = 3, 3.0, 1.5
# In the noise of one frame: what is listed, and what is too hot for subtraction to mend.
_HOT_SIGMAS, _BAD_SIGMAS = 5.0, 15.0
_LEAST_FLAT_SIGMAS, _DEAD_RESPONSE = 10.0, 0.5
_STAR_PIXELS, _MOST_STARS = 5, 5

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Exposures:
    darks: list[SourceFrame]
    biases: list[SourceFrame]
    flats: list[SourceFrame]
    readout_s: float | None  # from the first row to the last; negative if the last is first


class _Dark(NamedTuple):
    bias: Singles  # with the readout's ramp
    current: Singles  # what the reference exposure adds at the reference temperature
    sigma: Singles
    noise: float  # of one such frame
    settings: dict[str, Any]

    def under(self, picture: SourceFrame) -> Singles:
        given = self.settings
        share = (picture.exposure_s or given["dark_exposure_s"]) / given["dark_exposure_s"]
        if picture.temperature_c is not None and "dark_temperature_c" in given:
            share *= 2 ** (
                (picture.temperature_c - given["dark_temperature_c"]) / given["dark_doubling_c"]
            )
        return self.bias + self.current * np.float32(share)


def calibrate_dark(frames: _Exposures, name: str, given: PixelSettings, output: Output) -> Result:
    height, width = _check(frames)
    result = Result(f"cameras.{name}.pixels")
    dark = _dark_of(result, frames, given)
    excess = dark.current - ndimage.median_filter(dark.current, 5)
    is_hot = excess > _HOT_SIGMAS * max(dark.noise, stacking.robust_sigma(excess))
    _check_for_stars(dark.current - np.median(dark.current) > _HOT_SIGMAS * dark.noise)
    is_bad = is_hot & (excess > _BAD_SIGMAS * dark.noise)
    maps: dict[str, Array] = {"bias_counts": dark.bias, "dark": dark.bias + dark.current}
    if frames.flats:
        maps["flat"] = flat = _flat_of(result, frames.flats, dark)
        is_bad |= flat < _DEAD_RESPONSE * ndimage.median_filter(flat, 5)
    else:
        result.undetermined.append(
            "the flat field: frames of twilight or a lit screen would show it, with --flat"
        )
    maps["bad"] = is_bad.astype(np.uint8)
    result.summary.append(
        ("hot pixels", f"{is_hot.sum()}; {is_bad.sum()} pixels are marked as bad")
    )

    names = {key: output.beside(f"{key.removesuffix('_counts')}.tiff") for key in maps}
    result.files = {names[key]: _as_tiff(each) for key, each in maps.items()}
    result.files[output.beside("hot.csv")] = _as_list(dark, is_hot, is_bad)
    pixels = names | dark.settings
    result.settings = {
        "cameras": {name: {"width_px": width, "height_px": height, "pixels": pixels}}
    }
    result.sections.append(partial(_draw, dark, maps.get("flat"), frames.darks[0]))
    return result


def _check(frames: _Exposures) -> tuple[int, ...]:
    for kind, pictures in (
        ("darks", frames.darks),
        ("bias frames", frames.biases),
        ("flats", frames.flats),
    ):
        if (pictures or kind == "darks") and len(pictures) < _LEAST_FRAMES:
            raise NoCalibration(
                f"it takes {_LEAST_FRAMES} {kind} to tell a cosmic ray or a star from a pixel's "
                f"own level, and there are {len(pictures)}"
            )
        for each in pictures:
            if (each.counts.shape, each.counts.dtype) != (
                frames.darks[0].counts.shape,
                frames.darks[0].counts.dtype,
            ):
                raise InputError(
                    f"{each.name} differs from {frames.darks[0].name} in size or in bits"
                )
    if untimed := [each for each in frames.darks if not each.exposure_s]:
        raise InputError(f"{untimed[0].name} doesn't say how long it was exposed. Give --exposure.")
    return frames.darks[0].counts.shape


def _dark_of(result: Result, frames: _Exposures, given: PixelSettings) -> _Dark:
    counts = [each.counts for each in frames.darks]
    if not (noise := stacking.frame_noise(counts)):
        raise NoCalibration(
            "the frames have no noise: they are copies, saturated, or clipped to black"
        )
    exposures_s = np.array([each.exposure_s for each in frames.darks], float)
    scales, settings = _scales(result, frames.darks, exposures_s, noise, given)
    row_s = (frames.readout_s or 0.0) / len(counts[0])
    bias = _bias_of(result, frames, scales, given, row_s)

    def light(k: int, columns: slice) -> Singles:
        own = counts[k][:, columns] - bias[:, columns]
        return stacking.without_smear(own, row_s / exposures_s[k]) if row_s else own

    # The bias drifts, and some light may leak in. So each frame is brought to the level of all.
    levels = np.array([_level(light(k, slice(None, None, 7))) for k in range(len(counts))])
    offsets = (levels - max(np.median(levels / scales), 0.0) * scales).astype(np.float32)
    current, sigma, rejected = stacking.combined(
        lambda k, columns: (light(k, columns) - offsets[k]) / np.float32(scales[k]),
        noise / scales,
        bias.shape,
    )
    ramp, rise, rise_sigma = stacking.row_ramp(current)
    ramp += min(_level(current) - ramp.mean(), 0.0)  # no dark current is below zero
    rows = (ramp[:, None] * (abs(rise) > 3 * rise_sigma)).astype(np.float32)
    current, per_s = current - rows, 1 / settings["dark_exposure_s"]
    bias = bias + rows + stacking.smear_of(current * per_s, row_s)

    level = _level(current) * per_s
    result.note("ramp_counts", rise, rise_sigma)
    result.note("dark_counts_s", level, float(np.median(sigma)) * per_s)
    result.summary[:0] = [
        (
            "darks",
            f"{len(counts)}, with {noise:.3g} counts of noise; {rejected:.3%} of values left out",
        ),
        (
            "dark current",
            f"{level:.3g} counts a second, ± {np.median(sigma) * per_s:.2g} in each pixel",
        ),
        (
            "ramp",
            f"{rise:+.3g} ± {rise_sigma:.1g} counts down the rows"
            + ", once the smear is solved for" * bool(row_s),
        ),
    ]
    return _Dark(bias, current, sigma, noise, settings)


def _scales(
    result: Result,
    pictures: list[SourceFrame],
    exposures_s: Floats,
    noise: float,
    given: PixelSettings,
) -> tuple[Floats, dict[str, Any]]:
    """Each frame's dark current over that of the map, and the settings that say what the map is."""
    settings = {"dark_exposure_s": float(exposures_s.max())}
    scales = exposures_s / exposures_s.max()
    measured = stacking.measured_scales([each.counts for each in pictures], noise)
    temperatures_c = np.array([each.temperature_c for each in pictures], float)
    doubling_c, sigma_c = given.dark_doubling_c, np.inf
    if np.isfinite(temperatures_c).all():
        if measured is not None and np.ptp(temperatures_c) >= _LEAST_WARMING_C:
            found_c, sigma_c = stacking.doubling_of(measured / exposures_s, temperatures_c)
            if sigma_c < found_c / 5:
                result.note("dark_doubling_c", doubling_c := found_c, sigma_c)
                result.summary.append(
                    ("temperature", f"the dark doubles every {found_c:.2f} ± {sigma_c:.2f} °C")
                )
        settings["dark_temperature_c"] = round(float(temperatures_c.mean()), 2)
        settings["dark_doubling_c"] = round(doubling_c, 3)
        scales = scales * 2 ** ((temperatures_c - settings["dark_temperature_c"]) / doubling_c)
    if "dark_doubling_c" not in result.found:
        result.undetermined.append(
            f"dark_doubling_c: frames with hot pixels, {_LEAST_WARMING_C:g} °C apart, would show it"
        )
    if measured is None:
        return scales, settings
    measured = measured * np.median(scales / measured)
    for picture, ratio in zip(pictures, measured / scales, strict=True):
        if not 2 / 3 < ratio < 3 / 2:
            log.warning(
                "%s has %.2g times the dark current that it should, and is scaled",
                picture.name,
                ratio,
            )
    return measured, settings


def _bias_of(
    result: Result, frames: _Exposures, scales: Floats, given: PixelSettings, row_s: float
) -> Singles:
    shape = frames.darks[0].counts.shape
    if biases := [each.counts for each in frames.biases]:
        noises = np.full(len(biases), max(stacking.frame_noise(biases), 0.3))
        found = stacking.combined(
            lambda k, columns: biases[k][:, columns].astype(np.float32), noises, shape
        )
        result.note("bias_counts", _level(found.mean), float(np.median(found.sigma)))
        return found.mean
    if given.bias_counts is not None:
        known = (
            given.bias_counts
            if isinstance(given.bias_counts, float)
            else read_image(given.bias_counts).pixels
        )
        if np.shape(known) not in ((), shape):
            raise InputError(f"{given.bias_counts} is not a grey image of the darks' size")
        return np.broadcast_to(np.float32(known), shape)
    # The rows that are read first have no ramp.
    first = (
        slice(-len(frames.darks[0].counts) // 16, None) if row_s < 0 else slice(shape[0] // 16 + 1)
    )
    levels = np.array([_level(each.counts[first]) for each in frames.darks])
    if scales.max() > _LEAST_SCALE_RANGE * scales.min():
        (slope, level), covariance = np.polyfit(scales, levels, 1, cov="unscaled")
        spread = max(float(np.std(levels - level - slope * scales, ddof=2)), 0.01)
        if slope >= 0 and spread * covariance[1, 1] ** 0.5 < 0.2 * slope + 0.5:
            result.note("bias_counts", level, spread * covariance[1, 1] ** 0.5)
            return np.full(shape, level, np.float32)
    result.undetermined.append(
        "the bias, apart from the dark current that all pixels share: --bias frames, or darks of a "
        "second exposure, would show it"
    )
    return np.full(shape, np.median(levels), np.float32)


def _flat_of(result: Result, flats: list[SourceFrame], dark: _Dark) -> Singles:
    lights = [each.counts - dark.under(each) for each in flats]
    levels = np.array([_level(each) for each in lights])
    for picture, level in zip(flats, levels, strict=True):
        if level < _LEAST_FLAT_SIGMAS * dark.noise:
            raise NoCalibration(
                f"the flat {picture.name} has only {level:.3g} counts. Expose it for longer."
            )
        if (picture.counts == picture.counts.max()).mean() > 0.01:
            raise NoCalibration(f"the flat {picture.name} is saturated. Expose it for less time.")
    shares = [each / np.float32(level) for each, level in zip(lights, levels, strict=True)]
    if not (noise := stacking.frame_noise(shares)):
        raise NoCalibration("the flats are copies of one frame")
    noises = noise * np.sqrt(np.median(levels) / levels)
    flat, sigma, _ = stacking.combined(
        lambda k, columns: shares[k][:, columns], noises, dark.bias.shape
    )
    low, high = np.percentile(flat, [1, 99]).tolist()
    result.note("flat_spread", stacking.robust_sigma(flat), float(np.median(sigma)))
    result.summary.append(
        ("flat field", f"{low:.3f} to {high:.3f}, ± {np.median(sigma):.2g} in each pixel")
    )
    return flat


def _check_for_stars(is_bright: Array) -> None:
    sizes = np.bincount(ndimage.label(is_bright)[0].ravel())[1:]
    stars = sizes[(sizes >= _STAR_PIXELS) & (sizes < 50 * _STAR_PIXELS)]
    if len(stars) >= _MOST_STARS and stars.sum() > sizes.sum() / 3:
        raise NoCalibration(
            f"{len(stars)} stars are in the same places in most of the frames. Cap the lens, "
            "or turn the camera between frames."
        )


def _level(values: Array) -> float:
    """A mean that hot pixels don't move. Of whole counts, a median would be too coarse."""
    sample = values.ravel()[:: max(values.size // 200_000, 1) | 1].astype(np.float64)
    middle = np.median(sample)
    return (
        float(sample[abs(sample - middle) <= 4 * stacking.robust_sigma(sample) + 1e-9].mean())
        if np.ptp(sample)
        else float(middle)
    )


def _as_tiff(image: Array) -> bytes:
    tifffile.imwrite(file := io.BytesIO(), np.ascontiguousarray(image), compression="zlib")
    return file.getvalue()


def _as_list(dark: _Dark, is_hot: Array, is_bad: Array) -> bytes:
    (y, x), per_s = np.nonzero(is_hot), 1 / dark.settings["dark_exposure_s"]
    table = np.column_stack(
        [x, y, dark.current[y, x] * per_s, dark.sigma[y, x] * per_s, is_bad[y, x]]
    )
    names = "x_px,y_px,dark_counts_s,sigma_counts_s,is_bad"
    np.savetxt(
        file := io.BytesIO(),
        table[np.argsort(-table[:, 2])],
        "%d,%d,%.5g,%.2g,%d",
        header=names,
        comments="",
    )
    return file.getvalue()


def _draw(dark: _Dark, flat: Array | None, first: SourceFrame, page: ReportPage) -> None:
    left = first.counts - dark.under(first)
    maps = {"The dark current, in counts": dark.current, "The bias, with the ramp": dark.bias}
    maps |= {"The first frame, less both": left} | (
        {} if flat is None else {"The flat field": flat}
    )
    page.section("Maps", "Each is shown from its 1st to its 99th percentile.")
    with page.plots("the maps", 2, 2, 3.6) as panels:
        panels[-1].set_visible(flat is not None)
        for panel, (title, image) in zip(panels, maps.items(), strict=False):
            low, high = np.percentile(image, [1, 99])
            panel.figure.colorbar(panel.imshow(image, vmin=low, vmax=high), ax=panel)
            panel.set_title(title, fontsize="medium")
    page.section(
        "Residuals", "The first frame's pixels, as they were and with the maps taken away."
    )
    with page.plots("histograms of the first frame", 1, 1, 2.8) as (panel,):
        bins = np.linspace(-10, 40, 101) * dark.noise
        for label, image in (("before", first.counts), ("after", left)):
            panel.hist(image.ravel() - _level(image), bins, histtype="step", log=True, label=label)
        panel.set(xlabel="counts", ylabel="pixels")
