"""Every fault that the simulator has, through the actors with no bus. See also test_live_faults.

After each there is no crash, the service is tracking again within three usable frames, and it has
never said `tracking` while over 6 sigma wrong for more than a second.
"""

from typing import get_args

import numpy as np
import pytest
from rtattitude.sim.faults import Fault

from tests.support.flights import STAR_LISTS, config, fly, scenario

SPELL = {"start_s": 3.0, "duration_s": 2.0}
SLEW = {"legs": [{"kind": "slew", "az_deg": 200, "el_deg": 60, "rate_deg_s": 2.0}], "az_deg": 100}
SPOILED = ("truncated", "random_bytes", "nan", "wrong_type", "wrong_size", "newer_version")
YEARS_S = 1e8

# By name: the fault, the count that must show it, and the resets that it may cause.
MATRIX = {
    "duplicated": ({"kind": "duplicated", **SPELL}, "gyro/imu repeated", {0}),
    "reordered": ({"kind": "reordered", "share": 0.3, **SPELL}, "gyro/imu gaps", {0}),
    "some lost": ({"kind": "lost", "share": 0.4, **SPELL}, "gyro/imu missed", {0}),
    "all lost": (
        {"kind": "broker_down", "start_s": 2.0, "duration_s": 3.0},
        "gyro/imu gaps",
        {0, 1},
    ),
    **{
        kind: ({"kind": kind, "share": 0.5, **SPELL}, "stars/main malformed", {0})
        for kind in SPOILED
    },
    "unknown sensor": (
        {"kind": "unknown_sensor", "share": 0.5, **SPELL},
        "gyro/imu-unknown malformed",
        {0},
    ),
    "years ahead": ({"kind": "bad_stamp", "by_s": YEARS_S, **SPELL}, "gyro/imu too_early", {0}),
    **{
        f"the first of {sensor} years ahead": (
            {"kind": "bad_stamp", "sensor": sensor, "by_s": YEARS_S, "duration_s": 1.0},
            "stars/main fused",
            {0},
        )
        for sensor in ("imu", "main", "nav")
    },
    "a second behind": ({"kind": "bad_stamp", "by_s": -1.0, **SPELL}, "gyro/imu too_late", {0}),
    **{
        f"clock step of {by_s:g} s": (
            {"kind": "clock_step", "by_s": by_s, "start_s": 4.008},  # in the middle of a packet
            "gyro/imu time_jumps",
            {1},
        )
        for by_s in (-1.0, 1.0, -18.0, 18.0, -86_400.0, 86_400.0)
    },
    "gyro reboots": (
        {"kind": "reboot", "sensor": "imu", "start_s": 3.0, "duration_s": 1.0},
        "gyro/imu reboots",
        {0},
    ),
    "gyro pauses": (
        {"kind": "dead", "sensor": "imu", "start_s": 3.0, "duration_s": 1.5},
        "gyro/imu time_jumps",
        {0},
    ),
    "camera reboots": ({"kind": "reboot", "sensor": "main", **SPELL}, "stars/main fused", {0}),
    "GPS jumps to the ground": (
        {"kind": "gps_jump", "up_m": -37e3, "east_m": 5e5, "start_s": 4.0, "duration_s": 2.0},
        "gps/nav jumped",
        {0},
    ),
    "blind": ({"kind": "blind", **SPELL}, "stars/main unidentified", {0}),
    "frozen": ({"kind": "frozen", "start_s": 2.0, "duration_s": 3.0}, "stars/main frozen", {0}),
    "frozen from the first": ({"kind": "frozen", "duration_s": 3.0}, "stars/main frozen", {0, 1}),
    "flood": ({"kind": "flood", "start_s": 3.0, "duration_s": 1.0}, "stars/main fused", {0}),
    "glitches": (
        {"kind": "glitches", "axis": 1, "every_s": 0.215, **SPELL},
        "gyro/imu glitches",
        {0},
    ),
    "stuck": ({"kind": "stuck", "axis": 2, **SPELL}, "stars/main fused", {0}),
    "stuck at zero": (
        {"kind": "stuck", "axis": 2, "at_deg_s": 0, **SPELL},
        "stars/main fused",
        {0},
    ),
    "wrong attitude": ({"kind": "wrong_attitude", "duration_s": 0.1}, "stars/main reset", {1, 2}),
    "wrong attitude later": (
        {"kind": "wrong_attitude", "start_s": 3.0, "duration_s": 0.1},
        "stars/main reset",
        {2},
    ),
}


def flown_with(*faults, duration_s=8.0, settings=None, **changes):
    flight = scenario("float", STAR_LISTS, changes, duration_s=duration_s, faults=list(faults))
    return fly(flight, settings)


def assert_survived(flown, over_s, frame_s=0.1):
    assert not any(actor.health().restarts for actor in flown.actors)
    assert flown.longest_wrong_s() <= 1.0
    after = np.array(flown.arrivals_s) > over_s + 3 * frame_s + 0.1  # and the last one's latency
    assert after.sum() > 20 and flown.column("mode")[after][0] == "tracking"
    assert (flown.column("mode")[after] == "tracking").mean() > 0.9
    assert flown.sigmas_off[after].max() < 6 and 0.6 < flown.nees[after].mean() < 12
    for resets in set(flown.column("resets")):
        assert (np.diff(flown.column("t_ns")[flown.column("resets") == resets]) > 0).all()


@pytest.mark.parametrize("name", MATRIX)
def test_the_service_comes_through(name):
    fault, shown_by, resets = MATRIX[name]
    flown = flown_with(fault)
    topic, count = shown_by.split()
    assert flown.counts(topic).get(count) and flown.attitudes[-1]["resets"] in resets
    assert len(flown.told("reset")) == flown.attitudes[-1]["resets"]
    assert_survived(flown, fault.get("start_s", 0.0) + fault.get("duration_s", 0.0))
    assert (flown.rms_arcsec(7)[1:] < 1.5).all()


def test_every_kind_of_fault_is_in_the_matrix_or_has_a_test_of_its_own():
    models = get_args(get_args(Fault)[0])
    kinds = {kind for model in models for kind in get_args(model.model_fields["kind"].annotation)}
    others = {"bias_step", "lie", "stalled_subscriber", "magnet", "glints"}
    assert kinds == {fault["kind"] for fault, *_ in MATRIX.values()} | others


def test_a_leap_second_keeps_the_attitude_even_with_no_stars_to_mend_it():
    leap = {"kind": "clock_step", "by_s": -1.0, "start_s": 5.008}
    flown = flown_with(leap, {"kind": "blind", "start_s": 3.0})
    assert flown.told("reset") == ["reset 1: the clock stepped by -1 s"]
    assert len(flown.attitudes) >= len(flown_with().attitudes)
    assert flown.sigmas_off.max() < 5 and (flown.rms_arcsec(6) < 8).all()


@pytest.mark.parametrize("by_s", [-1.0, -600.0, 86_400.0])
def test_with_no_gyro_a_clock_step_is_followed_too(by_s):
    step = {"kind": "clock_step", "by_s": by_s, "start_s": 4.0}
    flown = fly(scenario("stars-only", STAR_LISTS, duration_s=10.0, faults=[step]))
    assert flown.attitudes[-1]["resets"] == 1 and np.diff(flown.t_s).max() < 1.5
    assert flown.t_s[-1] > 9.5 and flown.sigmas_off.max() < 6


@pytest.mark.monte_carlo
def test_a_camera_that_is_blind_for_ten_minutes():
    slow = {"cameras": {"main": {"rate_hz": 1.0}}, "gyros": {"imu": {"rate_hz": 40.0}}}
    flown = flown_with(
        {"kind": "blind", "start_s": 10.0, "duration_s": 600.0}, duration_s=620.0, **slow
    )
    blind = (flown.t_s > 12) & (flown.t_s < 610)
    assert set(flown.column("mode")[blind]) == {"coasting"} and flown.sigmas_off.max() < 5
    assert [text.split(":")[0] for text in flown.told("mode")] == [
        "tracking",
        "coasting",
        "tracking",
    ]
    assert "found 0 stars" in flown.told("mode")[1]
    assert_survived(flown, 610.0, frame_s=1.0)


@pytest.mark.parametrize("kind", ["dead", "lost", "reboot"])
def test_a_gyro_that_is_dead_for_thirty_seconds_in_a_slew(kind):
    fault = {"kind": kind, "sensor": "imu", "start_s": 3.0, "duration_s": 30.0}
    flown = flown_with(fault, duration_s=36.0, flight=SLEW, cameras={"main": {"rate_hz": 4.0}})
    assert (flown.column("mode") == "stars_only").sum() >= 118 and flown.sigmas_off.max() < 6
    assert not flown.column("resets").any() and "the gyro is silent" in flown.told("mode")[1]
    assert_survived(flown, 33.0, frame_s=0.25)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("by_deg_h", [5.0, 15.0, 50.0, 300.0, 20_000.0])
def test_a_bias_step_is_learned(by_deg_h, seed):
    step = {"kind": "bias_step", "axis": 2, "by_deg_h": by_deg_h, "start_s": 5.0}
    flown = flown_with(step, duration_s=14.0, seed=seed)
    assert flown.longest_wrong_s() <= 1.0
    coasting = flown.t_s[flown.column("mode") != "tracking"]
    assert len(coasting) <= 20 and 0.8 < flown.nees[flown.t_s > 10].mean() < 12
    learned_deg_h = np.degrees(flown.attitudes[-1]["bias_rad_s"][2]) * 3600
    assert learned_deg_h == pytest.approx(by_deg_h, abs=6)


def test_a_frozen_stream_of_frames_is_seen_and_its_stars_are_not_taken_for_hot_pixels():
    frozen = {"kind": "frozen", "start_s": 1.0, "duration_s": 4.0}
    flown = fly(scenario("float", duration_s=6.5, faults=[frozen]))
    assert flown.counts("stars/main")["frozen"] >= 39 and "frozen" in flown.told("mode")[1]
    assert_survived(flown, 5.0)
    assert flown.status.cameras["main"].matched > 40


def test_gps_that_is_lost_for_hours_costs_the_attitude_nothing():
    slow = {"cameras": {"main": {"rate_hz": 0.02}}, "gyros": {"imu": {"rate_hz": 2.0}}}
    lost = {"kind": "dead", "sensor": "nav", "start_s": 60.0, "duration_s": 7_200.0}
    still = {"legs": [{"kind": "hold", "duration_s": 60.0}], "pendulum": []}
    flown = flown_with(lost, duration_s=7_200.0, flight=still, **slow)
    assert flown.status.indicators["gps_age_s"] > 7_000 and not flown.column("resets").any()
    assert flown.sigmas_off.max() < 6 and 1.5 < flown.nees.mean() < 6


def test_a_first_gps_fix_that_was_wrong_is_outvoted():
    flown = flown_with({"kind": "gps_jump", "north_m": 2e6, "duration_s": 1.0})
    assert flown.attitudes[-1]["el_deg"] == pytest.approx(flown_with().attitudes[-1]["el_deg"])


@pytest.mark.parametrize("steady", [True, False])
@pytest.mark.parametrize("has_camera", [True, False])
def test_a_tracker_that_lies(has_camera, steady):
    lie = {"kind": "lie", "by_deg": 5.0, "steady": steady, "start_s": 3.0, "duration_s": 4.0}
    if has_camera:
        flown = flown_with(
            lie, duration_s=10.0, trackers={"st": {}}, settings=config(trackers={"st": {}})
        )
        assert set(flown.column("mode")) == {"tracking"}
    else:
        flown = fly(scenario("tracker", duration_s=10.0, faults=[lie]))
    assert flown.attitudes[-1]["resets"] == (2 if steady and not has_camera else 0)
    assert flown.sigmas_off.max() < 6 and max(flown.attitudes[-1]["cov_rad2"]) ** 0.5 < 1e-3
    assert_survived(flown, 7.2, frame_s=0.25)


TWO_TRACKERS = {"trackers": {"st": {"rate_hz": 50.0}, "b": {"rate_hz": 200.0, "latency_s": 0.0}}}


def with_two_trackers(*faults, has_gyro=True):
    gyros = {"gyros": {"imu": {"samples_per_packet": 20} if has_gyro else None}}
    flight = scenario("tracker", TWO_TRACKERS, gyros, duration_s=14.0, faults=list(faults))
    return fly(flight, config("tracker", trackers={"b": {}}, gyros={} if has_gyro else None))


@pytest.mark.parametrize("sensor", ["st", pytest.param("b", marks=pytest.mark.monte_carlo)])
def test_one_fix_stamped_minutes_ahead_is_not_taken_for_a_dead_gyro(sensor):
    flown = with_two_trackers({"kind": "bad_stamp", "sensor": sensor, "by_s": 600.0, **SPELL})
    assert set(flown.column("mode")) == {"tracking"} and flown.t_s[-1] == 14.0


@pytest.mark.parametrize("has_gyro", [True, False])
@pytest.mark.parametrize("by_s", [-18.0, 18.0, 600.0])
def test_a_lesser_sensor_with_a_wrong_clock_disturbs_no_other(by_s, has_gyro):
    step = {"kind": "clock_step", "sensor": "b", "by_s": by_s, "start_s": 1.0}
    flown = with_two_trackers(step, has_gyro=has_gyro)
    assert not flown.column("resets").any() and flown.counts("tracker/st")["fused"] > 680
    assert flown.sigmas_off.max() < 6 and "coasting" not in flown.column("mode")


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("by_deg_h", [3.0, 10.0])
def test_a_small_bias_step_is_seen_beside_a_coarse_tracker(by_deg_h, seed):
    step = {"kind": "bias_step", "axis": 1, "by_deg_h": by_deg_h, "start_s": 20.0}
    coarse = {"trackers": {"st": {"rate_hz": 5.0, "latency_s": 0.01, "sigma_arcsec": [5, 5, 5]}}}
    still = {"legs": [{"kind": "hold", "duration_s": 60.0}]}
    flown = fly(
        scenario("tracker", coarse, seed=seed, flight=still, duration_s=40.0, faults=[step])
    )
    assert flown.longest_wrong_s() <= 1.0


@pytest.mark.parametrize("name", ["tracker", "float"])
def test_an_axis_that_goes_hard_over_is_learned_as_a_bias(name):
    step = {"kind": "bias_step", "axis": 1, "by_deg_h": 60 * 3600.0, "start_s": 3.4}
    slow = (
        {"trackers": {"st": {"rate_hz": 1.0}}}
        if name == "tracker"
        else {"cameras": {"main": {"rate_hz": 1.0, "output": "stars"}}}
    )
    flown = fly(scenario(name, slow, duration_s=20.0, faults=[step]))
    late = flown.t_s > 12
    assert set(flown.column("mode")[late]) == {"tracking"} and flown.sigmas_off[late].max() < 6
    assert flown.attitudes[-1]["resets"] <= 3


@pytest.mark.parametrize(
    "fault", [{"kind": "frozen"}, {"kind": "lie", "by_deg": 0.1, "steady": False}]
)
def test_a_lone_tracker_that_freezes_or_scatters_is_not_followed(fault):
    flown = fly(
        scenario("tracker", duration_s=12.0, faults=[fault | {"start_s": 3.0, "duration_s": 6.0}])
    )
    assert not flown.column("resets").any() and flown.sigmas_off.max() < 6
    assert_survived(flown, 9.2, frame_s=0.25)
