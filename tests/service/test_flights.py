"""Whole simulated flights, from packets to attitude, with no bus."""

import msgpack
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.support.bounds import riccati_bound_arcsec
from tests.support.data import attitude
from tests.support.flights import ARCSEC, STAR_LISTS, Flown, config, edited, fly, scenario


@pytest.fixture(scope="module")
def float_flights():
    return [fly(scenario(seed=seed, duration_s=25.0)) for seed in (101, 102)]


def test_float_is_acquired_at_once_and_as_accurate_as_its_sensors_allow(float_flights):
    for flown in float_flights:
        assert flown.t_s[0] < 1.0
        assert set(flown.column("mode")) == {"tracking"} and not flown.column("resets").any()
        assert (flown.rms_arcsec() < [3.0, 0.7, 0.7]).all()
    across = np.mean([flown.rms_arcsec(5)[1:] ** 2 for flown in float_flights])
    bounds = [riccati_bound_arcsec(flown.simulation, [5, 15, 25])[1:] for flown in float_flights]
    assert np.sqrt(across / np.mean(np.square(bounds))) < 1.2


def test_one_attitude_follows_each_gyro_packet_with_a_continuous_sign(float_flights):
    flown = float_flights[0]
    assert set(np.diff(flown.column("t_ns"))) == {20_000_000} and flown.t_s[-1] == 25.0
    assert set(np.diff(flown.column("seq"))) == {1}
    q = flown.column("q")
    assert ((q[1:] * q[:-1]).sum(axis=1) > 0.99).all()


def test_tracking_searches_windows_and_refines_the_field(float_flights):
    for flown in float_flights:
        assert flown.counts("frame/main")["windowed"] > 200
        assert flown.status.cameras["main"].fov_deg == pytest.approx(11.44, abs=5e-4)


def test_azimuth_elevation_rate_and_bias_are_the_true_ones(float_flights):
    flown = Flown(float_flights[0].simulation, float_flights[0].attitudes[10:], [])
    flight, late = flown.simulation.flight, flown.t_s > 15
    east, north, up = flight.enu_from_body(flown.t_s).apply([1, 0, 0]).T
    az_miss = (flown.column("az_deg") - np.degrees(np.arctan2(east, north)) + 180) % 360 - 180
    assert abs(az_miss[late]).max() < 3 / 3600
    assert abs(flown.column("el_deg") - np.degrees(np.arcsin(up)))[late].max() < 2 / 3600

    turn = (
        flight.icrs_from_body(flown.t_s - 0.005).inv() * flight.icrs_from_body(flown.t_s)
    ).as_rotvec()
    assert abs((flown.column("rate_rad_s") - turn / 0.005)[late].mean(axis=0)).max() < 2 * ARCSEC
    bias_miss = flown.column("bias_rad_s")[-1] - flown.simulation.gyros["imu"].bias_rad_s
    assert abs(bias_miss).max() < 0.7 * ARCSEC


@pytest.mark.parametrize("flights", [8, pytest.param(50, marks=pytest.mark.monte_carlo)])
def test_the_covariance_is_honest_over_many_flights(flights):
    flown = [fly(scenario("float", STAR_LISTS, seed=k, duration_s=20.0)) for k in range(flights)]
    assert 2 < np.mean([each.nees[each.t_s > 2].mean() for each in flown]) < 4
    # Until it has seen a few frames, it allows for jitter and seeing that this rig doesn't have.
    assert 0.3 < np.mean([each.nees[each.t_s <= 2].mean() for each in flown]) < 4


@pytest.mark.monte_carlo
def test_the_covariance_allows_for_star_errors_that_repeat():
    """At a stare, a lens flaw moves each star by the same 0.1 px in every frame."""

    def flawed(timed):
        for arrival_s, message in timed:
            if message.topic == "stars/main":
                packet = msgpack.unpackb(message.payload)
                x, y = np.array(packet["x_px"]), np.array(packet["y_px"])
                dx, dy = (
                    0.2 * np.sin(x / 17) * np.sin(y / 23),
                    0.2 * np.cos(x / 19) * np.sin(y / 13),
                )
                message = edited(message, x_px=(x + dx).tolist(), y_px=(y + dy).tolist())
            yield arrival_s, message

    stare = {"flight": {"legs": [{"kind": "hold", "duration_s": 60.0}], "pendulum": []}}
    flights = [
        fly(scenario("float", STAR_LISTS, stare, seed=seed, duration_s=12.0), tamper=flawed)
        for seed in range(16)
    ]
    assert np.mean([flown.rms_arcsec(6)[0] for flown in flights]) > 4  # the flaw does matter
    assert 1.5 < np.mean([flown.nees[flown.t_s > 6].mean() for flown in flights]) < 4.5


@pytest.mark.monte_carlo
def test_two_cameras_and_four_skewed_counting_axes_through_every_kind_of_motion():
    flown = fly(scenario("survey", duration_s=55.0))
    assert (flown.rms_arcsec(3) < [1.5, 0.7, 0.7]).all() and 1 < flown.nees.mean() < 5
    assert flown.counts("stars/side")["fused"] == 110 and not flown.column("resets").any()
    assert flown.status.cameras["side"].fov_deg == pytest.approx(16.2, abs=0.002)


def test_a_mems_gyro_and_an_eight_bit_camera_on_a_swinging_payload():
    flown = fly(scenario("mems", duration_s=30.0))
    assert (flown.rms_arcsec(5) < 15).all() and 1.5 < flown.nees[flown.t_s > 5].mean() < 4
    assert flown.counts("stars/main")["fused"] == 60


def test_a_tracker_at_its_mount():
    mount = {
        "trackers": {"st": {"mount": Rotation.from_rotvec([0.4, -1.0, 2.0]).as_quat().tolist()}}
    }
    flights = [
        fly(scenario("tracker", mount, seed=seed, duration_s=30.0), config("tracker", **mount))
        for seed in range(8)
    ]
    assert 2 < np.mean([flown.nees for flown in flights]) < 4


@pytest.mark.parametrize("settings", ["stars-only", "float"])
def test_with_no_gyro_packets_there_is_an_attitude_for_each_frame(settings):
    flown = fly(scenario("stars-only", duration_s=6.0), config(settings))
    assert flown.t_s == pytest.approx(0.015 + np.arange(30) / 5)
    assert set(flown.column("mode")) == {"stars_only"} and "az_deg" not in flown.attitudes[0]
    assert (flown.rms_arcsec() < [15, 1.2, 1.2]).all()
    assert np.linalg.norm(flown.column("rate_rad_s")[10]) == pytest.approx(np.radians(0.3), rel=0.1)


def test_a_mirrored_camera_works_as_configured_and_is_named_if_not():
    mirrored = {"cameras": {"main": {"mirrored": True}}}
    flight = scenario("float", STAR_LISTS, mirrored, duration_s=3.0)
    assert (fly(flight, config(**mirrored)).rms_arcsec() < [6, 1, 1]).all()
    unaware = fly(flight)
    assert not unaware.attitudes and "Set mirrored = true" in unaware.status.reason


@pytest.mark.parametrize("from_gps", [True, False])
def test_refraction_is_taken_out_at_a_ground_station(from_gps):
    place = {"lat_deg": 34.47, "lon_deg": -104.24, "height_m": 0.0}
    air = {"pressure_hpa": 1013.25, "temperature_c": 15.0, "wind_east_m_s": 0.0, "el_deg": 20.0}
    flight = scenario(
        "float",
        STAR_LISTS,
        duration_s=6.0,
        flight=place | air,
        gps={} if from_gps else {"nav": None},
    )
    assert (fly(flight, config(site={} if from_gps else place)).rms_arcsec(2) < [6, 0.7, 0.7]).all()
    assert fly(flight, config(site={"pressure_hpa": 0.0})).rms_arcsec(2)[1] > 120


@pytest.mark.parametrize(("lat_deg", "dec_deg"), [(50.0, 90.0), (-50.0, -90.0), (0.0, 0.0)])
def test_tracks_across_the_poles_and_ra_zero(lat_deg, dec_deg):
    leg = {
        "kind": "track",
        "ra_deg": 0.0,
        "dec_deg": dec_deg,
        "duration_s": 99.0,
        "rate_deg_s": 180.0,
    }
    plan = {"lat_deg": lat_deg, "lon_deg": -30.0, "legs": [leg], "turnaround_s": 0.5}

    def on_target(timed):
        return (each for each in timed if each[0] > 2)

    flown = fly(scenario("float", STAR_LISTS, duration_s=24.0, flight=plan), tamper=on_target)
    assert np.ptp(flown.column("ra_deg")) > 150 and (flown.rms_arcsec() < [4, 0.7, 0.7]).all()
    named = attitude(*np.array([flown.column(key) for key in ("ra_deg", "dec_deg", "roll_deg")]))
    assert (named.inv() * Rotation.from_quat(flown.column("q"))).magnitude().max() < 22 * ARCSEC


@pytest.mark.parametrize("start", ["1996-02-03T04:05:06Z", "2061-07-28T00:00:00Z"])
def test_proper_motion_goes_to_the_packets_date(start):
    flown = fly(scenario("float", STAR_LISTS, duration_s=6.0, start=start))
    assert (flown.rms_arcsec(2) < [5, 0.6, 0.6]).all()
