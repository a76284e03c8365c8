"""`plan camera`. The full comparison with simulations is benchmarks/camera_plans.py."""

import csv

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtattitude.config.settings import GyroConfig
from rtattitude.ground.plan.camera.coverage import filtered_rad
from rtattitude.service.priors import gyro_of
from tests.support.designs import TRIALS, measure_frames
from tests.support.live import refusal
from tests.support.plans import plan, records

LENS = "--size=1024x768", "--focal-mm=25", "--pixel-um=4.87", "--f-number=1.4"


@pytest.mark.parametrize("name", TRIALS)
def test_the_limiting_magnitude_is_that_of_rendered_frames(name):
    trial = TRIALS[name]
    measured = measure_frames(trial, 12).limiting_mag
    assert trial.study().design.limiting_mag == pytest.approx(measured, abs=0.3)


@pytest.mark.parametrize("scan_rad_s", [0.0, 0.3])
def test_the_steady_error_is_what_a_kalman_filter_settles_to(scan_rad_s):
    gyro = gyro_of(GyroConfig(arw_deg_rth=0.15, bias_walk_deg_h_rth=10.0))
    step, frame_rad = np.eye(6) - 0.01 * np.eye(6, k=3), np.array([6e-4, 3e-5, 3e-5])
    step[:3, :3] = Rotation.from_rotvec([0, 0, -0.01 * scan_rad_s]).as_matrix()
    noise = np.diag(np.repeat([gyro.angle_walk_rad_rts**2, gyro.bias_walk_rad_s_rts**2], 3)) * 0.01
    covariance = np.eye(6) * 1e-8
    for tick in range(1, 30_011):  # it ends half a period after a fix
        covariance = step @ covariance @ step.T + noise
        for axis in range(3 if tick % 20 == 0 else 0):
            column = covariance[axis].copy()
            covariance -= np.outer(column, column) / (column[axis] + frame_rad[axis] ** 2)
    wanted = covariance.diagonal()[:3] ** 0.5
    assert filtered_rad(frame_rad, gyro, scan_rad_s, 0.2, 0.0) == pytest.approx(wanted, rel=1e-3)


def test_from_a_lens_and_a_sensor_to_the_best_exposure(tmp_path):
    files = "--csv", tmp_path / "sweep.csv", "--chart", tmp_path / "camera.html"
    (slow,) = records("camera", *LENS, "--arw=0.012", "--set", "hot_pixel_share=0", *files)
    assert slow["fov_deg"] == pytest.approx(11.39, abs=0.01)
    assert slow["zero_point_e_s"] == pytest.approx(3.2e6, rel=0.02)
    best = next(row for row in slow["exposures"] if row["exposure_s"] == slow["best_exposure_s"])
    assert best["blind_percent"] == 100 and slow["exposures"][0]["blind_percent"] < 10
    errors = [row["across_arcsec"] for row in slow["exposures"] if row["blind_percent"] == 100]
    assert best["across_arcsec"] <= 1.03 * min(errors) < errors[-1]
    assert len(list(csv.DictReader((tmp_path / "sweep.csv").open()))) == len(slow["exposures"])
    assert "data:image/png" in (tmp_path / "camera.html").read_text()


def test_a_sky_that_saturates_is_said_to_and_a_shorter_exposure_is_offered():
    status, printed = plan("camera", "float", "--aperture-mm=18", "--sky=7", "--exposure=0.5")
    figures = dict(line.split() for line in printed.partition("\n\n")[0].splitlines())
    assert status == 0 and "the sky saturates the sensor" in printed
    assert float(figures["blind_percent"]) == 0 and float(figures["best_exposure_s"]) <= 0.001


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "give a config, or --size"),
        (["float"], "how much light the camera gathers"),
        (["ips"], "--camera must be one of the config's: boresight"),
        (["--size=big", "--fov=3"], "as in 2048x1536"),
        ([*LENS, "--fov=3"], "in place of --fov"),
        (["float", "--f-number=2"], "needs --focal-mm"),
        ([*LENS, "--exposure=-1"], "exposure_s should be greater"),
        ([*LENS, "--set", "read_noise=3"], "Did you mean read_noise_e"),
        ([*LENS, "--scan-rate=nan"], "--scan-rate must be"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    assert cause in refusal("plan", "camera", *arguments)
