"""`rtattitude diagnose`, on rigs whose defects are known."""

import contextlib
import io
import json

import numpy as np
import pytest
from scipy.signal import welch

from rtattitude.cli.commands import build_app
from rtattitude.ground.diagnose.spectrum import Spectrum
from tests.conftest import lacking
from tests.support.browser import CHROMIUM, browser_page
from tests.support.flights import STAR_LISTS, config, fly, message, scenario
from tests.support.hindsight import logged, write_log
from tests.support.live import refusal, rtattitude
from tests.support.rigs import rig


def diagnosed(*arguments):
    with contextlib.redirect_stdout(printed := io.StringIO()):
        build_app()(["diagnose", "--json", *map(str, arguments)], standalone_mode=False)
    return json.loads(printed.getvalue(), parse_constant=pytest.fail)


def of_rig(folder, defect, *changes, duration_s=60.0, **more):
    return diagnosed(logged(folder, *rig(defect, *changes, duration_s=duration_s, **more))[0])


@pytest.mark.parametrize(
    ("name", "defect", "size", "truth"),
    [
        ("clean", None, None, None),
        ("jitter", "stamp_jitter", "jitter_s", 0.005),
        ("drift", "clock_drift", "drift_ppm", 30.0),
        ("narrow-seeing", "seeing", "seeing_arcsec", 3.0),
        ("lens", "lens", "k1", -0.02),
    ],
)
def test_it_finds_the_one_defect_of_another_generators_flight(name, defect, size, truth, data):
    log = data / f"rig/{name}.mcap"
    found = diagnosed(log, "--config", log.with_suffix(".toml"), "--duration", 150)
    assert list(found["defects"]) == [defect] * bool(defect) and found["limit"] == defect
    if defect:
        assert found["defects"][defect]["cameras.main"][size] == pytest.approx(truth, rel=0.25)
    if name == "jitter":
        assert "of the variance: trigger the camera from PPS" in found["advice"]


@pytest.mark.monte_carlo
def test_the_budget_is_what_mending_the_defect_gains(tmp_path):
    found = of_rig(tmp_path, "seeing", duration_s=150.0)
    flawed, mended = (
        (fly(*rig(defect, duration_s=150.0)).rms_arcsec(30)[1:] ** 2).mean()
        for defect in ("seeing", "clean")
    )
    assert found["across_arcsec"] == pytest.approx(flawed**0.5, rel=0.15)
    assert found["budget"][0]["share"] == pytest.approx(1 - mended / flawed, abs=0.1)


@pytest.mark.monte_carlo
def test_a_gyro_that_shakes_is_noisy_and_askew_and_is_stamped_in_bunches(tmp_path):
    gyro = {"arw_deg_rth": 0.05, "scale_ppm": 8000.0, "bunch_s": 0.016, "bias_deg_h": 50.0}
    defects = of_rig(tmp_path, "shake", {"gyros": {"imu": gyro}})["defects"]
    assert {"vibration", "gyro_noise", "gyro_scale", "bunched_stamps", "gyro_bias"} <= set(defects)
    assert defects["gyro_noise"]["gyros.imu"]["arw_deg_rth"] == pytest.approx(0.05, rel=0.15)
    lines = sorted(
        defects["vibration"]["gyros.imu"]["lines"], key=lambda each: each["frequency_hz"]
    )
    assert [each["frequency_hz"] for each in lines] == pytest.approx([7.3, 23.0], abs=0.02)
    assert np.array([each["amplitude_arcsec"] for each in lines]) == pytest.approx(10, rel=0.03)


def test_a_late_camera_in_cloud_and_a_tracker_that_boasts(tmp_path):
    late, tracker = {"cameras": {"main": {"time_offset_s": 0.02}}}, {"st": {"stated_share": 0.2}}
    cloud = {"kind": "blind", "sensor": "main", "start_s": 30.0, "duration_s": 10.0}
    flight = rig("clean", late, duration_s=60.0, trackers=tracker, faults=[cloud])[0]
    defects = diagnosed(logged(tmp_path, flight, config(trackers={"st": {}}))[0])["defects"]
    assert defects["time_offset"]["cameras.main"]["offset_s"] == pytest.approx(0.02, abs=1e-3)
    assert defects["rejected_fixes"]["cameras.main"]["lost"] == pytest.approx(1 / 6, abs=0.02)
    assert defects["unstated_noise"]["trackers.st"]["unstated_noise"] == pytest.approx(
        4.9, rel=0.25
    )


def test_what_cannot_be_judged_is_said(tmp_path):
    found = diagnosed(logged(tmp_path, scenario("stars-only", STAR_LISTS, duration_s=8.0))[0])
    assert not found["defects"] and found["advice"] is None and "no gyro" in found["cautions"][0]
    stare = {"flight": {"legs": [{"kind": "hold", "duration_s": 99.0}], "pendulum": []}}
    cautions = " ".join(of_rig(tmp_path, "jitter", stare, duration_s=6.0)["cautions"])
    assert all(words in cautions for words in ("is short", "rate changes", "no spectrum"))


def test_the_page_has_every_part_and_keeps_names_as_text(tmp_path):
    if CHROMIUM is None:
        lacking("Chromium is not installed")
    name = "<i>$x^$"
    flight, settings = rig("all", duration_s=45.0)
    flight, settings = (
        each.model_copy(update={"cameras": {name: each.cameras["main"]}})
        for each in (flight, settings)
    )
    done = rtattitude("diagnose", logged(tmp_path, flight, settings)[0], cwd=tmp_path)
    assert done.returncode == 0 and f"best change      cameras.{name}: stamp jitter" in done.stdout
    with browser_page() as page:
        page.set_content((tmp_path / "flight-diagnosis.html").read_text())
        titles = page.locator("h2").all_inner_texts()
        assert titles[:3] == [
            "Error budget",
            *(f"cameras.{name}: {each}" for each in ("innovations", "clock and noise")),
        ]
        assert page.locator("i").count() == 0 and "Line, Hz" in page.inner_text("body")
        widths = page.locator("img").evaluate_all("all => all.map(each => each.naturalWidth)")
        assert len(widths) == 6 and min(widths) > 500


def test_bad_input_is_named(tmp_path):
    log = write_log(tmp_path / "a.mcap", config(), [(0.0, message("gyro/imu", t_ns="soon"))])
    assert "should end in .html" in refusal("diagnose", log, "-o", log)
    assert "--duration must be" in refusal("diagnose", log, "--duration", "nan")
    done = rtattitude("diagnose", log, cwd=tmp_path)
    assert done.returncode == 1 and "1 packets on 'gyro/imu' were malformed" in done.stderr
    assert "Traceback" not in done.stderr and not list(tmp_path.glob("*.html"))


def test_the_spectrum_is_scipys_however_the_samples_come():
    rng, spectrum = np.random.default_rng(0), Spectrum(4.0)
    values, t_ns = rng.normal(size=(4000, 2)).cumsum(axis=0), np.arange(4000) * 10_000_000
    for rows in np.array_split(np.arange(4000), 611):
        spectrum.add(t_ns[rows], values[rows])
    hz, density = welch(values, 100.0, nperseg=400, detrend="linear", axis=0)
    assert spectrum.frequencies_hz == pytest.approx(hz) and not spectrum.lines(0.5)
    assert spectrum.density[1:-1] == pytest.approx(density[1:-1])
