"""The filter on rigs that are not as their configs say."""

import msgpack
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.support.flights import ARCSEC, STAR_LISTS, config, edited, fly, scenario
from tests.support.hindsight import hindsight

SIDE = Rotation.from_quat([-0.70711, 0.0, 0.0, 0.70711])
TURNED = Rotation.from_rotvec([0.9, -0.6, 1.1], degrees=True) * SIDE
STARE = {"flight": {"legs": [{"kind": "hold", "duration_s": 999.0}], "pendulum": []}}
STEADY = {
    "flight": {"legs": [{"kind": "spin", "rate_deg_s": 1.0, "duration_s": 999.0}], "pendulum": []}
}


def two_cameras(duration_s, faults=(), **side):
    cameras = {"main": {"output": "stars"}, "side": {"mount": TURNED.as_quat().tolist(), **side}}
    return scenario("survey", cameras=cameras, duration_s=duration_s, faults=list(faults))


def mount_miss(estimate, truth):
    """In arcseconds, and in its sigmas."""
    miss = (Rotation.from_quat(estimate["mount"]) * truth.inv()).as_rotvec() / ARCSEC
    return abs(miss).max(), abs(miss / estimate["mount_sigma_arcsec"]).max()


def assert_locked_and_honest(flights):
    for flown in flights:
        assert flown.t_s[0] < 0.2 and set(flown.column("mode")) == {"tracking"}
        # By chance, the first second's fixes may favour the mixture prior's shared clock.
        assert flown.longest_wrong_s() < 0.2 and flown.sigmas_off[flown.t_s > 2].max() < 6
        assert not flown.column("resets").any()
        assert abs(flown.errors_rad[flown.t_s > 30, 1:]).max() < 2 * ARCSEC
    for start_s, end_s in ((0, 3), (3, 10), (10, 30), (30, 99)):
        nees = [each.nees[(each.t_s >= start_s) & (each.t_s < end_s)].mean() for each in flights]
        assert 1.5 < np.mean(nees) < 5


@pytest.fixture(scope="module")
def rough():
    return [fly(scenario("rough", STAR_LISTS, seed=seed, duration_s=35.0)) for seed in range(4)]


def test_a_rough_rig_never_loses_lock_and_is_soon_within_two_arcseconds(rough):
    assert_locked_and_honest(rough)


@pytest.mark.monte_carlo
def test_and_so_it_is_from_rendered_frames():
    assert_locked_and_honest(
        [fly(scenario("rough", seed=seed, duration_s=40.0)) for seed in range(6)]
    )


def test_what_it_has_learned_is_published_and_true_within_its_sigmas(rough):
    for flown in rough:
        camera, gyro = (
            flown.calibrations[-1][table][name]
            for table, name in (("cameras", "main"), ("gyros", "imu"))
        )
        assert abs(camera["time_offset_s"] - 0.02) < 4 * camera["time_offset_sigma_s"] < 0.001
        assert abs(camera["fov_deg"] - 11.571) < 5 * camera["fov_sigma_deg"] < 0.001
        channels = flown.simulation.gyros["imu"].channels_from_body
        matrix = (np.eye(3) - np.linalg.inv(channels)).ravel()
        assert (abs(gyro["matrix"] - matrix) < 4 * np.array(gyro["matrix_sigma"])).all()
        turn_arcsec = Rotation.from_matrix(channels.T).as_rotvec() / ARCSEC
        assert (
            abs(gyro["turn_arcsec"] - turn_arcsec) < 4 * np.array(gyro["turn_sigma_arcsec"])
        ).all()
        assert gyro["turn_sigma_arcsec"][1] < 300 < abs(turn_arcsec[1]) / 3


def test_a_checkpoint_spares_it_from_learning_again(rough):
    later = scenario("rough", STAR_LISTS, seed=0, duration_s=2.0)
    warm = fly(later, checkpoint=rough[0].actors[0].checkpoint)
    assert (
        warm.rms_arcsec()[2] < 3 and fly(later).rms_arcsec()[2] > 20 and warm.sigmas_off.max() < 4
    )


@pytest.mark.parametrize("motion", [STARE, STEADY], ids=["at a stare", "at a steady rate"])
def test_what_the_motion_cannot_show_stays_put_and_uncertain(motion):
    flown = fly(
        scenario("rough", STAR_LISTS, motion, duration_s=60.0, cameras={"main": {"rate_hz": 5.0}})
    )
    camera, gyro = flown.calibrations[-1]["cameras"]["main"], flown.calibrations[-1]["gyros"]["imu"]
    first = flown.calibrations[0]["cameras"]["main"]
    assert abs(camera["time_offset_s"]) < 1e-4
    assert camera["time_offset_sigma_s"] == pytest.approx(first["time_offset_sigma_s"], rel=0.02)
    # Neither motion has any turn about Y.
    assert abs(gyro["scale_ppm"][1]) < 200 and gyro["scale_sigma_ppm"][1] > 2_950
    assert flown.sigmas_off.max() < 5 and set(flown.column("mode")) == {"tracking"}


def test_frozen_states_keep_the_configs_values():
    frozen = config(
        cameras={"main": {"fov_deg": 11.4401, "k1": 0.001, "freeze": ["fov", "k1", "time_offset"]}},
        gyros={"imu": {"freeze": ["scale", "alignment"]}},
    )
    flown = fly(scenario("float", STAR_LISTS, duration_s=8.0), frozen)
    camera, gyro = flown.calibrations[-1]["cameras"]["main"], flown.calibrations[-1]["gyros"]["imu"]
    assert (camera["fov_deg"], camera["k1"]) == pytest.approx((11.4401, 0.001), rel=1e-12)
    assert not any([*gyro["matrix"], *gyro["matrix_sigma"], camera["time_offset_sigma_s"]])
    assert flown.counts("stars/main")["fused"] == 80 and 1.5 < flown.nees.mean() < 5


@pytest.mark.parametrize("late_s", [-1.5, 0.4])
def test_a_large_offset_is_given_in_the_config(late_s, tmp_path):
    flight = scenario("float", duration_s=3.0, cameras={"main": {"time_offset_s": late_s}})
    settings = config(cameras={"main": {"time_offset_s": late_s}})
    flown = fly(flight, settings)
    assert flown.rms_arcsec()[1:].max() < 1 and flown.counts("frame/main")["windowed"] > 15
    assert hindsight(tmp_path, flight, settings).rms_arcsec()[1:].max() < 1


def test_a_second_camera_finds_its_mount_and_clock_and_follows_their_drift():
    drift_arcsec_h = np.array([30.0, -20.0, 10.0])
    flown = fly(two_cameras(40.0, time_offset_s=0.03, mount_drift_arcsec_h=drift_arcsec_h.tolist()))
    side = flown.calibrations[-1]["cameras"]["side"]
    arcsec, sigmas = mount_miss(side, Rotation.from_rotvec(drift_arcsec_h / 90 * ARCSEC) * TURNED)
    assert arcsec < 3 and sigmas < 4 and side["time_offset_s"] == pytest.approx(0.03, abs=1e-3)
    assert "cameras.side is 1.5" in flown.told("calibration")[0]
    assert flown.counts("stars/side")["fused"] == 80 and not flown.column("resets").any()
    assert flown.sigmas_off.max() < 5 and flown.rms_arcsec(20).max() < 1.5


def test_until_the_first_camera_sees_the_attitude_is_as_doubtful_as_the_others_mount(tmp_path):
    flight = two_cameras(16.0, [{"kind": "blind", "sensor": "main", "duration_s": 6.0}])
    flown = fly(flight)
    assert flown.t_s[0] < 1 and flown.sigmas_off.max() < 6 and not flown.column("resets").any()
    assert (
        abs(flown.errors_rad[flown.t_s < 6]).max() > np.radians(1)
        and flown.rms_arcsec(10).max() < 3
    )
    after = hindsight(tmp_path, flight)
    assert after.rms_arcsec(1, 6).max() < 5 and after.sigmas_off.max() < 5


def test_a_mount_that_slips_is_found_again_in_flight_and_after(tmp_path):
    def slipping(timed):
        for t_s, each in timed:
            if each.topic == "stars/side" and t_s > 10:
                each = edited(
                    each, x_px=(np.array(msgpack.unpackb(each.payload)["x_px"]) + 1.0).tolist()
                )
            yield t_s, each

    flown = fly(two_cameras(20.0), tamper=slipping)
    assert len(flown.told("calibration")) == 2 and flown.counts("stars/side")["gated"] == 2
    assert flown.sigmas_off.max() < 5 and not flown.column("resets").any()
    after = hindsight(tmp_path, two_cameras(20.0), tamper=slipping)
    assert after.sigmas_off.max() < 5 and not after.has("JUMP").any()


def test_a_camera_whose_clock_steps_is_timed_again():
    def later(timed):
        for t_s, each in timed:
            if each.topic == "stars/main" and t_s > 15:
                each = edited(each, t_ns=msgpack.unpackb(each.payload)["t_ns"] + 30_000_000)
            yield t_s, each

    flown = fly(scenario("rough", STAR_LISTS, duration_s=32.0), tamper=later)
    assert flown.column("resets").max() == 1 and flown.rms_arcsec(24)[1:].max() < 2
    assert flown.calibrations[-1]["cameras"]["main"]["time_offset_s"] == pytest.approx(
        0.05, abs=1e-3
    )
    assert flown.longest_wrong_s() < 0.5


def test_a_tracker_is_calibrated_too():
    truth = {
        "mount": Rotation.from_rotvec([0.01, 0, -0.02]).as_quat().tolist(),
        "time_offset_s": 0.04,
    }
    flight = scenario("rough", STAR_LISTS, duration_s=20.0, trackers={"st": truth})
    flown = fly(flight, config(trackers={"st": {}}))
    tracker = flown.calibrations[-1]["trackers"]["st"]
    assert mount_miss(tracker, Rotation.from_quat(truth["mount"]))[1] < 4
    assert tracker["time_offset_s"] == pytest.approx(0.04, abs=1e-3) and flown.sigmas_off.max() < 6


def test_hindsight_has_a_rough_rig_right_from_its_first_second(tmp_path):
    run = hindsight(tmp_path, scenario("rough", STAR_LISTS, duration_s=30.0))
    assert run.rms_arcsec(0, 3)[1:].max() < 1 and run.rms_arcsec()[1:].max() < 0.6
    assert run.sigmas_off.max() < 5 and run.summary["stars/main"].startswith("300 of 300")
