"""Each of these fails if the one rule that it is named for is taken out."""

import msgpack
import numpy as np
import pytest
from rtattitude.sim.simulation import Simulation
from scipy.spatial.transform import Rotation

from rtattitude.config.settings import Config
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import Layout
from rtattitude.mekf.state import State
from rtattitude.navigation.gyro_buffer import GyroBuffer
from rtattitude.sensors.gyro.model import Gyro
from tests.support.flights import (
    ARCSEC,
    STAR_LISTS,
    adding,
    config,
    edited,
    feed,
    fly,
    message,
    scenario,
)
from tests.support.hindsight import hindsight

START_NS = 1_800_000_000 * 10**9
FIBRE = {"arw_deg_rth": 0.01, "bias_deg_h": 1.0}
WITH_GYRO = Config(gyros={"imu": FIBRE}, trackers={"st": {"freeze": ["time_offset"]}})


def gyro(k, deg_s=0.0, late_s=0.0):
    """Sample k of 100 a second."""
    t_ns = START_NS + k * 10**7 + round(late_s * 1e9)
    return message("gyro/imu", seq=k, t_ns=[t_ns], rate_rad_s=[[0.0, 0.0, np.radians(deg_s)]])


def tracker(t_s, angle_deg=0.0, name="st"):
    q = Rotation.from_rotvec([0, 0, angle_deg], degrees=True).as_quat().tolist()
    t_ns = START_NS + round(t_s * 1e9)
    return message(f"tracker/{name}", t_ns=t_ns, q=q, sigma_rad=[ARCSEC] * 3)


def sigma_deg(attitude):
    return np.degrees(attitude["cov_rad2"][8] ** 0.5)


def test_a_clock_that_steps_ahead_may_have_been_a_pause():
    sent = [gyro(0, 2.0), tracker(0.0), *(gyro(k, 2.0, 1.0 * (k > 50)) for k in range(1, 60))]
    last = feed(WITH_GYRO, sent).attitudes[-1]
    assert last["resets"] == 1 and sigma_deg(last) == pytest.approx(2.0 + 1.0 / 2, rel=0.05)


def test_a_step_in_rate_is_covered_while_it_might_be_a_glitch():
    sent = [gyro(0), tracker(0.0), *(gyro(k, 20.0 * (k > 50)) for k in range(1, 53))]
    last = feed(WITH_GYRO, sent).attitudes[-1]
    off_deg = 2 * 0.2 - np.degrees(Rotation.from_quat(last["q"]).as_rotvec()[2])
    assert 0.3 < off_deg < 2 * sigma_deg(last)


def test_a_fix_after_the_attitude_was_lost_is_a_counted_reset():
    settings = Config(gyros={"imu": {"bias_deg_h": 36_000.0}}, trackers={"st": {}})
    sent = [gyro(0), tracker(0.0), *map(gyro, range(1, 200)), tracker(1.99, 15.0), gyro(200)]
    assert feed(settings, sent).told("reset") == [
        "reset 1: a fix has come after the attitude was lost"
    ]


def test_with_no_gyro_a_sudden_slew_is_followed_with_no_reset():
    angles = [1e-5 * k**2 + 0.3 * max(k - 20, 0) for k in range(30)]
    flown = feed(Config(trackers={"st": {}}), [tracker(k / 10, a) for k, a in enumerate(angles)])
    assert len(flown.attitudes) == 30 and flown.attitudes[-1]["resets"] == 0
    assert np.degrees(flown.attitudes[-1]["rate_rad_s"][2]) == pytest.approx(3.0, rel=0.01)


def test_with_no_gyro_a_lesser_sensor_that_is_back_first_needs_no_reset():
    sent = [tracker(k / 10, 1e-5 * k) for k in range(10)]
    sent += [tracker(8 + k / 10, 1e-5 * k, "spare") for k in range(30)]
    last = feed(Config(trackers={"st": {}, "spare": {}}), sent).attitudes[-1]
    assert last["t_ns"] == START_NS + 10_900_000_000 and last["resets"] == 0


def test_a_gyro_that_is_back_far_behind_the_fixes_takes_the_clock():
    sent = [*map(gyro, range(10)), *(tracker(k / 10, 1e-5 * k) for k in range(100)), gyro(10)]
    assert "the fixes had run far ahead" in feed(WITH_GYRO, sent).told("reset")[0]


def test_fixes_that_are_far_ahead_of_the_gyro_do_not_pile_up():
    sent = (each for k in range(2_100) for each in (gyro(k), tracker(600 + k / 100, 1e-6 * k)))
    refused = feed(WITH_GYRO, sent).counts("tracker/st")["too_early"]
    assert refused == 2_100 - tuning.MOST_WAITING_FIXES


def test_a_state_that_was_extrapolated_past_a_change_of_gyro_takes_the_new_one():
    old, new = (Gyro(np.eye(3), walk, 0.0, 0.0, 0.0).noise_model() for walk in (1e-6, 1e-3))
    buffer, state = GyroBuffer(old, 0.0), State.initial(10**8, Layout(), old)
    buffer.extend(np.arange(1, 11) * 10**8, np.zeros((10, 3)))
    assert not buffer.advance(state, 15 * 10**8)
    buffer.switch(new)
    buffer.extend(np.arange(11, 26) * 10**8, np.zeros((15, 3)))
    assert buffer.advance(state, 25 * 10**8)
    assert state.attitude_sigma_rad == pytest.approx(3**0.5 * 1e-3, rel=0.01)


def test_a_lens_that_is_refocused_is_learned_again_in_flight_and_after(tmp_path):
    def refocus(timed):
        for t_s, each in timed:
            if each.topic == "stars/main" and t_s > 3:
                stars, centre = msgpack.unpackb(each.payload), {"x_px": 511.5, "y_px": 383.5}
                scaled = {k: [c + 0.995 * (px - c) for px in stars[k]] for k, c in centre.items()}
                each = edited(each, **scaled)
            yield t_s, each

    flight = scenario("float", STAR_LISTS, duration_s=6.0)
    flown, run = fly(flight, tamper=refocus), hindsight(tmp_path, flight, tamper=refocus)
    assert flown.attitudes[-1]["resets"] == 1 and flown.counts("stars/main")["fused"] > 55
    assert run.sigmas_off.max() < 5 and run.has("JUMP").mean() < 0.1


def test_a_gentle_but_sustained_acceleration_shows_the_time_offset():
    """From one fix to the next the rate changes by only 3.5 of its sigmas."""
    rates = 0.03 * abs(np.arange(2_000) % 1_000 - 500) / 100
    sent = [gyro(0, rates[0])]
    for k, angle in enumerate(rates[1:].cumsum() / 100, 1):
        sent += [gyro(k, rates[k]), *[tracker(k / 100 + 0.02, angle)] * (k % 10 == 0)]
    settings = Config(gyros={"imu": FIBRE}, trackers={"st": {"time_offset_error_s": 0.03}})
    found = feed(settings, sent).calibrations[-1]["trackers"]["st"]
    assert abs(found["time_offset_s"] - 0.02) < 2 * found["time_offset_sigma_s"] < 0.01


def only_the_brightest(timed, start_s, shift_px=lambda t_s: 0.0):
    """From then on. With a shift of None, a list is empty."""
    for t_s, each in timed:
        if each.topic == "stars/main" and t_s > start_s:
            stars, shift = msgpack.unpackb(each.payload), shift_px(t_s)
            kept = [] if shift is None else [np.argmax(stars["flux"])]
            lists = {key: [stars[key][k] for k in kept] for key in ("y_px", "flux", "sigma_px")}
            x_px = [(stars["x_px"][k] + shift) % 1000 if shift else stars["x_px"][k] for k in kept]
            each = edited(each, x_px=x_px, **lists)
        yield t_s, each


def test_each_frame_of_specks_raises_the_odds_that_a_lone_star_needs():
    def fused(shift_px):
        def tamper(timed):
            return only_the_brightest(timed, 2.0, lambda t_s: shift_px if t_s < 9.9 else 0.0)

        flown = fly(scenario("float", STAR_LISTS, duration_s=10.0), tamper=tamper)
        return flown.counts("stars/main")["fused"]

    assert fused(None) == fused(333.0) + 1


def test_a_lone_star_does_not_confirm_an_attitude_that_was_given():
    flight = scenario("float", STAR_LISTS, duration_s=1.0)
    q = Simulation(flight).flight.icrs_from_body(np.array([0.1])).as_quat()[0].tolist()
    fields = {"q": q, "sigma_deg": 0.003, "t_ns": flight.start_ns + 10**8}
    given = adding((0.0, message("command", do="set_attitude", **fields)))
    known = config(cameras={"main": {"fov_deg": 11.4401, "freeze": ["fov", "k1", "time_offset"]}})
    flown = fly(flight, known, lambda timed: given(only_the_brightest(timed, 0.0)))
    assert set(flown.column("mode")) == {"coasting"}


def test_a_reset_lets_a_gyro_scale_that_has_changed_be_learned_again():
    def tamper(timed):
        for t_s, each in timed:
            if each.topic == "gyro/imu" and t_s > 20:
                rates = np.array(msgpack.unpackb(each.payload)["rate_rad_s"])
                each = edited(each, rate_rad_s=(rates * 1.02).tolist())
            yield t_s, each

    flown = fly(scenario("rough", STAR_LISTS, duration_s=50.0), tamper=tamper)
    before, after = (flown.calibrations[k]["gyros"]["imu"]["scale_ppm"][2] for k in (8, -1))
    assert after - before == pytest.approx(20_000, rel=0.3)


@pytest.mark.parametrize("axis", [1, 2])
def test_a_suspected_bias_step_shows_in_the_covariance_before_it_is_sure(axis):
    step = {"kind": "bias_step", "start_s": 15.0, "by_deg_h": 10.0, "axis": axis}
    flown = fly(scenario("tracker", seed=axis, duration_s=20.0, faults=[step]))
    assert flown.longest_wrong_s() < 0.3
