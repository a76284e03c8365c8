"""Faulty flights through `reconstruct`. None may leave it confidently wrong."""

import msgpack
import numpy as np
import pytest

from rtattitude.ground.reconstruct.inputs.gyro_edit import edit
from rtattitude.ground.reconstruct.inputs.places import PLACE, places_at
from rtattitude.ground.reconstruct.request import Method
from tests.navigation.test_fault_matrix import MATRIX, SPELL
from tests.sensors.test_gyro_conditioning import T_NS, TETRAD, noise
from tests.support.flights import STAR_LISTS, adding, config, edited, fly, message, scenario
from tests.support.hindsight import hindsight, logged, rebuild

LIGHT = {"cameras": {"main": {"rate_hz": 5.0}}}
NOT_STEPS = [name for name in MATRIX if not name.startswith(("clock step", "wrong attitude"))]
# The other ways to spoil a packet end as these do.
ALIKE = ("random_bytes", "wrong_type", "wrong_size", "newer_version", "the first of nav")


def rebuilt(folder, *faults, duration_s=8.0, settings=None, tamper=lambda timed: timed, **changes):
    flight = scenario(
        "float", STAR_LISTS, LIGHT, changes, duration_s=duration_s, faults=list(faults)
    )
    return hindsight(folder, flight, settings, tamper)


def assert_honest(run, typical_arcsec=0.6):
    assert (np.diff(run["t_ns"]) > 0).all() and 0 <= run.t_s[0] < 1.1 and 7.9 < run.t_s[-1] < 1e3
    assert run.sigmas_off.max() < 6
    assert np.median(abs(run.errors_arcsec[:, 1:])) < typical_arcsec


@pytest.mark.parametrize("name", [name for name in NOT_STEPS if not name.startswith(ALIKE)])
def test_it_comes_through(name, tmp_path):
    assert_honest(rebuilt(tmp_path, MATRIX[name][0]))


@pytest.mark.parametrize("kind", ["duplicated", "reordered"])
def test_packets_out_of_order_change_nothing(kind, tmp_path):
    clean, mixed = (rebuilt(tmp_path, *f) for f in ([], [{"kind": kind, "share": 0.3, **SPELL}]))
    assert (clean["t_ns"] == mixed["t_ns"]).all() and (clean["qx"] == mixed["qx"]).all()


@pytest.mark.parametrize("by_s", [-1.0, 1.0, -18.0, 86_400.0])
def test_a_step_of_the_clock_loses_no_sample(by_s, tmp_path):
    run = rebuilt(tmp_path, {"kind": "clock_step", "by_s": by_s, "start_s": 4.008})
    stepped = np.r_[False, abs(np.diff(run["t_ns"]) - by_s * 1e9) < 1e8].cumsum() > 0
    assert len(stepped) == 1600 and stepped.sum() == 799
    run.columns["t_ns"] = run["t_ns"] - stepped * round(by_s * 1e9)
    assert_honest(run)


def few_stars_until(end_s, count):
    """Too few to solve blind."""

    def tamper(timed):
        for arrival_s, each in timed:
            if each.topic.startswith("stars") and arrival_s < end_s:
                packet = msgpack.unpackb(each.payload)
                each = edited(
                    each, **{k: packet[k][:count] for k in ("x_px", "y_px", "flux", "sigma_px")}
                )
            yield arrival_s, each

    return tamper


def test_frames_before_the_first_fix_are_named_and_used(tmp_path):
    run = rebuilt(tmp_path, duration_s=24.0, tamper=few_stars_until(20.0, 2))
    assert run.summary["stars/main"] == "120 of 120 used, 100 of them only with hindsight"
    # The gyro alone would have strayed by 0.72″ × √10.
    assert run.rms_arcsec(0, 10)[1:].max() < 1.5 and run.sigmas_off.max() < 6


def test_where_nothing_solves_blind_it_starts_from_the_logged_attitude(tmp_path):
    flight, settings = (
        scenario("float", STAR_LISTS, LIGHT, duration_s=8.0),
        config(cameras={"main": {"fov_deg": 11.44, "fov_error_deg": 0.01}}),
    )
    live = fly(flight).attitudes
    sent = (
        (each["t_ns"] * 1e-9 - flight.start_ns * 1e-9, message("attitude", **each)) for each in live
    )
    run = hindsight(
        tmp_path, flight, settings, lambda timed: adding(*sent)(few_stars_until(9.0, 3)(timed))
    )
    assert run.summary["stars/main"].startswith("40 of 40 used")
    assert_honest(run, typical_arcsec=3.0)


def test_two_flights_a_year_apart(tmp_path):
    logs = []
    for year in (2026, 2027):
        (tmp_path / str(year)).mkdir()
        # It ends with a frame that no gyro sample follows, just before a whole minute.
        dead = {"kind": "dead", "sensor": "imu", "start_s": 2.5}
        flight = scenario(
            "float", STAR_LISTS, duration_s=3.0, start=f"{year}-09-12T04:59:56Z", faults=[dead]
        )
        logs.append(logged(tmp_path / str(year), flight))
    alone, both = rebuild(logs[1][0], simulation=logs[1][1]), rebuild(logs[1][0], logs[0][0])
    assert len(both["t_ns"]) == 2 * len(alone["t_ns"]) and alone.sigmas_off.max() < 5
    apart = (both.attitude[len(alone["t_ns"]) :].inv() * alone.attitude).magnitude()
    assert np.degrees(apart.max()) * 3600 < 1


def test_before_any_frame_the_gyro_is_followed_backward(tmp_path):
    blind = {"kind": "blind", "duration_s": 40.0}
    flight = scenario("mems", STAR_LISTS, LIGHT, duration_s=50.0, faults=[blind])
    run = hindsight(tmp_path, flight)
    assert len(run.t_s) == 50 * flight.gyros["imu"].rate_hz and run.sigmas_off.max() < 5
    assert run.has("EXTRAPOLATED")[run.t_s < 40].all() and run.has("COASTING")[run.t_s < 37].all()
    assert run.has("UNCERTAIN")[0] and not run.has("COASTING")[run.t_s > 39].any()
    # The bias, unknown until the stars came, would have made 2.8° of it.
    assert run.rms_arcsec(0, 1).max() < 500


def test_a_lost_packet_is_filled_and_flagged_but_gets_no_rows(tmp_path):
    run = rebuilt(tmp_path, {"kind": "lost", "sensor": "imu", "start_s": 3.0, "duration_s": 0.3})
    assert len(run.t_s) == 1540 and run.summary["gyro samples"] == "0 edited, 60 filled"
    assert run.has("GYRO_FILLED").sum() == 1
    assert_honest(run)


def test_glitches_too_small_for_the_live_test_are_edited_out(tmp_path):
    small = {"kind": "glitches", "axis": 1, "size_deg_s": 0.05, "every_s": 0.5, **SPELL}
    run = rebuilt(tmp_path, small)
    assert run.t_s[run.has("GYRO_EDITED")] == pytest.approx([3.0, 3.5, 4.0, 4.5])


@pytest.mark.parametrize(
    "motion",
    [
        0.1 * (T_NS > 1e9),
        0.1 * np.sin(T_NS * 2e-7) * np.exp(-abs(T_NS - 1e9) * 3e-8) * (T_NS > 1e9),
        0.5 * np.sin(T_NS * 1e-7),
        np.round(0.5 + np.sin(T_NS * 1e-9) + noise()[:, 0] * 2e3) * 0.01,
    ],
    ids=["a step", "a knock", "vibration", "a coarse reading"],
)
def test_editing_leaves_real_motion_alone(motion):
    rates = noise() * (len(np.unique(motion)) > 9 or motion.max() == 0.1) + motion[:, None]
    assert not edit(T_NS, rates.copy(), 5e-5).any()


@pytest.mark.parametrize(
    ("fault", "truth", "believed"),
    [
        ({"kind": "bias_step", "axis": 1, "by_deg_h": 30.0, "start_s": 4.0}, {}, {}),
        ({"kind": "bias_step", "axis": 2, "by_deg_h": 3000.0, "start_s": 4.0}, {}, {}),
        ({"kind": "bias_step", "axis": 2, "by_deg_h": 3000.0}, {}, {}),
        (None, {"arw_deg_rth": 0.12}, {}),
        (None, {"range_deg_s": 0.22}, {"range_deg_s": 0.22}),
        ({"kind": "stuck", "axis": 1, "start_s": 3.0}, {"axes": TETRAD}, {"axes": TETRAD}),
        (
            {"kind": "bias_step", "axis": 1, "by_deg_h": 3000.0, "start_s": 3.0},
            {"axes": TETRAD},
            {"axes": TETRAD},
        ),
        (
            {"kind": "lost", "sensor": "imu", "share": 0.2},
            {"output": "counts", "count_bits": 16},
            {"rad_per_count": np.radians(0.02 / 3600), "count_bits": 16},
        ),
    ],
    ids=[
        "small step",
        "large step",
        "wrong bias",
        "noisy",
        "clipped",
        "stuck",
        "discord",
        "counts",
    ],
)
def test_a_gyro_that_is_not_as_its_config_says(fault, truth, believed, tmp_path):
    settings = config(gyros={"imu": believed})
    run = rebuilt(tmp_path, *[fault] * bool(fault), settings=settings, gyros={"imu": truth})
    assert_honest(run, typical_arcsec=2.0)


@pytest.mark.parametrize("method", [Method.GYRO_FIT, Method.PHOTOGRAPHIC])
def test_the_windowed_methods_keep_the_doubt_of_a_jump(method, tmp_path):
    step = {"kind": "bias_step", "axis": 2, "by_deg_h": 3000.0, "start_s": 4.0}
    run = hindsight(
        tmp_path, scenario("float", STAR_LISTS, LIGHT, duration_s=8.0, faults=[step]), method=method
    )
    assert run.has("JUMP").any() and run.sigmas_off.max() < 6


@pytest.mark.parametrize("rate_hz", [1.0, 2.0])
def test_a_gyro_too_slow_for_the_gondolas_swings(rate_hz, tmp_path):
    slow = {
        "gyros": {"imu": {"rate_hz": rate_hz, "samples_per_packet": 1}},
        "cameras": {"main": {"rate_hz": 0.37}},
    }
    run = hindsight(tmp_path, scenario("float", STAR_LISTS, slow, duration_s=150.0))
    assert run.sigmas_off.max() < 5 and 0.05 < run.nees.mean() < 4


def test_a_spare_gyro_takes_over_with_no_hole(tmp_path):
    settings = config(gyros={"spare": {"arw_deg_rth": 0.012, "bias_deg_h": 2.0}})
    dead = {"kind": "dead", "sensor": "imu", "start_s": 3.0}
    run = rebuilt(tmp_path, dead, settings=settings, gyros={"spare": {}})
    assert len(run.t_s) == 1600
    assert_honest(run)


def test_where_the_gyro_is_silent_there_is_a_row_for_each_frame(tmp_path):
    run = rebuilt(tmp_path, {"kind": "dead", "sensor": "imu", "start_s": 2.0, "duration_s": 4.0})
    assert run.has("NO_GYRO").sum() == 20 == ((run.t_s > 2) & (run.t_s < 5.98)).sum()
    assert_honest(run)


def test_with_no_gyro_at_all(tmp_path):
    flight = scenario(
        "stars-only", STAR_LISTS, duration_s=200.0, cameras={"main": {"rate_hz": 0.2}}
    )
    run = hindsight(tmp_path, flight)
    assert run.summary["rows"].startswith("40, over 195.0 s")
    assert run.has("NO_GYRO").all() and "az_deg" not in run.columns
    assert run.sigmas_off.max() < 6


@pytest.mark.parametrize("duration_s", [6.0, 70.0])
def test_a_tracker_that_lies_and_then_recants_is_left_out(duration_s, tmp_path):
    lie = {"kind": "lie", "by_deg": 0.2, "start_s": 8.0, "duration_s": duration_s}
    flight = scenario(
        "tracker", duration_s=duration_s + 18, faults=[lie], gyros={"imu": {"rate_hz": 40.0}}
    )
    run = hindsight(tmp_path, flight)
    assert run.sigmas_off.max() < 5 and run.rms_arcsec().max() < 20


def test_one_that_never_recants_is_disputed(tmp_path):
    lie = {"kind": "lie", "by_deg": 0.2, "start_s": 8.0}
    run = hindsight(tmp_path, scenario("tracker", duration_s=16.0, faults=[lie]))
    assert run.has("DISPUTED")[run.t_s > 8].all() and run.sigmas_off.max() < 6


def test_a_sensor_that_the_operator_switched_off_stays_unused(tmp_path):
    orders = [
        (t_s, message("command", do=do, sensor="main"))
        for t_s, do in ((2, "disable"), (6, "enable"))
    ]
    run = rebuilt(tmp_path, tamper=adding(*orders))
    assert run.summary["stars/main"].startswith("20 of 20 used")


def test_a_gap_in_gps_is_crossed_by_a_curve_and_flagged():
    t_s = np.r_[0:3000:10, 6600:9000:10]
    fixes, rng = np.zeros(len(t_s), PLACE), np.random.default_rng(0)

    def circling_the_pole(t_s):
        return np.column_stack(
            [0 * t_s + 85.0, (170 + t_s / 200 + 180) % 360 - 180, 37e3 + 300 * np.sin(t_s / 3000)]
        )

    fixes["t_ns"] = t_s * 10**9
    fixes["site"][:, :3] = circling_the_pole(t_s) + [3e-5, 3e-4, 3.0] * rng.standard_normal(
        (len(t_s), 3)
    )
    wanted_s = np.arange(5, 8900, 50)
    sites, is_filled = places_at(fixes, wanted_s * 10**9)
    assert (is_filled == ((wanted_s > 2990) & (wanted_s < 6600))).all()
    # A straight line would cut the circle by 6.8 km, and the height by 50 m.
    misses = (sites[:, :3] - circling_the_pole(wanted_s)) * [111e3, 9.7e3, 1]
    assert (abs(misses).max(axis=0) < [500, 500, 15]).all()


def test_frames_are_searched_for_stars_and_a_rolling_shutter_is_undone(tmp_path):
    shutter = {"cameras": {"main": {"line_time_s": 4e-5}}}
    flight = scenario("float", LIGHT, shutter, duration_s=2.0)
    run = hindsight(tmp_path, flight, config(**shutter))
    assert run.summary["stars/main"].startswith("10 of 10 used")
    assert run.sigmas_off.max() < 5 and run.rms_arcsec()[1:].max() < 0.6


def test_three_narrow_cameras_are_solved_together(tmp_path):
    lists = {"cameras": {name: {"output": "stars"} for name in scenario("three-narrow").cameras}}
    run = hindsight(tmp_path, scenario("three-narrow", lists, duration_s=4.0))
    assert run.sigmas_off.max() < 5 and run.rms_arcsec()[1:].max() < 1.5
