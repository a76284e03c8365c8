"""What the filter knows must fade as its models say, and no faster."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtattitude.config.settings import Config
from rtattitude.mekf.layout import Layout
from rtattitude.mekf.state import State
from rtattitude.navigation.gyro_buffer import GyroBuffer
from rtattitude.sensors.fix import Fix
from rtattitude.sensors.gyro.model import Gyro
from tests.support.flights import (
    ARCSEC,
    STAR_LISTS,
    config,
    edited,
    feed,
    fly,
    message,
    scenario,
)
from tests.support.hindsight import rebuild, write_log

START_NS = 1_800_000_000 * 10**9
SLOW_SPIN = {
    "flight": {"legs": [{"kind": "spin", "rate_deg_s": 0.1, "duration_s": 99.0}], "pendulum": []}
}


def emptied(start_s, end_s):
    def tamper(timed):
        for t_s, each in timed:
            is_hit = each.topic.startswith("stars") and start_s < t_s < end_s
            yield t_s, edited(each, x_px=[], y_px=[], flux=[], sigma_px=[]) if is_hit else each

    return tamper


def dropped(kind, start_s, end_s):
    return lambda timed: (
        (t_s, m) for t_s, m in timed if not (m.topic.startswith(kind) and start_s < t_s < end_s)
    )


def state_of(flown):
    return flown.actors[0]._navigator.state


def test_a_clock_that_steps_ahead_keeps_what_was_learned():
    step = {"kind": "clock_step", "start_s": 25.0, "by_s": 18.0}
    flown = fly(scenario("rough", STAR_LISTS, duration_s=28.5, faults=[step]))
    is_after = np.array([each["t_ns"] for each in flown.calibrations]) > (
        flown.simulation.scenario.start_ns + 30 * 10**9
    )
    before, after = (flown.calibrations[k] for k in (is_after.argmax() - 1, is_after.argmax()))
    sigma_s = before["cameras"]["main"]["time_offset_sigma_s"]
    assert flown.attitudes[-1]["resets"] == 1 and sigma_s < 3e-4
    assert after["cameras"]["main"]["time_offset_sigma_s"] < 1.1 * sigma_s
    sigmas = [np.array(each["gyros"]["imu"]["matrix_sigma"]) for each in (before, after)]
    assert (sigmas[1] < 1.1 * sigmas[0]).all()
    assert flown.rms_arcsec(25.2)[1:].max() < 2 and flown.sigmas_off.max() < 6
    saved = flown.actors[0].checkpoint
    assert (np.diag(saved.gyros["imu"].matrix.covariance) ** 0.5 < 1.1 * sigmas[0]).all()
    camera = saved.cameras["main"]
    assert np.diag(camera.states.covariance)[camera.names.index("time_offset")] < 3e-4**2


def test_with_no_gyro_unusable_fixes_do_not_slow_the_growth_of_the_covariance():
    flight = scenario("stars-only", STAR_LISTS, SLOW_SPIN, duration_s=6.0)
    state = state_of(fly(flight, tamper=emptied(2.0, 99.0)))
    # Four seconds at the default 1°/s², about each of three axes.
    assert np.degrees(state.attitude_sigma_rad) / 3**0.5 == pytest.approx(4**2 / 2, rel=0.1)


def test_with_no_gyro_the_rate_does_not_overshoot_after_unusable_fixes():
    def tracker(t_s, angle_deg):
        q = Rotation.from_rotvec([0, 0, angle_deg], degrees=True).as_quat().tolist()
        fields = {"t_ns": START_NS + round(t_s * 1e9), "q": q, "sigma_rad": [1e-5] * 3}
        return message("tracker/st", **fields)

    # At rest, with noise; then frozen for a second, while the body starts to turn at 0.1°/s.
    noise = np.random.default_rng(0).normal(0, 5e-4, 40)
    sent = [tracker(k / 10, noise[k]) for k in range(40)]
    sent += [tracker(k / 10, noise[-1]) for k in range(40, 49)]
    flown = feed(Config(trackers={"st": {}}), [*sent, tracker(4.9, 0.1)])
    assert flown.counts("tracker/st")["frozen"] == 9
    assert np.degrees(flown.attitudes[-1]["rate_rad_s"][2]) == pytest.approx(0.1, abs=0.01)


def test_the_repeating_errors_of_two_cameras_add_and_never_cancel():
    """A camera that is turned half round sees the other's errors with their signs reversed."""
    upright = Rotation.from_quat([-0.5, 0.5, -0.5, 0.5])
    variances = []
    for roll_deg in (0.0, 180.0):
        mount = (upright * Rotation.from_rotvec([0, 0, roll_deg], degrees=True)).as_quat().tolist()
        truth = scenario("float", STAR_LISTS).cameras["main"].model_dump() | {"mount": mount}
        given = {"width_px": 1024, "height_px": 768, "fov_deg": 11.4, "mount": mount}
        flight = scenario("float", STAR_LISTS, cameras={"twin": truth}, duration_s=3.0)
        state = state_of(fly(flight, config(cameras={"twin": given | {"freeze": ["mount"]}})))
        variances.append((state.covariance[:3, len(state.mean) :] ** 2).sum(axis=1))
    # Each flight has learned those errors' size from 30 frames. Cancelling would leave a fiftieth.
    assert (abs(np.log2(variances[1] / variances[0])) < 1).all()


def test_the_smoother_allows_for_the_angle_turned_as_the_live_filter_does(tmp_path):
    gyro = {"arw_deg_rth": 0.01, "bias_deg_h": 0.1, "scale_error_ppm": 300.0}
    settings = Config(
        gyros={"imu": gyro | {"freeze": ["scale", "alignment"]}},
        trackers={"st": {"freeze": ["time_offset"]}},
    )
    timed, rate = [], [0.0, 0.0, np.radians(9.0)]
    for k in range(201):
        t_ns = START_NS + k * 50_000_000
        timed.append((k / 20, message("gyro/imu", t_ns=[t_ns], rate_rad_s=[rate])))
    fix = message("tracker/st", t_ns=START_NS, q=[0, 0, 0, 1], sigma_rad=[ARCSEC] * 3)
    timed.insert(1, (0.0, fix))
    live = feed(settings, [each for _, each in timed]).attitudes[-1]["cov_rad2"][8] ** 0.5
    smoothed = rebuild(write_log(tmp_path / "a.mcap", settings, timed)).sigmas_arcsec[-1, 2]
    assert live == pytest.approx(300e-6 * np.pi / 2, rel=0.01)
    assert smoothed == pytest.approx(live / ARCSEC, rel=0.01)


def test_an_axis_that_does_not_turn_is_charged_with_no_nonlinearity():
    model = Gyro(np.eye(3), 0.0, 0.0, 0.0, 1e-3, 1e-12, 1e-12).noise_model()
    model.terms["calibration_walk"] = model.terms["scale_covariance"] = 0.0
    state, buffer = State.initial(0, Layout(), model), GyroBuffer(model, 1.0)
    buffer.extend(np.arange(101) * 10**7, np.tile([0.0, 0.0, -0.5], (101, 1)))
    buffer.advance(state, 10**9)
    assert state.covariance.diagonal()[:3] ** 0.5 == pytest.approx([0, 0, 0.5e-4], abs=1e-9)


def test_the_bias_goes_on_wandering_while_the_gyro_is_out():
    settings = config(gyros={"imu": {"bias_walk_deg_h_rth": 600.0}})
    variances = []
    for duration_s in (6.0, 10.0):
        flight = scenario("float", STAR_LISTS, duration_s=duration_s)
        state = state_of(fly(flight, settings, dropped("gyro", 3.0, 99.0)))
        variances.append(state.covariance.diagonal()[3:6])
    assert variances[1] - variances[0] == pytest.approx((10 * ARCSEC) ** 2 * 4, rel=0.02)


@pytest.mark.parametrize("spoiled_s", [0.0, 3.0], ids=["the first", "a later one"])
def test_a_fix_that_comes_to_nan_is_gated(spoiled_s, monkeypatch):
    observe = Fix.observe

    def spoiled(fix, *args, **named):
        if 0 <= (fix.t_ns - flight.start_ns) * 1e-9 - spoiled_s < 0.3:
            fix = replace(fix, reading=fix.reading.copy())
            fix.reading["sigma_rad"][0, 0] = np.nan
        return observe(fix, *args, **named)

    flight = scenario("tracker", duration_s=5.0)
    monkeypatch.setattr(Fix, "observe", spoiled)
    flown = fly(flight)
    assert flown.counts(f"tracker/{next(iter(flight.trackers))}")["gated"] >= 1
    assert not flown.column("resets").any() and flown.sigmas_off.max() < 6
