"""`calibrate focal-plane`: an instrument's frames and plate scales, from a survey of sandwiches."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array, Floats
from rtattitude.config.calibrations import Posterior, read_calibration
from rtattitude.config.settings import ArraySettings, Config, InstrumentSettings
from rtattitude.errors import InputError
from rtattitude.formats.logs.reader import FlightLog
from rtattitude.formats.tables.times import TimeFormat
from rtattitude.geometry.vector import ARCSEC
from rtattitude.ground.calibrate.flights import longest_flight, read_flight
from rtattitude.ground.calibrate.focal_plane import report, states
from rtattitude.ground.calibrate.focal_plane.centroids import read_centroids
from rtattitude.ground.calibrate.focal_plane.filter import (
    MOST_ITERATIONS,
    SquareRootEstimate,
    SurveyFit,
    run_filter,
    triangular,
)
from rtattitude.ground.calibrate.focal_plane.manoeuvres import Prepared, in_radians, prepare
from rtattitude.ground.calibrate.focal_plane.model import body_from_telescope, frame_at, predict
from rtattitude.ground.calibrate.result import NoCalibration, Result
from rtattitude.ground.reconstruct.request import Reconstruction
from rtattitude.ground.reconstruct.solve import Tallies, solve

_LEAST_CENTROIDS = 3
_FURTHEST_RAD = math.radians(1.0)
_MOST_CHI2, _MOST_SIGMAS_FROM_PRIOR = 25.0, 6.0


@dataclass(frozen=True)
class Options:
    centroids: Path
    instrument: str | None = None
    masked: Sequence[str] = ()
    priors: Mapping[str, Any] = field(default_factory=dict)  # sigmas, by state or group
    is_gyroless: bool = False
    merge: Path | None = None
    time_format: TimeFormat = field(default_factory=TimeFormat)


def calibrate_focal_plane(
    logs: FlightLog, config: Config, options: Options, folder: Path
) -> Result:
    _check(config, options)
    name, array, centroids = _survey_of(config, options)
    earlier = _earlier(options.merge, name, array) if options.merge else None
    if earlier:  # its states are departures from the mount that the config had then
        own = config.instruments[name].model_copy(update={"mount": earlier.setup["mount"]})
        config = config.model_copy(update={"instruments": config.instruments | {name: own}})

    with read_flight(logs, config, folder) as (intake, runner):
        uses_gyro = not options.is_gyroless and any(len(each.table) for each in intake.gyros)
        finished = solve(longest_flight(intake), Reconstruction([], []), None, runner, Tallies())
        if finished is None:
            raise NoCalibration("the log gives no attitude. `rtattitude reconstruct` says why.")
        survey = prepare(centroids, finished.history, config, name, uses_gyro)
    if (count := int((survey.centroids["sensor"] == name).sum())) < _LEAST_CENTROIDS:
        raise NoCalibration(
            f"{count} centroids of {name} lie within the log, and it takes {_LEAST_CENTROIDS}"
        )
    start_ns = survey.centroids["t_ns"].item(0)
    if earlier and start_ns in earlier.setup["runs_ns"]:
        raise InputError(f"{options.merge} has this run in it already")

    sigmas = _prior_sigmas(survey, config, options, uses_gyro)
    prior = _prior(sigmas, earlier, survey.nuisance_root)
    axis = np.array(array.mirror_axis or (0.0, 1.0, 0.0))
    found = _filtered(survey, prior, axis / np.linalg.norm(axis), options.centroids)

    result = Result(f"instruments.{name}")
    _describe_run(result, survey, found, uses_gyro)
    _describe_states(result, found.estimate, sigmas, survey)
    _describe_frames(result, name, config.instruments[name], found.estimate, survey)
    runs_ns = [*(earlier.setup["runs_ns"] if earlier else []), start_ns]
    lasting = triangular(found.estimate.root[states.LASTING])
    result.posterior = Posterior(
        names=states.NAMES[states.LASTING],
        mean=found.estimate.mean[states.LASTING].tolist(),
        root=lasting.tolist(),
        setup={
            "mount": config.instruments[name].mount,
            "array": _geometry(array),
            "runs_ns": runs_ns,
        },
    )
    result.sections.append(partial(report.draw, survey, found, name))
    return result


def _check(config: Config, options: Options) -> None:
    config.check_aiding()
    for option, names in (("--mask", options.masked), ("--prior", options.priors)):
        if unknown := [each for each in names if each not in (*states.NAMES, *states.GROUPS)]:
            raise InputError(
                f"{option}: {unknown[0]!r:.60} is not a state, or one of {', '.join(states.GROUPS)}"
            )
    for name, sigma in options.priors.items():
        if isinstance(sigma, bool) or not isinstance(sigma, int | float) or not 0 <= sigma < 1e9:
            raise InputError(f"--prior {name} must be a sigma, of 0 or more; got {sigma!r:.60}")


def _survey_of(config: Config, options: Options) -> tuple[str, ArraySettings, Array]:
    """The instrument that is wanted, and its centroids with those of the reference sensors."""
    arrays = {name: each.array for name, each in config.instruments.items() if each.array}
    if not arrays:
        raise InputError("the config has no [instruments.<name>.array] to say where the pixels are")
    centroids = read_centroids(options.centroids, arrays, options.time_format)
    references = [name for name, each in arrays.items() if each.is_reference]
    others = [
        each for each in dict.fromkeys(centroids["sensor"].tolist()) if each not in references
    ]
    if not others:
        raise NoCalibration(f"{options.centroids} has no centroids but those of reference sensors")
    if (name := options.instrument or others[0]) not in others or (
        len(others) > 1 and not options.instrument
    ):
        raise InputError(f"--instrument must be one of those in the table: {', '.join(others)}")
    centroids = centroids[np.isin(centroids["sensor"], [name, *references])]
    if not arrays[name].mirror_axis and centroids["mirror_rad"][centroids["sensor"] == name].any():
        raise InputError(
            f"the table moves a mirror, but instruments.{name}.array has no mirror_axis"
        )
    return name, arrays[name], centroids


def _geometry(array: ArraySettings) -> dict[str, Any]:
    return array.model_dump(mode="json", exclude={"inferred"}, exclude_none=True)


def _earlier(path: Path, name: str, array: ArraySettings) -> Posterior:
    calibration, size = read_calibration(path), states.LASTING.stop
    if calibration.of != f"instruments.{name}" or (known := calibration.posterior) is None:
        raise InputError(f"--merge: {path} is not a focal-plane calibration of instruments.{name}")
    shapes = {len(known.mean), len(known.root), *map(len, known.root)}
    try:
        InstrumentSettings(mount=known.setup["mount"])
        is_whole = shapes == {size} and isinstance(known.setup["runs_ns"], list)
    except (KeyError, ValueError):
        is_whole = False
    if not is_whole or known.names != states.NAMES[:size]:
        raise InputError(f"--merge: the posterior of {path} is damaged")
    if known.setup.get("array") != _geometry(array):
        raise InputError(f"--merge: instruments.{name}.array has changed since {path} was made")
    return known


def _prior_sigmas(survey: Prepared, config: Config, options: Options, uses_gyro: bool) -> Floats:
    is_science = np.concatenate([each.is_science for each in survey.manoeuvres])
    places_rad = np.vstack([each.places_rad for each in survey.manoeuvres])[is_science]
    bias_deg_h = max((each.bias_deg_h for each in config.gyros.values()), default=0.0)
    sigmas = states.default_sigmas(
        max(float(np.nanmax(abs(places_rad))), 60 * ARCSEC),
        float(abs(survey.centroids["mirror_rad"][is_science]).max()),
        bias_deg_h * states.GROUPS["bias"].unit,
    )
    for name, sigma in options.priors.items():
        own = states.selected([name])
        sigmas[own] = sigma * states.UNITS[own]
    # With no reference sensor, the body is the telescope.
    masked = [
        *options.masked,
        *["bias", "bias_drift"] * (not uses_gyro),
        *["alignment"] * bool(is_science.all()),
    ]
    sigmas[states.selected(masked)] = 0.0
    if not sigmas[states.FRAME].any():
        raise InputError("the frame is what a survey is for, so it can't be masked")
    return sigmas


def _prior(sigmas: Floats, earlier: Posterior | None, nuisance_root: Floats) -> SquareRootEstimate:
    root = block_diag(np.diag(sigmas), nuisance_root)
    mean = np.zeros(len(root))
    if earlier:
        # What was masked then starts from its prior now.
        known, own = np.array(earlier.root), states.LASTING
        fresh = np.diag(sigmas[own] * ~known.any(axis=1))
        mean[own] = earlier.mean
        root[own, own] = triangular(np.hstack([known, fresh]))
    return SquareRootEstimate(mean, root)


def _filtered(survey: Prepared, prior: SquareRootEstimate, axis: Floats, table: Path) -> SurveyFit:
    residuals_rad = np.vstack(
        [each.places_rad - predict(each, prior.mean, axis).places_rad for each in survey.manoeuvres]
    )
    chains = (
        (m.sensor_from_telescope[:, 0], m.body_from_icrs, m.sources) for m in survey.manoeuvres
    )
    is_behind = np.concatenate([np.einsum("nj,njk,nk->n", *chain) for chain in chains]) <= 0
    if (is_far := (abs(residuals_rad) > _FURTHEST_RAD).any(axis=1) | is_behind).any():
        raise InputError(
            f"{table}, line {survey.centroids['line'][is_far.argmax()]}: the source is over 1° "
            "from that pixel. Check its RA and Dec, the time, and the sensor's mount."
        )
    advice = "Check flip, pixel_arcsec and mirror_axis, and that the times are on the gyro's clock."
    try:
        with np.errstate(all="raise", under="ignore"):
            found = run_filter(survey.manoeuvres, prior, axis)
    except (np.linalg.LinAlgError, FloatingPointError):
        raise NoCalibration(f"the filter has diverged. {advice}") from None
    if not found.has_converged:
        raise NoCalibration(
            f"the filter has not converged in {MOST_ITERATIONS} iterations. {advice}"
        )
    departures = abs(found.estimate.mean - prior.mean)[: states.SIZE] / np.maximum(
        prior.sigmas[: states.SIZE], 1e-300
    )
    if departures.max() > _MOST_SIGMAS_FROM_PRIOR:
        raise NoCalibration(
            f"{states.NAMES[departures.argmax()]} is {departures.max():.0f} sigma from its prior. "
            f"{advice} If it is right, widen it with --prior."
        )
    if found.chi2 > _MOST_CHI2:
        raise NoCalibration(
            f"the centroids miss the fit by {found.chi2**0.5:.0f} times their sigmas. {advice}"
        )
    # Residuals that are larger than their sigmas are believed.
    return found._replace(
        estimate=found.estimate._replace(root=found.estimate.root * max(found.chi2, 1.0) ** 0.5)
    )


def _describe_run(result: Result, survey: Prepared, found: SurveyFit, uses_gyro: bool) -> None:
    text = f"{len(survey.centroids)} centroids in {len(survey.manoeuvres)} manoeuvres"
    outliers = f"; {found.outliers} wild values left out" * bool(found.outliers)
    rms_arcsec = math.sqrt(np.nanmean(found.residuals_rad**2)) / ARCSEC
    result.summary += [
        ("survey", text + ", with no gyro" * (not uses_gyro) + outliers),
        ("converged", f"in {len(found.steps)} iterations"),
        ("residuals", f"{rms_arcsec:.3f}″ rms an axis; χ² is {found.chi2:.2f} a degree of freedom"),
    ]


def _describe_states(
    result: Result, estimate: SquareRootEstimate, priors: Floats, survey: Prepared
) -> None:
    values, sigmas = (each[: states.SIZE].copy() for each in (estimate.mean, estimate.sigmas))
    values[states.GYRO][:3] -= survey.bias_rad_s
    is_known = sigmas < np.where(priors > 0, priors / 2, np.inf)
    for k in np.flatnonzero(sigmas).tolist():
        result.note(
            states.NAMES[k], values[k] / states.UNITS[k], sigmas[k] / states.UNITS[k], is_known[k]
        )
    unknown: dict[str, list[str]] = {}
    for group in states.GROUPS.values():
        if names := [name for name in group.states if not is_known[states.NAMES.index(name)]]:
            unknown.setdefault(group.cure, []).extend(names)
    result.undetermined += [
        f"{', '.join(names)}: {cure} would show it" for cure, names in unknown.items()
    ]
    if not is_known[states.FRAME][1:].any():
        raise NoCalibration(
            f"the survey doesn't place the frame. It takes {states.GROUPS['frame'].cure}."
        )
    if abs(survey.nuisance_root[:9, :9]).max() > 1e-3:
        result.undetermined.append(
            "the gyro's scale and alignment, which weakens the rest: run `calibrate align` first"
        )


def _describe_frames(
    result: Result,
    name: str,
    given: InstrumentSettings,
    estimate: SquareRootEstimate,
    survey: Prepared,
) -> None:
    """The prime frame and the inferred ones, against the telescope and against the body."""
    assert given.array
    offsets_px = {name: (0.0, 0.0)} | {
        f"{name}.{own}": by for own, by in given.array.inferred.items()
    }
    nominal = Rotation.from_quat(given.mount).inv().as_matrix()
    middle_s = survey.manoeuvres[-1].t_s[-1] / 2
    table = result.settings["instruments"] = {}

    def in_body(in_telescope: Callable[[Floats], Rotation], mean: Floats) -> Rotation:
        return body_from_telescope(mean, middle_s) * in_telescope(mean)

    for frame, offset_px in offsets_px.items():
        place_px = np.add(given.array.centre_px, offset_px)
        place_rad = in_radians(place_px, given.array)
        own = partial(frame_at, place_rad, instrument_from_telescope=nominal)
        turned, sigmas = _with_sigmas(own, estimate)
        mount, mount_sigmas = _with_sigmas(partial(in_body, own), estimate)
        table[frame] = {
            "mount": mount.as_quat().round(12).tolist(),
            "mount_sigma_arcsec": [float(f"{each:.3g}") for each in mount_sigmas],
        }
        about_z, about_y, about_x = (turned.as_euler("ZYX") / ARCSEC).tolist()
        for axis, angle, sigma in zip(
            "xyz", (about_x, about_y, about_z), sigmas.tolist(), strict=True
        ):
            result.note(f"{frame}.about_{axis}_arcsec", angle, sigma)
        text = f"{about_z:+.3f}″ toward Y and {-about_y:+.3f}″ toward Z, "
        text += f"± {math.hypot(*sigmas[1:]):.3f}″ radial"
        result.summary.append((frame, f"{text}; turned by {about_x:+.0f}″ ± {sigmas[0]:.0f}″"))


def _with_sigmas(
    frame_of: Callable[[Floats], Rotation], estimate: SquareRootEstimate
) -> tuple[Rotation, Floats]:
    """In arcseconds, about its own axes."""
    frame, root = frame_of(estimate.mean), estimate.root[: states.GYRO.start]
    columns = triangular(root).T
    steps = np.pad(columns, ((0, 0), (0, len(estimate.mean) - len(root)))) * 1e-3
    turns = np.array([(frame.inv() * frame_of(estimate.mean + step)).as_rotvec() for step in steps])
    return frame, np.linalg.norm(turns, axis=0) / 1e-3 / ARCSEC
