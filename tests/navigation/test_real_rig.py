"""Defects that the config knows nothing of. `benchmarks.real_rig` has many more flights."""

import msgpack
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtattitude.formats.stored.checkpoint import Checkpoint
from tests.support.flights import ARCSEC, config, edited, fly, scenario
from tests.support.hindsight import rebuild, write_log
from tests.support.rigs import MEMS, RECORDED, Recorded, fly_to_lists, rig
from tests.support.told import across_arcsec, told

SHORT = {"duration_s": 50.0}


def assert_steady(flown, after_s=10.0):
    assert not flown.column("resets").any() and flown.longest_wrong_s() <= 0.2
    assert (flown.column("mode") == "tracking").mean() > 0.97
    assert 1.5 < flown.nees[flown.t_s > after_s].mean() < 4.5


def camera_of(flown):
    return flown.calibrations[-1]["cameras"]["main"]


@pytest.fixture(scope="module")
def everything():
    flight, settings = rig("all", duration_s=120.0)
    return flight, settings, *fly_to_lists(flight, settings)


def test_with_every_defect_it_is_near_a_filter_that_is_told_of_them(everything, tmp_path):
    flight, settings, flown, timed = everything
    simulation = flown.simulation
    peer = told(timed, settings, simulation, flight.cameras["main"], simulation.gyros["imu"])
    live = across_arcsec(flown.t_s, flown.errors_rad / ARCSEC)
    assert live < 1.3 * across_arcsec(peer.t_s, peer.live)
    assert_steady(flown)

    log = write_log(tmp_path / "a.mcap", settings, timed, flight.start_ns)
    after = rebuild(log, simulation=simulation)
    smoothed = across_arcsec(after.t_s, after.errors_arcsec)
    assert smoothed < min(live, 1.3 * across_arcsec(peer.t_s, peer.smoothed))
    assert 1.5 < after.nees.mean() < 4.5 and after.sigmas_off.max() < 6
    text = " ".join(after.summary.values())
    assert float(text.split("jitter ")[1].split()[0]) == pytest.approx(2.0, rel=0.25)
    assert float(text.split("seeing ")[1].split("″")[0]) == pytest.approx(1.0, rel=0.25)


def test_the_sizes_are_published_and_outlast_a_restart(everything):
    _, settings, flown, _ = everything
    assert camera_of(flown)["stamp_jitter_s"] == pytest.approx(0.002, rel=0.25)
    assert camera_of(flown)["seeing_arcsec"] == pytest.approx(1.0, rel=0.25)
    stored = Checkpoint.model_validate_json(flown.actors[0].checkpoint.model_dump_json())
    first = fly(rig("all", duration_s=2.5)[0], settings, checkpoint=stored).calibrations[0]
    for key in ("stamp_jitter_s", "seeing_arcsec", "k1", "k2"):
        assert first["cameras"]["main"][key] == pytest.approx(camera_of(flown)[key], rel=0.4)


@pytest.mark.parametrize("name", ["narrow-seeing", "shake"])
def test_flights_from_another_generator(name, data):
    flown = Recorded(data, name).fly()
    assert across_arcsec(flown.t_s, flown.errors_rad / ARCSEC) < 1.3 * RECORDED[name][0]
    assert_steady(flown)


def test_innovations_are_published_with_true_sigmas(everything):
    packets = everything[2].innovations["cameras/main"]
    assert [each["reason"] for each in packets if not each["fused"]] == []
    assert all("reason" not in each for each in packets) and len(packets) > 300
    compared = [each for each in packets[40:] if each["dof"]]
    in_sigmas = np.array([np.divide(each["residual"], each["sigma"]) for each in compared])
    assert in_sigmas.std(axis=0) == pytest.approx(1.0, abs=0.2)
    assert np.mean([each["nis"] / each["dof"] for each in compared]) == pytest.approx(1, abs=0.3)


def test_seeing_that_sets_in_causes_no_reset():
    rng = np.random.default_rng(0)

    def boiling(timed):
        for t_s, each in timed:
            if each.topic == "stars/main" and t_s > 25:
                fields, shift = msgpack.unpackb(each.payload), rng.normal(0, 0.125, 2)  # 5″
                x_px, y_px = (np.array([fields["x_px"], fields["y_px"]]) + shift[:, None]).tolist()
                each = edited(each, x_px=x_px, y_px=y_px)
            yield t_s, each

    flown = fly(*rig("clean", **SHORT), tamper=boiling)
    assert not flown.column("resets").any() and flown.longest_wrong_s() <= 0.3
    assert camera_of(flown)["seeing_arcsec"] == pytest.approx(5.0, rel=0.25)
    assert flown.rms_arcsec(30)[1:].max() < 2.5


def test_a_rolling_shutter_on_a_shaking_body():
    rolling = {"cameras": {"main": {"line_time_s": 4e-5}}}
    flown = fly(rig("hard shake", rolling, duration_s=30.0)[0], config(**rolling))
    assert flown.rms_arcsec(15)[1:].max() < 1.2 and camera_of(flown)["seeing_arcsec"] < 0.7
    assert_steady(flown)


def test_a_clock_that_drifts_beyond_what_the_gyro_bridges_is_followed():
    drifting = {
        "cameras": {"main": {"clock_drift_ppm": 600.0, "time_offset_s": 0.22}},
        "gyros": {"imu": {"rate_hz": 100.0}},
    }
    wide = config(cameras={"main": {"time_offset_error_s": 0.1}})
    flown = fly(rig("clean", drifting, duration_s=80.0)[0], wide)
    assert camera_of(flown)["time_offset_s"] == pytest.approx(0.267, abs=0.002)
    assert flown.rms_arcsec(60)[1:].max() < 3 and not flown.column("resets").any()


def test_a_reset_allows_for_an_offset_that_has_drifted_far_beyond_its_prior():
    """Else each turn of the scan would contradict the filter again."""
    camera = {"clock_drift_ppm": 150.0, "time_offset_s": 0.08, "rate_hz": 1.0}
    jolts = [
        {"kind": "bias_step", "axis": axis, "by_deg_h": 900.0, "start_s": 260.3, "duration_s": 0.5}
        for axis in (0, 2)
    ]
    drifting = {"cameras": {"main": camera}, "gyros": {"imu": {"rate_hz": 100.0}}}
    flown = fly(*rig("clean", drifting, duration_s=300.0, faults=jolts))
    is_after = flown.t_s > 265
    assert flown.column("resets")[is_after].tolist() == [1] * is_after.sum()
    assert flown.nees[is_after].mean() < 4.5
    assert camera_of(flown)["time_offset_s"] == pytest.approx(0.125, abs=0.003)


@pytest.mark.parametrize("is_reported", [True, False])
def test_a_bias_that_follows_a_heater(is_reported):
    heater = {"gyros": {"imu": {"heater": {"is_reported": is_reported}}}}
    flown = fly(*rig("heater", heater, duration_s=100.0))
    assert_steady(flown, 40.0)
    gyro = flown.calibrations[-1]["gyros"]["imu"]
    slopes = flown.simulation.gyros["imu"].heated.slopes_rad_s_per_c / ARCSEC
    if is_reported:
        sigmas = np.array(gyro["bias_sigma_deg_h_per_c"])
        assert (abs(gyro["bias_deg_h_per_c"] - slopes) < 4 * sigmas).all() and sigmas.max() < 2
    else:
        assert gyro["bias_walk_deg_h_rth"] > 5 * MEMS["bias_deg_h"] / 20


def test_a_gyros_delay_is_undone_if_the_config_gives_it():
    late = {"gyros": {"imu": {"delay_s": 0.004}}}
    flight = rig("shake", late, duration_s=25.0)[0]
    assert fly(flight, config(**late)).rms_arcsec(15)[1:].max() < 2.5
    ignorant = fly(flight)
    assert camera_of(ignorant)["time_offset_s"] == pytest.approx(-0.004, abs=5e-4)
    assert ignorant.rms_arcsec(15)[2] > 10 and not ignorant.column("resets").any()


def boastful(*faults):
    tracker = {"trackers": {"st": {"stated_share": 0.1}}}
    return fly(scenario("tracker", tracker, duration_s=60.0, faults=list(faults)))


def test_a_tracker_that_states_a_tenth_of_its_sigma_is_found_out_with_no_reset():
    flown = boastful()
    assert flown.calibrations[-1]["trackers"]["st"]["unstated_noise"] == pytest.approx(10, rel=0.25)
    assert not flown.column("resets").any() and 1.5 < flown.nees[flown.t_s > 10].mean() < 4.5


def test_a_tracker_that_lies_at_random_is_not_learned_as_noise():
    lie = {"kind": "lie", "by_deg": 0.1, "steady": False, "start_s": 20.0, "duration_s": 20.0}
    flown = fly(scenario("tracker", duration_s=45.0, faults=[lie]))
    assert max(each["trackers"]["st"]["unstated_noise"] for each in flown.calibrations[8:]) < 1
    assert flown.counts("tracker/st")["gated"] >= 78 and flown.sigmas_off.max() < 6
    gated = [each for each in flown.innovations["trackers/st"] if not each["fused"]]
    assert {each["reason"] for each in gated} == {"gated"}
    angles = Rotation.from_rotvec([each["residual"] for each in gated]).magnitude()
    assert np.degrees(np.median(angles)) == pytest.approx(0.1, rel=0.1)


def test_while_the_gyro_is_silent_a_late_camera_is_no_surer_than_the_rate():
    """Its stamps are 37 ms late, and the scan turns round while only the stars give the rate."""
    dead = {"kind": "dead", "sensor": "imu", "start_s": 50.0, "duration_s": 8.0}
    camera = {"main": {"output": "stars", "rate_hz": 1.0}}
    flown = fly(scenario("real-rig", duration_s=62.0, cameras=camera, faults=[dead]))
    after = flown.t_s > 49
    assert "stars_only" in {each["mode"] for each in flown.attitudes} and not flown.told("reset")
    assert flown.sigmas_off[after].max() < 5
