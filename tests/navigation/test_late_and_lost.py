"""Streams that are late, broken or wrong: the filter must stay right, or say so and recover."""

import msgpack
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.support.flights import ARCSEC, STAR_LISTS, config, edited, fly, scenario

FLIGHT = scenario("float", STAR_LISTS, duration_s=14.0)


def without(kind, start_s, end_s):
    def tamper(timed):
        return ((t, m) for t, m in timed if not (m.topic.startswith(kind) and start_s < t < end_s))

    return tamper


def changing(kind, start_s, end_s, change):
    """`change` takes a packet and gives the fields to replace."""

    def tamper(timed):
        for t_s, message in timed:
            hit = message.topic.startswith(kind) and start_s < t_s < end_s
            yield (
                t_s,
                edited(message, **change(msgpack.unpackb(message.payload))) if hit else message,
            )

    return tamper


def delaying(kind, start_s, end_s, by_s):
    def tamper(timed):
        late = [
            (t + by_s * (m.topic.startswith(kind) and start_s < t < end_s), m) for t, m in timed
        ]
        return sorted(late, key=lambda each: each[0])

    return tamper


def assert_never_confidently_wrong(flown, grace=0):
    wrong = (flown.nees > 36) & (flown.column("mode") == "tracking")
    assert wrong.sum() <= grace
    assert flown.attitudes[-1]["mode"] == "tracking" and 0.5 < flown.nees[-50:].mean() < 12


@pytest.fixture(scope="module")
def on_time():
    return fly(FLIGHT)


@pytest.mark.parametrize(
    "tamper",
    [
        delaying("stars", 6.0, 6.1, 2.0),
        delaying("stars", 6.0, 6.1, 4.9),
        delaying("stars", 0.0, 0.1, 2.0),
        delaying("stars", 0.0, 9.0, 2.0),
        delaying("gyro", 0.0, 99.0, 1.5),
    ],
    ids=["one frame by 2 s", "by 4.9 s", "the first", "most frames", "the gyro"],
)
def test_late_packets_leave_the_very_same_state(tamper, on_time):
    late = fly(FLIGHT, tamper=tamper).attitudes[-1]
    for key in ("t_ns", "q", "cov_rad2", "rate_rad_s", "bias_rad_s", "mode", "resets"):
        assert late[key] == on_time.attitudes[-1][key]


def test_a_missing_frame_would_have_shown(on_time):
    assert fly(FLIGHT, tamper=without("stars", 6.0, 6.1)).attitudes[-1] != on_time.attitudes[-1]


def test_a_frame_later_than_the_limit_is_counted_and_the_limit_can_be_raised():
    tamper = delaying("stars", 3.0, 3.1, 8.0)
    assert fly(FLIGHT, tamper=tamper).counts("stars/main")["too_late"] == 1
    patient = fly(FLIGHT, config(filter={"max_latency_s": 9.0}), tamper)
    assert patient.counts("stars/main")["fused"] == 140


def test_a_camera_that_flushes_stale_frames_does_not_reset_the_filter():
    def flush(timed):
        late = [(12.01 if m.topic == "stars/main" and 3 < t < 5 else t, m) for t, m in timed]
        return sorted(late, key=lambda each: each[0])

    flown = fly(FLIGHT, tamper=flush)
    assert flown.counts("stars/main")["too_late"] == 20 and not flown.column("resets").any()
    assert set(np.diff(flown.column("t_ns"))) == {20_000_000}


def test_a_gyro_stamp_a_little_ahead_costs_only_that_packet(on_time):
    def ahead(packet):
        return {"t_ns": np.add(packet["t_ns"], 10**9).tolist()}

    flown = fly(FLIGHT, tamper=changing("gyro", 6.0, 6.02, ahead))
    assert flown.counts("gyro/imu")["too_early"] == 1
    assert len(flown.attitudes) == len(on_time.attitudes) - 1


def test_gyro_packets_that_the_stars_have_overtaken_are_counted():
    def stall(timed):
        late = [(7.0 if m.topic == "gyro/imu" and 4 < t < 7 else t, m) for t, m in timed]
        return sorted(late, key=lambda each: each[0])

    flown = fly(FLIGHT, tamper=stall)
    assert flown.counts("gyro/imu")["overtaken"] > 100 and (np.diff(flown.t_s) > 0).all()
    assert_never_confidently_wrong(flown)


def test_duplicated_packets_change_nothing(on_time):
    doubled = fly(FLIGHT, tamper=lambda timed: (each for each in timed for _ in range(2)))
    assert doubled.attitudes == on_time.attitudes
    assert doubled.counts("gyro/imu")["repeated"] == 700


def test_coasts_with_a_growing_sigma_while_the_camera_is_blind():
    flown = fly(FLIGHT, tamper=without("stars", 3.0, 11.0))
    modes, variance = flown.column("mode"), flown.column("cov_rad2")[:, 4]
    blind = (flown.t_s > 5.1) & (flown.t_s < 11)
    assert set(modes[blind]) == {"coasting"} and (np.diff(variance[blind]) > 0).all()
    assert set(modes[flown.t_s > 11.2]) == {"tracking"} and not flown.column("resets").any()
    assert_never_confidently_wrong(flown)


@pytest.mark.parametrize("count", [1, 2])
def test_keeps_lock_on_one_or_two_stars(count):
    def brightest(packet):
        order = np.argsort(packet["flux"])[::-1][:count]
        return {
            key: np.take(packet[key], order).tolist()
            for key in ("x_px", "y_px", "flux", "sigma_px")
        }

    flown = fly(FLIGHT, tamper=changing("stars", 3.0, 99.0, brightest))
    assert set(flown.column("mode")) == {"tracking"} and (flown.rms_arcsec(4)[1:] < 1.5).all()
    assert_never_confidently_wrong(flown)


def test_one_frame_with_a_wrong_stamp_is_gated_out():
    flown = fly(
        FLIGHT, tamper=changing("stars", 6.0, 6.1, lambda p: {"t_ns": p["t_ns"] + 30_000_000})
    )
    assert flown.counts("stars/main")["gated"] == 1 and not flown.column("resets").any()
    assert (flown.rms_arcsec(5)[1:] < 0.7).all()


@pytest.mark.parametrize(
    ("jump_deg", "for_s", "resets"),
    [(0.01, 0.06, 1), (1.0, 0.06, 1), (179.0, 0.02, 1), (1.0, 0.02, 0)],
)
def test_a_false_pulse_of_the_gyro_ends_in_one_reset_unless_it_may_be_a_tap(
    jump_deg, for_s, resets
):
    def pulse(packet):
        false_rad_s = [0, np.radians(jump_deg) / for_s, 0]
        return {"rate_rad_s": np.add(packet["rate_rad_s"], false_rad_s).tolist()}

    flown = fly(FLIGHT, tamper=changing("gyro", 6.0, 6.0 + for_s, pulse))
    assert flown.attitudes[-1]["resets"] == resets
    assert abs(flown.errors_rad[flown.t_s > 6.7]).max() < 30 * ARCSEC
    assert_never_confidently_wrong(flown, grace=6)  # until the next frame nothing can know


def test_a_gyro_far_worse_than_its_config_is_learned():
    poor = scenario(
        "float",
        STAR_LISTS,
        duration_s=40.0,
        gyros={"imu": {"arw_deg_rth": 0.3, "bias_deg_h": 900.0}},
    )
    flown = fly(poor)
    late = flown.t_s > 25
    assert (flown.column("mode")[late] == "tracking").mean() > 0.98
    assert np.ptp(flown.column("resets")[late]) == 0 and 1.5 < flown.nees[late].mean() < 8


def test_lost_gyro_packets_are_bridged():
    flown = fly(FLIGHT, tamper=without("gyro", 6.0, 6.5))
    assert flown.counts("gyro/imu")["missed"] == 25 and not flown.column("resets").any()
    assert_never_confidently_wrong(flown)


def test_the_stars_carry_on_alone_while_the_gyro_is_dead():
    flown = fly(FLIGHT, tamper=without("gyro", 3.0, 10.0))
    alone = flown.t_s[flown.column("mode") == "stars_only"]
    assert len(alone) >= 69 and (np.diff(flown.t_s) > 0).all() and not flown.column("resets").any()
    assert 1 < flown.nees[flown.column("mode") == "stars_only"].mean() < 5
    assert_never_confidently_wrong(flown)


@pytest.mark.parametrize("by_ns", [10**17, 600 * 10**9])
@pytest.mark.parametrize("kind", ["gyro", "stars", "gps"])
def test_one_packet_stamped_far_ahead_is_ignored(kind, by_ns):
    def ahead(packet):
        return {"t_ns": (np.array(packet["t_ns"]) + by_ns).tolist()}

    start_s, end_s = {"gyro": (6.0, 6.02), "stars": (6.0, 6.1), "gps": (6.0, 7.0)}[kind]
    flown = fly(FLIGHT, tamper=changing(kind, start_s, end_s, ahead))
    assert flown.t_s.max() == 14.0 and not flown.column("resets").any()
    assert_never_confidently_wrong(flown)


@pytest.mark.parametrize("name", ["float", "stars-only"])
def test_a_flight_that_starts_again_is_followed_with_a_counted_reset(name):
    flown = fly(scenario(name, STAR_LISTS, duration_s=9.0), tamper=lambda timed: list(timed) * 2)
    again = flown.column("resets") == 1
    assert flown.t_s[again][0] < 1.5 and flown.t_s[again][-1] > 8.7
    assert (np.diff(flown.t_s[again]) > 0).all() and 0.7 < flown.nees[again].mean() < 8


def test_a_tracker_that_lies_does_not_outvote_the_stars():
    def lie(packet):
        return {
            "q": (Rotation.from_quat(packet["q"]) * Rotation.from_rotvec([0, 0.01, 0]))
            .as_quat()
            .tolist()
        }

    both = scenario("float", STAR_LISTS, duration_s=10.0, trackers={"st": {"rate_hz": 50.0}})
    flown = fly(both, config(trackers={"st": {}}), changing("tracker", 4.0, 99.0, lie))
    assert flown.counts("tracker/st")["gated"] > 250 and not flown.column("resets").any()
    assert set(flown.column("mode")) == {"tracking"}
    assert_never_confidently_wrong(flown)


def test_status_says_why_there_is_no_attitude():
    assert "stars/main: no packet yet" in fly(FLIGHT, tamper=without("stars", 0, 99)).status.reason
    early = changing("stars", 0, 99, lambda packet: {"t_ns": packet["t_ns"] + 18 * 10**9})
    assert "s ahead of the gyro" in fly(FLIGHT, tamper=early).status.reason
    wrong_field = fly(
        scenario("float", STAR_LISTS, duration_s=0.5), config(cameras={"main": {"fov_deg": 8.0}})
    )
    assert not wrong_field.attitudes and "Check the field" in wrong_field.status.reason
