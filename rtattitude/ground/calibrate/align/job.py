"""`calibrate align`: the gyro's axes, the mounts and the time offsets, from a log in motion.

A regression that needs no guess comes near, and the flight filter itself does the rest.
"""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Floats
from rtattitude.config.settings import Config, GyroConfig
from rtattitude.errors import InputError
from rtattitude.formats.logs.reader import FlightLog
from rtattitude.formats.progress import progress_bar
from rtattitude.formats.report_page import ReportPage
from rtattitude.geometry.vector import ARCSEC
from rtattitude.ground.calibrate.align.rough import Rough, named_direction, rough_alignment
from rtattitude.ground.calibrate.flights import longest_flight, read_flight
from rtattitude.ground.calibrate.result import NoCalibration, Result
from rtattitude.ground.reconstruct.clocks import Clocks
from rtattitude.ground.reconstruct.flight import Flight
from rtattitude.ground.reconstruct.inputs.gyro_track import GyroTrack
from rtattitude.ground.reconstruct.inputs.intake import Intake
from rtattitude.ground.reconstruct.passes.findings import Findings
from rtattitude.ground.reconstruct.passes.first_pass import FirstPass
from rtattitude.ground.reconstruct.pieces.scratch import Scratch
from rtattitude.mekf.layout import MOUNT, SCALE, THERMAL, TIME_OFFSET
from rtattitude.mekf.state import State
from rtattitude.navigation.outcome import Outcome, Verdict
from rtattitude.sensors.fix import Fix
from rtattitude.service.priors import gyro_of, usual_tolerance_ppm

_PASSES, _LEAST_FIXES = 2, 12
# Wide enough to say nothing, about what the pass before has found.
_OPEN_GYRO: dict[str, Any] = {"alignment_error_deg": 3.0, "freeze": []}
_OPEN_SCALE = 0.05
_OPEN_AIDING = {"time_offset_error_s": 0.05, "mount_error_deg": None}
# Beyond these, a user would do as well to trust a ruler and the data sheet.
_USEFUL_MATRIX, _USEFUL_MOUNT_RAD, _USEFUL_OFFSET_S = 2e-3, 1e-3, 5e-3
# A structure moves with temperature, so the filter is left at least this much to follow.
_LEAST_ERROR_DEG, _LEAST_OFFSET_ERROR_S = 0.01, 1e-4


class _Best(Findings):
    """Also keeps the state that knows the gyro best, since a late reset would forget it."""

    state: State | None = None
    fused = 0

    def take(self, fix: Fix, before: State | None, outcome: Outcome) -> None:
        super().take(fix, before, outcome)
        if outcome.state and outcome.verdict is Verdict.FUSED:
            self.fused += 1
            variance = _scale_variance(outcome.state)
            if self.state is None or variance < 1.5 * _scale_variance(self.state):
                self.state = outcome.state.copy()


def _scale_variance(state: State) -> float:
    return float(state.covariance.diagonal()[SCALE:THERMAL].sum())


def calibrate_alignment(
    logs: FlightLog, config: Config, name: str, most_offset_s: float, folder: Path
) -> Result:
    if not config.precise:
        raise InputError(
            "the gyro is aligned against a camera or a tracker, and the config has none"
        )
    config = config.model_copy(update={name.partition(".")[0]: {} for name in config.coarse})
    given = config.gyros[name]
    if not gyro_of(given).is_whole:
        raise InputError(
            f"gyros.{name} doesn't sense every turn by itself, so it can't be aligned alone. The "
            "service learns the alignment of joined units, and publishes it on calibration."
        )
    alone = config.model_copy(update={"gyros": {name: given}})
    with read_flight(logs, alone, folder) as (intake, runner):
        flight = longest_flight(intake)
        with progress_bar("Looking for the axes", 1):
            rough = rough_alignment(flight, most_offset_s)
        rows = np.array(given.axes) if rough.rows_body is None else rough.rows_body
        typed = (Rotation.from_quat(s.q_body_from_sensor) for s in flight.sensors)
        mounts = [rough.mounts.get(rank, mount) for rank, mount in enumerate(typed)]
        late_s = rough.late_s
        for _ in range(_PASSES):
            flight = _flight_with(intake, name, given, rows, mounts, late_s)
            state = _filtered(flight, runner.scratch)
            rows = rows @ np.linalg.inv(np.eye(3) - state.mean[SCALE:THERMAL].reshape(3, 3))
            mounts = [Rotation.from_quat(s.mount_in(state)) for s in flight.sensors]
            late_s = late_s + [
                state.local(s.rank)["mean"].item(TIME_OFFSET) for s in flight.sensors
            ]

    result = Result(f"gyros.{name} against {next(iter(config.aiding))}")
    _describe_gyro(result, name, given, rows, state)
    is_clock = name == next(iter(config.gyros))  # the offsets are against the one that leads
    _describe_aiding(result, config, flight, state, (mounts, late_s), is_clock)
    if rough.rows_body is None:
        result.undetermined.append(
            "swapped axes: the first sensor never solves alone, so the config's were only refined"
        )
    result.sections.append(partial(_draw, rough, list(config.aiding)))
    return result


def _flight_with(
    intake: Intake,
    name: str,
    given: GyroConfig,
    rows: Floats,
    mounts: list[Rotation],
    late_s: Floats,
) -> Flight:
    config, changes = intake.config, dict[str, Any]()
    for (full_name, settings), mount in zip(config.aiding.items(), mounts, strict=True):
        table, _, own = full_name.partition(".")
        frozen = [each for each in settings.freeze if each not in ("mount", "time_offset")]
        update = _OPEN_AIDING | {"mount": mount.as_quat().tolist(), "freeze": frozen}
        changes.setdefault(table, {})[own] = settings.model_copy(update=update)
    changes["gyros"] = {name: given.model_copy(update=_OPEN_GYRO | _as_axes(given, rows))}
    intake.config = config.model_copy(update=changes)
    flight = longest_flight(intake)
    flight.gyros = [replace(flight.gyros[0], scale_error=_OPEN_SCALE)]
    flight.clocks = Clocks.steady(late_s)
    return flight


def _filtered(flight: Flight, scratch: Scratch) -> State:
    findings = _Best(flight, scratch)
    with progress_bar("Filtering", len(flight)) as advance:
        FirstPass(flight, GyroTrack(flight, scratch), findings, tries_all=True).run(advance)
    if findings.state is None or findings.fused < _LEAST_FIXES:
        causes = "".join(
            f" {flight.aiding[rank].topic}: {why}" for rank, why in findings.reasons.items()
        )
        raise NoCalibration(
            f"{findings.fused} fixes agree with the gyro, and it takes {_LEAST_FIXES}.{causes}"
        )
    return findings.state


def _as_axes(given: GyroConfig, rows: Floats) -> dict[str, Any]:
    lengths = np.linalg.norm(rows, axis=1)
    found = {"axes": (rows / lengths[:, None]).round(8).tolist()}
    for key in ("scale_positive", "scale_negative"):
        found[key] = (np.array(getattr(given, key) or 1.0) / lengths).clip(0.5, 2).round(8).tolist()
    return found


def _describe_gyro(
    result: Result, name: str, given: GyroConfig, rows: Floats, state: State
) -> None:
    typed, lengths = np.array(given.axes), np.linalg.norm(rows, axis=1)
    covariance = state.covariance[SCALE:THERMAL, SCALE:THERMAL].reshape(3, 3, 3, 3)
    error_deg, error_ppm = _LEAST_ERROR_DEG, usual_tolerance_ppm(given)
    for k, axis in enumerate(rows / lengths[:, None]):
        own = np.einsum("i,ijlm,l->jm", axis, covariance, axis)
        of_scale = math.sqrt(axis @ own @ axis)
        of_turn = math.sqrt(max(np.trace(own) - of_scale**2, 0.0))
        turn_deg, sigma_deg = np.degrees([math.acos(min(axis @ typed[k], 1.0)), of_turn]).tolist()
        ppm, sigma_ppm = (lengths[k] - 1) * 1e6, of_scale * 1e6
        error_deg, error_ppm = max(error_deg, sigma_deg), max(error_ppm, sigma_ppm)
        result.note(f"axis{k}_turn_deg", turn_deg, sigma_deg, of_turn < _USEFUL_MATRIX)
        result.note(f"axis{k}_scale_ppm", ppm, sigma_ppm, of_scale < _USEFUL_MATRIX)
        text = f"{_place_of(k, axis, typed, turn_deg)} ± {sigma_deg:.2g}°"
        result.summary.append((f"axis {k}", f"{text}; it reads {ppm:+.0f} ± {sigma_ppm:.0f} ppm"))

    variances, directions = np.linalg.eigh(np.einsum("ijim->jm", covariance) / 3)
    for variance, direction in zip(variances, directions.T, strict=True):
        if variance > _USEFUL_MATRIX**2 / 3:
            about = named_direction(direction, is_signed=False)
            result.undetermined.append(
                f"how the gyro reads a turn about {about}, to better than {variance**0.5:.2%}: "
                "turn back and forth about that, by several degrees"
            )
    own = _as_axes(given, rows) | {
        "alignment_error_deg": float(f"{min(error_deg, 5):.2g}"),
        "scale_error_ppm": float(f"{error_ppm:.2g}"),
    }
    result.settings["gyros"] = {name: own}


def _place_of(k: int, axis: Floats, typed: Floats, turn_deg: float) -> str:
    cosines = typed @ axis
    like = int(abs(cosines).argmax())
    if turn_deg < 30 or abs(cosines[like]) < math.cos(math.radians(30)):
        return f"along {named_direction(axis)}, off by {turn_deg:.3f}°"
    faults = [f"SWAPPED with axis {like}"] * (like != k) + ["REVERSED"] * int(cosines[like] < 0)
    beyond_deg = math.degrees(math.acos(min(abs(cosines[like]), 1.0)))
    return (
        f"{' and '.join(faults)}: along {named_direction(axis)}, and then off by {beyond_deg:.3f}°"
    )


def _describe_aiding(
    result: Result,
    config: Config,
    flight: Flight,
    state: State,
    found: tuple[list[Rotation], Floats],
    is_clock: bool,
) -> None:
    for sensor, (full_name, given), mount, late_s in zip(
        flight.sensors, config.aiding.items(), *found, strict=True
    ):
        own, (table, _, name), texts = dict[str, Any](), full_name.partition("."), []
        sigmas = np.sqrt(state.local(sensor.rank)["covariance"][0].diagonal())
        if not state.status(sensor.rank).agreements:
            result.undetermined.append(
                f"all of {full_name}: it needs fixes while the first sensor has them"
            )
            continue
        offset_s, sigma_s = given.time_offset_s + late_s, sigmas[TIME_OFFSET]
        result.note(f"{full_name}.time_offset_s", offset_s, sigma_s, sigma_s < _USEFUL_OFFSET_S)
        if sigma_s >= _USEFUL_OFFSET_S:
            result.undetermined.append(
                f"the time offset of {full_name}: start and stop a turn sharply"
            )
        elif is_clock:
            error_s = float(f"{math.hypot(sigma_s, _LEAST_OFFSET_ERROR_S):.2g}")
            own |= {"time_offset_s": round(float(offset_s), 6), "time_offset_error_s": error_s}
        texts.append(f"stamped {offset_s * 1e3:+.2f} ± {sigma_s * 1e3:.2f} ms late")
        if sensor.rank:
            rotvec_rad = (mount * Rotation.from_quat(given.mount).inv()).as_rotvec()
            turn_sigmas = sigmas[MOUNT:TIME_OFFSET]
            for axis, part, sigma in zip("xyz", rotvec_rad, turn_sigmas, strict=True):
                key = f"{full_name}.turn_{axis}_arcsec"
                result.note(key, part / ARCSEC, sigma / ARCSEC, sigma < _USEFUL_MOUNT_RAD)
            if turn_sigmas.max() < _USEFUL_MOUNT_RAD:
                error_deg = max(math.degrees(turn_sigmas.max()), _LEAST_ERROR_DEG)
                own |= {
                    "mount": mount.as_quat().round(9).tolist(),
                    "mount_error_deg": float(f"{error_deg:.2g}"),
                }
            else:
                result.undetermined.append(
                    f"the mount of {full_name}: it needs fixes while the first sensor has them"
                )
            along = named_direction(mount.apply([0, 0, 1]))
            looks = f", looking along {along}" if table == "cameras" else ""
            turn_deg = np.degrees(np.linalg.norm(rotvec_rad))
            sigma_arcsec = turn_sigmas.max() / ARCSEC
            texts.append(f"{turn_deg:.4f}° ± {sigma_arcsec:.2g}″ from its mount{looks}")
        result.summary.append((full_name, "; ".join(texts)))
        if own:
            result.settings.setdefault(table, {})[name] = own


def _draw(rough: Rough, names: list[str], page: ReportPage) -> None:
    for rank, (pairs, axes) in rough.records.items():
        page.section(
            names[rank],
            "Its rates about its own axes, between pairs of fixes; and by how much each pair's "
            "turn differs from the gyro's.",
        )
        t_s, spans_s = pairs.end_s[axes.is_kept], (pairs.end_s - pairs.start_s)[axes.is_kept]
        with page.plots("rates and residuals", 2, 1, 2.3) as (rates, residuals):
            rates_deg_s = np.degrees(pairs.rotvecs_rad[axes.is_kept] / spans_s[:, None])
            rates.plot(t_s, rates_deg_s, ".", markersize=3, label=list("XYZ"))
            residuals.plot(t_s, axes.residuals_rad[axes.is_kept] / ARCSEC, ".", markersize=3)
            rates.set(ylabel="°/s")
            residuals.set(xlabel="s", ylabel="arcsec")
