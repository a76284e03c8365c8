"""Herschel's and Chandra's methods, and the published values that go with them."""

import csv

import msgpack
import numpy as np
import pytest
from scipy.signal import savgol_filter
from scipy.stats import kstest

from rtattitude.formats.stored.suspects import read_suspects
from rtattitude.ground.reconstruct.methods.gyro_fit import combined_p
from rtattitude.ground.reconstruct.outputs.ellipse import confidence_ellipse
from rtattitude.ground.reconstruct.passes import star_tracks
from rtattitude.ground.reconstruct.request import Method
from rtattitude.sensors.gyro.model import Gyro
from rtattitude.service.sensors import cameras_of
from tests.support.data import ROOT
from tests.support.flights import STAR_LISTS, config, edited, feed, scenario
from tests.support.hindsight import hindsight, logged, messages_in, rebuild

HOLD = {"flight": {"legs": [{"kind": "hold", "duration_s": 600.0}]}}


def test_herschels_pseudoinverse():
    """Stephenson (2016), note 35."""
    axes = np.array([[-1, -1, 1], [1, -1, 1], [1, -1, -1], [-1, -1, -1]]) / 3**0.5
    printed = np.array([[-1, 1, 1, -1], [-1, -1, -1, -1], [1, 1, -1, -1]]) * 3**0.5 / 4
    assert pytest.approx(printed) == Gyro(axes, 0, 0, 0, 0).noise_model().body_from_channels.T


def test_herschels_error_ellipse():
    """Table 7."""
    covariance = np.array([[0.002357191189, -0.000054237934], [-0.000054237934, 0.002749527116]])
    assert confidence_ellipse(covariance) == pytest.approx((0.33, 0.36, 7.73), abs=0.005)


def test_herschels_combined_p_value():
    """Table 8."""
    assert combined_p(np.array([0.557, 0.965, 1.0])) == pytest.approx(0.975, abs=0.0005)


@pytest.mark.parametrize("method", [Method.GYRO_FIT, Method.PHOTOGRAPHIC])
def test_a_windowed_method_is_honest_and_leaves_an_outage_to_the_smoother(method, tmp_path):
    blind = {"kind": "blind", "start_s": 6.0, "duration_s": 4.0}
    log, simulation = logged(
        tmp_path, scenario("float", STAR_LISTS, duration_s=16.0, faults=[blind])
    )
    run, smoothed = (
        rebuild(log, simulation=simulation, method=m) for m in (method, Method.SMOOTHER)
    )
    is_own = ~run.has("FALLBACK")
    assert (
        is_own[(run.t_s > 0.5) & (run.t_s < 5.5)].all() and not is_own[abs(run.t_s - 8) < 1].any()
    )
    assert (run["qx"] != smoothed["qx"])[is_own].all()
    assert 1 < run.nees[is_own].mean() < 4 and run.sigmas_off.max() < 5
    assert run.rms_arcsec(0, 6)[1:].max() < 0.35


def test_a_photograph_averages_the_centroids_of_its_interval(tmp_path):
    quiet = {"arw_deg_rth": 1e-4, "bias_walk_deg_h_rth": 0.0}
    dim = {"cameras": {"main": {"zero_point_e_s": 2e5}}, "gyros": {"imu": quiet}}
    log, simulation = logged(
        tmp_path, scenario("float", STAR_LISTS, dim, duration_s=20.0), config(gyros={"imu": quiet})
    )
    brief, long = (
        rebuild(log, simulation=simulation, method=Method.PHOTOGRAPHIC, window_s=each)
        for each in (0.2, 10.0)
    )
    assert (
        long.rms_arcsec()[1:] < 0.5 * brief.rms_arcsec()[1:]
    ).all() and long.sigmas_off.max() < 5


def test_the_gyro_fit_holds_through_whole_turns_and_its_p_values_are_uniform(tmp_path):
    """Each window spans 60°, where Herschel's could span half a degree."""
    quiet = {"arw_deg_rth": 1e-4, "bias_walk_deg_h_rth": 0.0, "scale_error_ppm": 0.0}
    spin = {"legs": [{"kind": "spin", "rate_deg_s": 10.0, "duration_s": 600.0}], "pendulum": []}
    gyro = quiet | {"misalignment_arcsec": 0.0, "rate_hz": 40.0}
    flight = scenario("tracker", duration_s=300.0, flight=spin, gyros={"imu": gyro})
    settings = config("tracker", gyros={"imu": quiet})
    run = hindsight(tmp_path, flight, settings, method=Method.GYRO_FIT, window_s=6.0)
    assert 2 < run.nees.mean() < 4 and run.rms_arcsec()[1:].max() < 3 / 3
    for name in ("p_x", "p_y", "p_z", "p_combined"):
        assert kstest(run[name][120::250], "uniform").pvalue > 0.005


def test_its_p_values_show_a_window_that_is_too_long_for_the_gyro(tmp_path):
    flight = scenario("float", STAR_LISTS, duration_s=20.0)
    run = hindsight(tmp_path, flight, method=Method.GYRO_FIT, window_s=400.0)
    assert run["p_combined"].max() < 1e-6 and run.sigmas_off.max() < 5


def test_the_track_filter_is_savitzky_golays_and_rejects_only_the_strays():
    values = np.sin(np.arange(200) / 20) * 3 + np.random.default_rng(0).normal(0, 0.1, 200)
    assert star_tracks._FIT[7] @ values[20:35] == pytest.approx(savgol_filter(values, 15, 2)[27])
    values[[0, 50, 53, 199]] += 1.5
    assert np.flatnonzero(star_tracks.strays(values, 0.0)).tolist() == [0, 50, 53, 199]


def test_bad_stars_are_measured_and_listed_and_the_service_then_ignores_them(tmp_path):
    def spoil(timed):
        """By their rank in the catalogue: one is off its place, one fades, one is twice hit."""
        for arrival_s, each in timed:
            if each.topic.startswith("stars"):
                packet = msgpack.unpackb(each.payload)
                packet["x_px"][2] += 1.0
                packet["flux"][3] *= 10 ** (0.25 * np.sin(arrival_s))
                packet["flux"][4] *= 1 + (packet["seq"] in (30, 60))
                each = edited(each, **packet)
            yield arrival_s, each

    still = {
        "flight": {"pendulum": []},
        "cameras": {"main": {"colour_scatter_mag": 0.0, "vignetting": 0.0}},
    }
    flight = scenario("float", STAR_LISTS, HOLD, still, duration_s=10.0)
    log, simulation = logged(tmp_path, flight, tamper=spoil)
    run = rebuild(
        log, simulation=simulation, stars=tmp_path / "s.csv", suspects=tmp_path / "s.toml"
    )
    stars = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert [each["suspect"] for each in stars[:5]] == [
        "",
        "",
        "off its place; often rejected",
        "variable",
        "",
    ]
    assert np.hypot(
        float(stars[2]["east_arcsec"]), float(stars[2]["north_arcsec"])
    ) == pytest.approx(40.3, abs=1)
    assert stars[4]["rejected"] == "2" and run.sigmas_off.max() < 5
    sound = [each for each in stars[:30] if not each["suspect"]]
    assert (
        np.median([abs(float(s["observed_mag"]) - float(s["catalogue_mag"])) for s in sound]) < 0.02
    )

    listed = read_suspects(tmp_path / "s.toml").stars
    assert [star.ra_deg for star in listed] == [float(s["ra_deg"]) for s in stars if s["suspect"]]
    eye = cameras_of(config(avoid_stars=str(tmp_path / "s.toml")))["main"]
    changed = (eye.chart.stars != cameras_of(config())["main"].chart.stars).any(axis=1)
    assert changed.sum() == len(listed)
    live = feed(config(avoid_stars=str(tmp_path / "s.toml")), messages_in(log), simulation)
    assert live.sigmas_off.max() < 5


def test_suspects_of_version_1_still_open():
    assert read_suspects(ROOT / "tests/formats/suspects-1.toml").stars[0].reason == "variable"


LIGHTS = {"focal_length_mm": 2000.0, "lights_mm": [[60, 45], [-70, 50], [10, -80]]}


@pytest.mark.parametrize(("output", "duration_s"), [("stars", 30.0), ("frames", 4.0)])
def test_fiducial_lights_give_the_instruments_drift(output, duration_s, tmp_path):
    drift = {"dy_mm": 0.3, "dz_mm": -0.2, "dtheta_deg": 0.1}
    camera = {"output": output, "fiducials": LIGHTS | drift | {"period_s": 60.0}, "rate_hz": 5.0}
    flight = scenario("float", duration_s=duration_s, cameras={"main": camera})
    settings = config(
        instruments={"ccd": {"fiducials": LIGHTS | {"camera": "main", "smooth_s": 1.0}}}
    )
    run = hindsight(tmp_path, flight, settings)
    inside = (run.t_s > 0.5) & (run.t_s < duration_s - 0.6)
    for name, amplitude in drift.items():
        errors = (run[name] - amplitude * np.sin(2 * np.pi * run.t_s / 60))[inside]
        sigmas = run[name.replace("_", "_sigma_")][inside]
        assert (
            abs(errors).max() < 0.1 * abs(amplitude)
            and np.sqrt(np.mean((errors / sigmas) ** 2)) < 2
        )
    assert run.sigmas_off.max() < 5
