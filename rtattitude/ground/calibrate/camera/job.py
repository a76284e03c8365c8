"""`calibrate camera`: the lens, the PSF and the zero point."""

import logging
import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array, Floats
from rtattitude.config.settings import CameraConfig, Config
from rtattitude.formats.images.reader import read_image
from rtattitude.formats.progress import progress_bar
from rtattitude.geometry.camera import Lens
from rtattitude.ground.calibrate.camera import report
from rtattitude.ground.calibrate.camera.lens_fit import (
    LensFit,
    Recipe,
    fit_lens,
    residuals_of_frame,
)
from rtattitude.ground.calibrate.camera.lens_terms import LensModel, terms_of
from rtattitude.ground.calibrate.camera.shots import ShotCamera, Solved
from rtattitude.ground.calibrate.camera.star_shapes import CELLS, SHAPE, across_the_field
from rtattitude.ground.calibrate.camera.zero_point import fit_zero_point
from rtattitude.ground.calibrate.result import NoCalibration, Result
from rtattitude.ground.calibrate.sources import Sources
from rtattitude.solver import Solver

_LEAST_STARS, _LEAST_CELLS, _LEAST_IN_FRAME = 40, 8, 6
_LEAST_WARMING_C = 2.0
_FOLDS = 8
# What the filter learns in flight without any calibration.
_SIMPLE = Recipe(terms_of(LensModel.BROWN, has_temperatures=False)[:1])
# A lens is refocused, and cools. The filter is left this much to follow.
_LEAST_FOCAL_ERROR, _LEAST_K1_ERROR = 0.003, 1e-3
_CURES = {
    "principal": "it needs more stars in the corners, and a long lens may never show it",
    "thermal": "frames over a wider range of temperature would show it",
    "": "frames of more, and more different, fields would show it",
}

log = logging.getLogger(__name__)


def config_for_images(images: list[Path], name: str, fov_deg: float | None) -> Config:
    """For a user who has none yet. The field, if it is not given, is searched for."""
    for path in images[:3]:
        image = read_image(path)
        height, width = image.pixels.shape[:2]
        if found := Solver(width, height, fov_deg).solve(image.pixels, thorough=True):
            size = {"width_px": width, "height_px": height, "mirrored": found.mirrored}
            camera = CameraConfig.model_validate(size | {"fov_deg": found.fov_deg})
            return Config(cameras={name: camera})
    raise NoCalibration(f"{path} can't be solved: {found.reason}")


def calibrate_camera(
    sources: Sources, config: Config, name: str, model: LensModel, t_ns: int | None
) -> Result:
    camera, result = ShotCamera(config, name), Result(f"cameras.{name}")
    frames, offered = _solved_frames(camera, sources, t_ns)
    lens = frames[0].lens._replace(
        focal_px=float(np.median([each.lens.focal_px for each in frames]))
    )
    temperatures_c = [
        each.shot.temperature_c for each in frames if each.shot.temperature_c is not None
    ]
    has_temperatures = np.ptp(temperatures_c or [0.0]) >= _LEAST_WARMING_C
    recipe = Recipe(
        terms_of(model, bool(has_temperatures)), model is LensModel.BROWN, has_extras=True
    )

    attitudes, fit = Rotation.concatenate([each.attitude for each in frames]), None
    folds = (
        np.array_split(np.arange(len(frames)), min(len(frames), _FOLDS)) if len(frames) > 1 else []
    )
    with progress_bar("Fitting the lens", 3 + 2 * len(folds)) as advance:
        for _ in range(3):
            seen = camera.named(frames, fit)
            _check_coverage(seen, lens)
            fit = fit_lens(seen, attitudes, lens, recipe)
            advance()
        assert fit
        left_out = np.zeros((2, len(seen), 2))
        for residuals, each in zip(left_out, (_SIMPLE, recipe), strict=True):
            for fold in folds:
                is_out = np.isin(seen["frame"], fold)
                residuals[is_out] = _validated(seen, is_out, attitudes, lens, each, fit)
                advance()

    stars = len(np.unique(seen["star"][fit.is_kept]))
    result.summary.append(
        (
            "frames",
            f"{len(frames)} of {offered} solved: {fit.is_kept.sum()} sightings of {stars} stars",
        )
    )
    _describe_lens(result, fit, config.cameras[name], name)
    if not has_temperatures:
        result.undetermined.append(
            f"the change with temperature: frames over {_LEAST_WARMING_C:g} °C apart would show it"
        )
    _describe_residuals(result, fit, left_out if folds else None)
    result.sections.append(partial(report.draw_lens, seen, fit))
    _describe_psf(result, np.concatenate([np.empty(0, SHAPE), *camera.shapes]), lens)
    _describe_photometry(result, seen[fit.is_kept], frames, lens, name)
    return result


def _solved_frames(
    camera: ShotCamera, sources: Sources, t_ns: int | None
) -> tuple[list[Solved], int]:
    """And how many there were to solve."""
    frames, failures = [], []
    with progress_bar("Solving", len(sources.images) or 1) as advance:
        for shot in camera.shots(sources, t_ns):
            solved = camera.solved(shot)
            if isinstance(solved, str):
                failures.append(f"{shot.name}: {solved}")
            elif len(camera.named([solved], None)) < _LEAST_IN_FRAME:
                failures.append(f"{shot.name}: it has under {_LEAST_IN_FRAME} stars")
            else:
                frames.append(solved)
            advance()
    if not frames:
        cause = (
            failures[0] if failures else "the log has no whole frames or star lists of that camera."
        )
        raise NoCalibration(f"no frame could be used. {cause}")
    for failure in failures[:5]:
        log.warning("left out %s", failure)
    return frames, len(frames) + len(failures)


def _check_coverage(seen: Array, lens: Lens) -> None:
    stars = len(np.unique(seen["star"]))
    cells = len(np.unique((seen["place_px"] * CELLS // lens[:2]).clip(0, CELLS - 1), axis=0))
    if stars < _LEAST_STARS or cells < _LEAST_CELLS:
        raise NoCalibration(
            f"there are {stars} different stars, in {cells} of the image's {CELLS**2} parts. "
            f"A lens needs {_LEAST_STARS}, in {_LEAST_CELLS}. "
            "Add frames of other fields, or expose for longer."
        )


def _validated(
    seen: Array, is_out: Array, attitudes: Rotation, lens: Lens, recipe: Recipe, whole: LensFit
) -> Floats:
    """The misses of the stars that are out, by a lens that is fitted to the other frames."""
    rest, weights = seen[~is_out], whole.is_kept / whole.variances_px2
    used, rest["frame"] = np.unique(rest["frame"], return_inverse=True)
    fit, residuals = fit_lens(rest, attitudes[used], lens, recipe), []
    for frame in np.unique(seen["frame"][is_out]).tolist():
        own = seen["frame"] == frame
        residuals.append(residuals_of_frame(seen[own], attitudes[frame], fit, weights[own]))
    return np.vstack(residuals)


def _describe_lens(result: Result, fit: LensFit, given: CameraConfig, name: str) -> None:
    distortion, lens = fit.distortion, fit.distortion.lens
    per_focal_deg = math.degrees(math.sin(math.radians(lens.fov_deg)))
    result.note("fov_deg", lens.fov_deg, fit.sigmas[0] * per_focal_deg)
    result.note("focal_px", lens.focal_px, fit.sigmas[0] * lens.focal_px)
    starts = dict(zip(("principal_x_px", "principal_y_px"), distortion.centre_px, strict=True))
    unknown: dict[str, list[str]] = {}
    for each, value, sigma in list(zip(fit.parameters, fit.values, fit.sigmas, strict=True))[1:]:
        if each.group != "map":
            result.note(
                each.name, value + starts.get(each.name, 0.0), sigma, sigma < each.sigma / 2
            )
            if sigma >= each.sigma / 2:
                kind = "thermal" if "temperature" in each.group else each.name.partition("_")[0]
                unknown.setdefault(_CURES.get(kind, _CURES[""]), []).append(each.name)
    result.undetermined += [f"{', '.join(names)}: {cure}" for cure, names in unknown.items()]

    table: dict[str, Any] = {
        "principal_point_px": _short(np.array(distortion.principal_px), 4),
        "terms": {term: round(value, 10) for term, value in distortion.terms.items()},
        "phase_px": _short(distortion.phase_px, 4),
        "transfer_px": _short(distortion.transfer_px, 4),
        "transfer_flux": float(f"{distortion.transfer_flux:.6g}"),
        "colour": round(fit.colour, 9),
    }
    table |= {"temperatures_c": distortion.temperatures_c} if distortion.temperatures_c else {}
    table |= {"map_px": _short(distortion.map_px, 4)} if abs(distortion.map_px).max() > 1e-3 else {}
    focal_error = max(3 * math.hypot(fit.sigmas[0], fit.scale_scatter), _LEAST_FOCAL_ERROR)
    own = given.model_dump(include={"width_px", "height_px", "mirrored"}) | {
        "fov_deg": round(lens.fov_deg, 8),
        "fov_error_deg": float(f"{focal_error * per_focal_deg:.3g}"),
        "k1": round(lens.k1, 8),
        "k1_error": _LEAST_K1_ERROR,
        "lens": table,
    }
    result.settings = {"cameras": {name: own}}
    text = f"{lens.fov_deg:.5f}° ± {result.found['fov_deg'].sigma:.2g}°, with k1 = {lens.k1:.5f}"
    result.summary.append(
        (
            "field",
            f"{text}; from frame to frame the scale moves by {fit.scale_scatter * 1e6:.0f} ppm",
        )
    )


def _describe_residuals(result: Result, fit: LensFit, left_out: Floats | None) -> None:
    weights = fit.is_kept / fit.variances_px2
    arcsec_per_px = 3600 * math.degrees(1 / fit.distortion.lens.focal_px)

    def rms(residuals_px: Floats) -> str:
        rms_px = math.sqrt(np.average((residuals_px**2).mean(axis=1), weights=weights))
        return f"{rms_px:.3f} px ({rms_px * arcsec_per_px:.2f}″)"

    result.summary.append(("residuals", f"{rms(fit.residuals_px)} a star and axis, weighted"))
    if left_out is None:
        result.undetermined.append("how it does on other frames: a second frame would show it")
    else:
        text = f"{rms(left_out[1])}, against {rms(left_out[0])} with the field and k1 alone"
        result.summary.append(("frames left out", text))


def _describe_psf(result: Result, shapes: Array, lens: Lens) -> None:
    cells = list(across_the_field(shapes, int(lens.width_px), int(lens.height_px)))
    if len(cells) < CELLS**2:
        where = f"in {CELLS**2 - len(cells)} of the image's {CELLS**2} parts"
        result.undetermined.append(
            f"the PSF {where}: images with more bright stars there would show it"
        )
    for cell in cells:
        name = f"psf_row{cell.row}_column{cell.column}"
        result.note(f"{name}_major_px", cell.major_px, cell.sigma_px)
        result.note(f"{name}_minor_px", cell.minor_px, cell.sigma_px)
        spread_rad = cell.sigma_px / max(cell.major_px - cell.minor_px, cell.sigma_px, 1e-9)
        result.note(f"{name}_angle_deg", cell.angle_deg, math.degrees(spread_rad))
    if cells:
        least, most = min(each.minor_px for each in cells), max(each.major_px for each in cells)
        result.summary.append(("stars' widths", f"{least:.2f} to {most:.2f} px at half height"))
        result.sections.append(partial(report.draw_psf, cells))


def _describe_photometry(
    result: Result, seen: Array, frames: list[Solved], lens: Lens, name: str
) -> None:
    exposures_s = np.array([each.shot.exposure_s or np.nan for each in frames])
    is_timed = bool(np.isfinite(exposures_s).all())
    found = fit_zero_point(seen, exposures_s if is_timed else np.ones(len(frames)), lens)
    names = (
        "zero_point_mag" if is_timed else "zero_point_of_frame_mag",
        "colour_mag",
        "corner_loss_mag",
    )
    for each in zip(names, found.values_mag.tolist(), found.sigmas_mag.tolist(), strict=True):
        result.note(*each)
    text = f"G = {found.values_mag[0]:.2f} ± {found.sigmas_mag[0]:.2f} gives a flux of 1 in a "
    text += f"{'second' if is_timed else 'frame'}; a corner loses {found.values_mag[2]:.2f} mag"
    result.summary.append(("zero point", text))
    if is_timed:
        response = dict(zip(names, _short(found.values_mag, 3), strict=True))
        result.settings["cameras"][name]["response"] = response
    else:
        result.undetermined.append(
            "the zero point for a second: images with exposure times would show it"
        )
    result.sections.append(partial(report.draw_photometry, seen, found))


def _short(values: Floats, digits: int) -> Any:
    return (values.round(digits) + 0.0).tolist()
