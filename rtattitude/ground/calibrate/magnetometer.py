"""`calibrate magnetometer`: hard and soft iron, from a spin on the ground.

A sphere through the readings gives the hard iron roughly. The filter then runs over the log with
wide priors, so that what the spin can't show stays as uncertain as it is.
"""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from rtattitude.arrays import Floats
from rtattitude.config.coarse import MagnetometerConfig
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.formats.logs.reader import FlightLog
from rtattitude.formats.progress import progress_bar
from rtattitude.formats.report_page import DOTS, ReportPage
from rtattitude.geometry.vector import ARCSEC
from rtattitude.ground.calibrate.flights import longest_flight, read_flight
from rtattitude.ground.calibrate.result import NoCalibration, Result
from rtattitude.ground.reconstruct.flight import Flight
from rtattitude.ground.reconstruct.inputs.gyro_track import GyroTrack
from rtattitude.ground.reconstruct.passes.findings import Findings
from rtattitude.ground.reconstruct.passes.first_pass import FirstPass
from rtattitude.ground.reconstruct.pieces.scratch import Scratch
from rtattitude.sensors.coarse.sensor import CoarseSensor
from rtattitude.service.estimator.calibration import aiding_estimate

_PASSES, _MOST_READINGS, _LEAST_READINGS = 2, 5_000, 20
_OPEN = {"hard_iron_error_nt": 3_000.0, "soft_iron_error": 0.05, "freeze": []}
_LEAST_USED = 0.7  # of its windows
_KNOWN_HARD_NT, _KNOWN_SOFT = 250.0, 0.005
_LEAST_SPREAD = 0.06  # of the field, on two axes: half a circle where the dip is 75°
_LARGEST_HARD = 20.0  # in sigmas of a reading from the sphere; it only settles what is open


def calibrate_magnetometer(logs: FlightLog, config: Config, name: str, folder: Path) -> Result:
    config.check_aiding()
    if not config.gyros:
        raise InputError("the turn is measured by a gyro, and the config has none")
    given, sensor = config.magnetometers[name], f"magnetometers.{name}"
    with read_flight(logs, config, folder) as (intake, runner):
        rank = list(config.aiding).index(sensor)
        readings_nt, strength_nt = _readings(longest_flight(intake), rank)
        found: dict[str, Any] = {
            "hard_iron_nt": _centre(readings_nt, strength_nt, given),
            "soft_iron": given.soft_iron,
        }
        for _ in range(_PASSES):
            opened = given.model_copy(
                update=_OPEN | {key: found[key] for key in ("hard_iron_nt", "soft_iron")}
            )
            intake.config = config.model_copy(
                update={"magnetometers": config.magnetometers | {name: opened}}
            )
            found = _filtered(longest_flight(intake), rank, runner.scratch)

    result = _result(name, found)
    corrected_nt = np.linalg.solve(found["soft_iron"], (readings_nt - found["hard_iron_nt"]).T).T
    strengths_nt = np.linalg.norm([readings_nt, corrected_nt], axis=2)
    before, after = np.sqrt(((strengths_nt - strength_nt) ** 2).mean(axis=1))
    result.summary.append(
        ("strength", f"{before:.0f} nT rms from the Earth's before, and {after:.0f} nT after")
    )
    result.sections.append(partial(_draw, strengths_nt, strength_nt))
    return result


def _readings(flight: Flight, rank: int) -> tuple[Floats, float]:
    """Some of them, and the strength of the Earth's field."""
    stream, sensor = flight.aiding[rank], flight.sensors[rank]
    assert isinstance(sensor, CoarseSensor)
    every = len(stream.table) // _MOST_READINGS + 1
    rows = [flight.records(stream, *window[1:])[::every] for window in flight.windows()]
    if sum(map(len, rows)) < _LEAST_READINGS:
        raise NoCalibration(f"the log has under {_LEAST_READINGS} readings on {stream.topic}")
    readings, t_ns = np.concatenate(rows)["values"], int(np.concatenate(rows)["t_ns"][0])
    observer, _ = flight.observer(t_ns, t_ns)
    if (site := observer.site_at(t_ns)) is None:
        raise NoCalibration("the log has no GPS fix. Give lat_deg and lon_deg under [site].")
    strength_nt = math.hypot(*sensor.reference(t_ns, observer.sky_at(t_ns), site) or ())
    if not 0.1 < (ratio := np.median(np.linalg.norm(readings, axis=1)) / strength_nt) < 10:
        raise NoCalibration(
            f"it reads {ratio:.2g} times the Earth's field. Check that it is in nT."
        )
    if np.linalg.eigvalsh(np.cov(readings.T))[1] < (_LEAST_SPREAD * strength_nt) ** 2:
        raise NoCalibration("it hardly turned. Turn it through a whole circle or two, slowly.")
    return readings, strength_nt


def _centre(readings_nt: Floats, strength_nt: float, given: MagnetometerConfig) -> list[float]:
    """A flat spin leaves two such spheres, of which this is the one nearer to the config's."""
    unbent, start_nt = np.linalg.inv(given.soft_iron).T, np.array(given.hard_iron_nt)

    def misses(centre_nt: Floats) -> Floats:
        radii_nt = np.linalg.norm((readings_nt - centre_nt) @ unbent, axis=1)
        return np.r_[radii_nt - strength_nt, (centre_nt - start_nt) / _LARGEST_HARD] / strength_nt

    return least_squares(
        misses, start_nt, x_scale=strength_nt, loss="soft_l1", f_scale=0.05
    ).x.tolist()


def _filtered(flight: Flight, rank: int, scratch: Scratch) -> dict[str, Any]:
    findings, sensor = Findings(flight, scratch), flight.sensors[rank]
    with progress_bar("Filtering", len(flight)) as advance:
        FirstPass(flight, GyroTrack(flight, scratch), findings).run(advance)
    state, offered = findings.last, findings.offered[rank]
    used = state.status(rank).agreements if state else 0
    if state is None or used < _LEAST_USED * offered:
        raise NoCalibration(
            f"only {used} of its {offered} half seconds agree with the gyro and the other sensors. "
            "Check its mount, and spin it well away from steel, cranes and cables."
        )
    return aiding_estimate(sensor, list(flight.config.aiding.values())[rank], state).model_dump()


def _result(name: str, found: dict[str, Any]) -> Result:
    result, hard_sigmas_nt, soft_sigmas = (
        Result(f"magnetometers.{name}"),
        found["hard_iron_sigma_nt"],
        np.array(found["soft_iron_sigma"]),
    )
    for axis, value, sigma in zip("xyz", found["hard_iron_nt"], hard_sigmas_nt, strict=True):
        result.note(f"hard_iron_{axis}_nt", value, sigma, sigma < _KNOWN_HARD_NT)
    for i, j in zip(*np.triu_indices(3), strict=True):
        sigma = soft_sigmas[i, j]
        result.note(
            f"soft_iron_{'xyz'[i]}{'xyz'[j]}", found["soft_iron"][i][j], sigma, sigma < _KNOWN_SOFT
        )
    result.note("time_offset_s", found["time_offset_s"], found["time_offset_sigma_s"])
    settings = {
        "hard_iron_nt": np.round(found["hard_iron_nt"], 1).tolist(),
        "soft_iron": np.round(found["soft_iron"], 6).tolist(),
        "mount": np.round(found["mount"], 8).tolist(),
    }
    listed = zip(found["hard_iron_nt"], hard_sigmas_nt, strict=True)
    result.summary.append(
        ("hard iron, nT", ", ".join(f"{value:+.0f} ± {sigma:.0f}" for value, sigma in listed))
    )
    result.summary.append(
        ("soft iron", f"up to {np.linalg.norm(found['soft_iron'] - np.eye(3), 2):.2%}")
    )
    if max(hard_sigmas_nt) < _KNOWN_HARD_NT and soft_sigmas.max() < _KNOWN_SOFT:
        settings |= {"hard_iron_error_nt": _KNOWN_HARD_NT, "soft_iron_error": _KNOWN_SOFT}
    else:
        result.undetermined.append(
            "hard iron from soft iron, along the axis of the spin. Their sum is right while the "
            "sensor stays as level as it was; if it will tip, spin it at a second tilt too"
        )
    mount_deg = math.degrees(max(found["mount_sigma_arcsec"]) * ARCSEC)
    result.summary.append(
        ("mount", f"to {mount_deg:.2g}°; only the Sun, two antennas or the stars show its heading")
    )
    result.settings = {"magnetometers": {name: settings}}
    return result


def _draw(strengths_nt: Floats, strength_nt: float, page: ReportPage) -> None:
    page.section("The field's strength", "It should be the Earth's whichever way the sensor faces.")
    with page.plots("the field's strength through the spin", 1, 1, 2.8) as (panel,):
        for label, each in zip(("as read", "corrected"), strengths_nt, strict=True):
            panel.plot(each, label=label, **DOTS)
        panel.axhline(strength_nt, color="black", linestyle=":", label="the Earth's")
        panel.set(xlabel="reading", ylabel="nT")
