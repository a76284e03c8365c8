"""Axes that a gyro marks invalid, units with fewer than three, and units that disagree."""

import math

import msgpack
import numpy as np
import pytest

from rtattitude.config.settings import Config
from tests.support.flights import STAR_LISTS, config, edited, feed, fly, message, scenario
from tests.support.hindsight import hindsight

FIBRE, MEMS = {"arw_deg_rth": 0.012, "bias_deg_h": 2.0}, {"arw_deg_rth": 0.15, "bias_deg_h": 250.0}
X, Y, Z = np.eye(3).tolist()
COUNTED = {"rad_per_count": math.radians(0.01 / 3600)}
COUNTING = {"output": "counts", "quantum_arcsec": 0.01}


def flagging(axis, is_bad):
    def tamper(timed):
        for t_s, each in timed:
            if each.topic == "gyro/imu" and is_bad(t_s):
                packet = msgpack.unpackb(each.payload)
                key, junk = ("counts", 7) if "counts" in packet else ("rate_rad_s", math.nan)
                valid = [[k != axis for k in range(len(row))] for row in packet[key]]
                rows = [
                    [junk if k == axis else v for k, v in enumerate(row)] for row in packet[key]
                ]
                each = edited(each, valid=valid, **{key: rows})
            yield t_s, each

    return tamper


def rig_of(units, faults=(), duration_s=12.0):
    """Each unit has its keys for both, then for the truth, then for the config."""
    truths = {"imu": None} | {name: both | own for name, (both, own, _) in units.items()}
    settings = {"imu": None} | {name: both | own for name, (both, _, own) in units.items()}
    flight = scenario("float", STAR_LISTS, gyros=truths, faults=faults, duration_s=duration_s)
    return flight, config(gyros=settings)


def assert_sound(flown, most_arcsec, after_s=3.0):
    assert not flown.column("resets").any() and flown.longest_wrong_s() <= 0.2
    assert flown.rms_arcsec(after_s)[1:].max() < most_arcsec
    assert (
        np.diff(flown.t_s).max() < 0.4
        and flown.t_s[-1] > flown.simulation.scenario.duration_s - 0.1
    )


@pytest.mark.parametrize("is_counted", [False, True])
def test_an_invalid_axis_costs_the_others_nothing(is_counted, tmp_path):
    rig = rig_of({"imu": (FIBRE, COUNTING, COUNTED) if is_counted else (FIBRE, {}, {})})
    tamper = flagging(0, lambda t_s: 4 < t_s < 8)
    flown = fly(*rig, tamper)
    assert_sound(flown, 0.7)
    assert flown.told("gyro") == [
        "gyros.imu: axis 0 has no valid readings, so the stars stand in for it",
        "gyros.imu: it is sound again",
    ]
    after = hindsight(tmp_path, *rig, tamper)
    assert after.sigmas_off.max() < 6 and after.rms_arcsec()[1:].max() < 0.6


def test_an_axis_that_is_never_valid():
    flown = fly(*rig_of({"imu": (FIBRE, {}, {})}), flagging(0, lambda _: True))
    assert_sound(flown, 0.7)
    assert flown.rms_arcsec(3)[0] < 30


def test_a_packet_of_invalid_readings_now_and_then_is_bridged():
    flown = fly(*rig_of({"imu": (FIBRE, {}, {})}), flagging(2, lambda t_s: t_s % 1 > 0.97))
    assert_sound(flown, 0.9)
    assert not flown.told("gyro")


def test_a_spare_axis_stands_in_for_an_invalid_one():
    four = FIBRE | {"axes": [X, Y, Z, [1, 1, 1]]}
    flown = fly(*rig_of({"imu": (four, {}, {})}), flagging(2, lambda t_s: t_s > 4))
    assert_sound(flown, 0.8)
    assert flown.told("gyro") == ["gyros.imu: axis 2 has no valid readings, and is left out"]


def test_flags_that_dont_match_the_samples_are_refused():
    bad = message("gyro/imu", t_ns=[10**18], rate_rad_s=[[0, 0, 0]], valid=[[True]])
    report = feed(config(), [bad]).actors[0].health()
    assert "a flag for each axis" in report.malformed["gyro/imu"].cause


SINGLES = {
    "x": (FIBRE | {"axes": [X]}, {}, {}),
    "y": (FIBRE | {"axes": [Y]}, COUNTING | {"rate_hz": 173.0, "samples_per_packet": 3}, COUNTED),
    "z": (FIBRE | {"axes": [Z]}, {"rate_hz": 100.0, "latency_s": 0.03}, {}),
}


def test_three_single_axes_on_their_own_clocks_are_as_good_as_one_unit(tmp_path):
    rig = rig_of(SINGLES, duration_s=20.0)
    flown = fly(*rig)
    assert_sound(flown, 0.55)
    assert 1 < flown.nees[flown.t_s > 3].mean() < 5 and not flown.told("gyro")
    assert list(flown.calibrations[-1]["gyros"]) == ["x"]
    after = hindsight(tmp_path, *rig)
    assert after.sigmas_off.max() < 5 and after.rms_arcsec()[1:].max() < 0.35


@pytest.mark.parametrize("lost", ["x", "z"])
@pytest.mark.parametrize("kind", ["dead", "reboot", "stuck"])
@pytest.mark.monte_carlo
def test_a_joined_unit_outlives_any_member(lost, kind, tmp_path):
    fault = {"kind": kind, "sensor": f"gyros.{lost}", "start_s": 4.0, "duration_s": 3.0}
    rig = rig_of(SINGLES, [fault])
    flown = fly(*rig)
    assert_sound(flown, 1.0, after_s=10.0)
    assert f"gyros.{lost} axis 0 has no valid readings" in flown.told("gyro")[0]
    assert flown.told("gyro")[-1] == "gyros.x: it is sound again"
    assert hindsight(tmp_path, *rig).sigmas_off.max() < 6


def test_a_joined_unit_follows_a_step_of_the_clock():
    flown = fly(*rig_of(SINGLES, [{"kind": "clock_step", "by_s": -18.0, "start_s": 5.0}]))
    assert flown.longest_wrong_s() <= 0.2 and flown.rms_arcsec(9)[1:].max() < 1
    assert flown.column("mode")[-1] == "tracking"


def test_one_fibre_axis_sharpens_a_mems_unit():
    mems = MEMS, {"grade": "mems"}, {}
    alone = fly(*rig_of({"imu": mems})).rms_arcsec(4)
    flown = fly(*rig_of({"imu": mems, "z": SINGLES["z"]}))
    assert_sound(flown, 1.3 * alone[1])
    assert flown.rms_arcsec(4)[2] < 0.6 * alone[2]


def test_axes_that_dont_span_the_body_are_refused():
    with pytest.raises(ValueError, match=r"gyros\.a\.axes and gyros\.b\.axes: .* got 2"):
        Config(gyros={"a": {"axes": [X]}, "b": {"axes": [Y]}})


PAIR = {"imu": (FIBRE, {}, {}), "spare": (FIBRE, {"rate_hz": 125.0}, {})}


def drifting(name):
    return {"kind": "bias_step", "sensor": f"gyros.{name}", "by_deg_h": 600.0, "start_s": 4.0}


@pytest.mark.parametrize(("bad", "good"), [("imu", "spare"), ("spare", "imu")])
def test_the_fixes_say_which_of_two_units_is_wrong(bad, good, tmp_path):
    rig = rig_of(PAIR, [drifting(bad) | {"axis": 1}])
    flown = fly(*rig)
    assert (
        f"gyros.{bad}: it disagrees with gyros.{good}, and the fixes show it wrong"
        in flown.told("gyro")
    )
    assert flown.status.gyro == good and flown.longest_wrong_s() <= 0.2
    assert flown.rms_arcsec(10.5)[1:].max() < 1
    assert hindsight(tmp_path, *rig).sigmas_off.max() < 6


def test_with_no_stars_the_covariance_covers_a_disagreement():
    cloud = {"kind": "dead", "sensor": "cameras.main", "start_s": 3.0}
    flown = fly(*rig_of(PAIR, [cloud, drifting("imu") | {"axis": 1}]))
    assert flown.sigmas_off[flown.t_s > 4.6].max() < 3
    assert flown.status.indicators["gyro_discord"] > 1


def test_sound_units_agree_through_shaking_scans_and_a_late_clock():
    units = {"imu": PAIR["imu"], "spare": (MEMS, {"grade": "mems", "delay_s": 0.008}, {})}
    flight, settings = rig_of(units)
    shake = [{"frequency_hz": 7.3, "amplitude_arcsec": 200.0}]
    flight = flight.model_validate(
        flight.model_dump() | {"flight": scenario("real-rig", flight={"vibration": shake}).flight}
    )
    assert not fly(flight, settings).told("gyro")
