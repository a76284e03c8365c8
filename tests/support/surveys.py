"""Simulated focal-plane surveys through `calibrate focal-plane`, scored against the truth."""

import numpy as np
from scipy.spatial.transform import Rotation

from tests.support.calibrating import calibrate
from tests.support.flights import ARCSEC, scenario
from tests.support.hindsight import logged


def surveyed(folder, *changes, settings=None, **more):
    """The log, the table and the survey."""
    folder.mkdir(exist_ok=True)
    log, simulation = logged(folder, scenario("sandwich", *changes, **more), settings)
    (folder / "centroids.csv").write_bytes(simulation.survey.as_csv())
    return log, folder / "centroids.csv", simulation.survey


def run(files, *options, output="mips.toml"):
    log, table, _ = files
    return calibrate("focal-plane", log.with_name(output), log, "--centroids", table, *options)


def frame_misses(ran, survey, frame="mips24", offset_px=(0.0, 0.0)):
    """In arcseconds and in sigmas, of where it looks: about the telescope's Y and Z."""
    x, y, z = survey.direction_at("mips24", np.add(63.5, offset_px))
    truth = np.array([-np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]) / ARCSEC
    found = [ran[f"{frame}.about_{axis}_arcsec"] for axis in "yz"]
    misses = np.array([each.value for each in found]) - truth
    return misses, misses / [each.sigma for each in found]


def state_misses(ran, plan):
    """In sigmas, of those states that the scenario gives in nearly the filter's own terms."""
    science, per_rad = plan.science, np.degrees(1)
    (a10, c10), (d10, b10) = np.array(science.mirror_plate_per_deg) * per_rad
    (a01, c01, b01), (d01, f01, e01) = np.array(science.distortion_per_deg) * per_rad
    truth = dict(zip(("a00", "b00", "c00"), science.plate, strict=True))
    truth |= {
        "a10": a10,
        "b10": b10,
        "c10": c10,
        "d10": d10,
        "a20": 0,
        "b20": 0,
        "c20": 0,
        "d20": 0,
    }
    truth |= {"a01": a01, "b01": b01, "c01": c01, "d01": d01, "e01": e01, "f01": f01}
    truth |= {"beta": science.mirror_scale - 1, "alpha": -np.arctan2(*science.mirror_axis[:0:-1])}
    turn = Rotation.from_quat([0.0, 0.0006, -0.001, 1.0]).inv() * Rotation.from_quat(science.mount)
    truth |= {
        f"frame_{axis}_arcsec": part
        for axis, part in zip("xyz", turn.as_rotvec() / ARCSEC, strict=True)
    }
    return np.array([(ran[name].value - value) / ran[name].sigma for name, value in truth.items()])
