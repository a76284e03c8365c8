"""What balloons need: daylight, motion, faint and few stars, and things that are not stars."""

import msgpack
import numpy as np
import pytest
from rtattitude.sim.flight import Trajectory
from rtattitude.sim.simulation import Simulation
from rtattitude.sim.solar_system import SolarSystem

from rtattitude.service.offline import build_actors, run_offline
from tests.support.flights import STAR_LISTS, config, edited, fly, scenario


def assert_locked(flown, by_s, across_arcsec, after_s=None):
    assert flown.t_s[0] < by_s and not flown.column("resets").any()
    assert (flown.column("mode") == "tracking").mean() > 0.95
    assert (flown.rms_arcsec(after_s or by_s)[1:] < across_arcsec).all()
    assert 0.15 < flown.nees.mean() < 8  # too short to learn the time offsets, and so cautious


def test_the_daylight_frame_is_like_the_real_one():
    image = Simulation(scenario("daylight-4")).cameras["main"].image(0, 0.0).astype(float)
    low, high = np.percentile(image[5:-5, 5:-5], [1, 99])
    assert 1200 < low < 1500 and 1750 < high < 2000
    assert 7 < np.median(abs(np.diff(image))) / 0.954 < 10
    assert image[0].mean() - image[9].mean() > 150


@pytest.mark.parametrize(("name", "across_arcsec"), [("daylight-4", 1.5), ("daylight-11", 4.0)])
def test_solves_blind_and_tracks_in_daylight(name, across_arcsec):
    flown = fly(scenario(name, seed=11, duration_s=10.0))
    assert_locked(flown, 5.0, across_arcsec)
    assert flown.counts("frame/main")["windowed"] > 0


@pytest.mark.monte_carlo
def test_acquires_and_tracks_at_three_degrees_a_second_on_streaks_under_three_sigma():
    flown = fly(scenario("fast-scan", seed=21, duration_s=15.0))
    assert_locked(flown, 1.0, 3.0, after_s=8.0)
    assert flown.counts("frame/main")["windowed"] > flown.counts("frame/main")["received"] / 2

    light = flown.simulation.cameras["main"].light
    # The stars that a matched filter can find, at 5 sigma.
    exposures = [light.expose(t_s, 60 * light.sky_noise_e) for t_s in range(0, 25, 4)]
    steps_px = np.hypot(np.diff(exposures[0].x_px), np.diff(exposures[0].y_px))
    length_px = np.median(steps_px) * exposures[0].x_px.shape[1]
    electrons = np.concatenate([each.electrons for each in exposures])
    peaks = electrons / (length_px * np.sqrt(2 * np.pi) * light.psf_sigma_px) / light.sky_noise_e
    assert 39 < length_px < 42 and np.mean(peaks < 3) > 0.7


def test_a_rolling_shutter_is_undone_given_its_line_time():
    flight = scenario(
        "fast-scan", STAR_LISTS, duration_s=10.0, cameras={"main": {"line_time_s": 4e-5}}
    )
    told, untold = (
        fly(flight, config("fast-scan", cameras={"main": {"line_time_s": s}})) for s in (4e-5, 0.0)
    )
    assert (told.rms_arcsec(4) < [3, 0.8, 0.8]).all() and 0.3 < told.nees[told.t_s > 4].mean() < 6
    assert not untold.attitudes or untold.rms_arcsec(4)[0] > 100


@pytest.mark.monte_carlo
@pytest.mark.parametrize("seed", [31, 32])
def test_stacking_acquires_on_stars_a_magnitude_fainter_than_single_frames_can(seed):
    def flight(magnitudes, **more):
        camera = {"main": {"zero_point_e_s": 3e6 * 10 ** (-0.4 * magnitudes)}}
        return fly(scenario("faint", seed=seed, duration_s=5.0, cameras=camera, **more))

    # With no gyro there is no stack. Dim the stars until that first fails, and then by 1 more.
    limit = next(
        m for m in np.arange(-2.5, 2, 0.25) if not flight(m, gyros={"imu": None}).attitudes
    )
    assert limit > -2.5
    stacked = flight(limit + 1.0)
    assert stacked.counts("frame/main")["stacked"] >= 16
    assert stacked.attitudes and 0.15 < stacked.nees.mean() < 12
    assert "malformed" not in stacked.counts("stars/main")


def test_keeps_tracking_on_stacks_alone():
    assert_locked(fly(scenario("faint", seed=33, duration_s=12.0)), 4.0, 8.0)


def test_star_lists_too_sparse_to_solve_are_pooled_through_the_gyro():
    rng = np.random.default_rng(1)

    def flickering(timed):
        for t_s, message in timed:
            if message.topic == "stars/main":
                packet = msgpack.unpackb(message.payload)
                seen = rng.choice(np.argsort(packet["flux"])[-8:], 3, replace=False)
                false = {"x_px": rng.uniform(0, 1023, 4), "y_px": rng.uniform(0, 767, 4)}
                false |= {
                    "flux": np.take(packet["flux"], seen[[0, 1, 2, 0]]),
                    "sigma_px": [0.05] * 4,
                }
                message = edited(
                    message, **{k: [*np.take(packet[k], seen), *v] for k, v in false.items()}
                )
            yield t_s, message

    assert_locked(fly(scenario("float", STAR_LISTS, duration_s=8.0), tamper=flickering), 3.0, 1.5)


@pytest.mark.parametrize("with_gyro", [True, pytest.param(False, marks=pytest.mark.monte_carlo)])
def test_three_narrow_cameras_solve_together_what_none_can_alone(with_gyro):
    def at_most_three(timed):
        for t_s, message in timed:
            if message.topic.startswith("stars/"):
                packet = msgpack.unpackb(message.payload)
                kept = np.argsort(packet["flux"])[-3:]
                columns = ("x_px", "y_px", "flux", "sigma_px")
                message = edited(message, **{k: np.take(packet[k], kept).tolist() for k in columns})
            yield t_s, message

    gyros = {"gyros": {} if with_gyro else {"imu": None}}
    flights = [
        fly(
            scenario("three-narrow", gyros, seed=seed, duration_s=6.0),
            config("three-narrow", **gyros),
            at_most_three,
        )
        for seed in range(8)
    ]
    solved = [flown for flown in flights if flown.attitudes]
    assert len(solved) >= 6
    for flown in solved:
        assert abs(flown.errors_rad).max() < np.radians(0.3) and flown.nees.mean() < 12
    # Some flights have a single attitude, so only all together bound it from below.
    assert np.mean([flown.nees.mean() for flown in solved]) > 0.2


@pytest.mark.monte_carlo
def test_three_narrow_cameras_get_no_answer_from_skies_that_do_not_belong_together():
    streams = [
        Simulation(scenario("three-narrow", seed=seed, duration_s=8.0)).messages()
        for seed in range(3)
    ]
    names = ("boresight", "left", "right")
    mixed = [
        (
            t_s,
            edited(
                m,
                **{k: v[:3] for k, v in msgpack.unpackb(m.payload).items() if isinstance(v, list)},
            ),
        )
        for name, stream in zip(names, streams, strict=True)
        for t_s, m in stream
        if m.topic == f"stars/{name}"
    ]
    settings = config("three-narrow", gyros={"imu": None})
    flown = fly(
        scenario("three-narrow"), settings, lambda _: sorted(mixed, key=lambda each: each[0])
    )
    assert flown.counts("stars/left")["unidentified"] == 16 and not flown.attitudes


def test_keeps_lock_with_the_moon_in_the_field_and_satellites_crossing():
    flown = fly(scenario("intruders", duration_s=6.0))
    assert_locked(flown, 1.5, 1.5)
    assert (flown.simulation.cameras["main"].image(0, 3.0) == 65535).sum() > 1500


def test_keeps_lock_with_jupiter_outshining_every_star():
    earth = Trajectory(scenario("intruders")).earth
    directions, magnitudes = SolarSystem(earth).planets(0.0, np.array([1.0, 0, 0]), np.pi)
    east, north, up = (
        earth.icrs_from_enu(np.zeros(1)).inv().apply(directions[magnitudes == -2.3])[0]
    )
    aim = {"az_deg": np.degrees(np.arctan2(east, north)), "el_deg": np.degrees(np.arcsin(up))}
    flown = fly(scenario("intruders", duration_s=3.0, flight=aim))
    assert_locked(flown, 0.5, 1.5)
    assert flown.simulation.cameras["main"].light.expose(1.0, 0.0).electrons.max() > 5e5


@pytest.mark.monte_carlo
def test_close_pairs_in_a_crowded_field_do_not_pull_the_attitude():
    legs = [
        {
            "kind": "track",
            "ra_deg": 161.3,
            "dec_deg": -59.9,
            "duration_s": 99.0,
            "rate_deg_s": 180.0,
        }
    ]
    camera = {"main": {"zero_point_e_s": 1e7, "psf_fwhm_px": 3.0, "rate_hz": 5.0}}
    flight = scenario(duration_s=12.0, flight={"legs": legs, "lat_deg": -80.0}, cameras=camera)
    flown = fly(flight, tamper=lambda timed: (each for each in timed if each[0] > 3))
    assert_locked(flown, 3.5, 0.5)


def test_hot_pixels_that_look_like_stars_are_learned_as_the_sky_moves():
    camera = {"main": {"hot_pixel_fwhm_px": 2.0, "hot_pixel_share": 2e-4}}
    messages = (m for _, m in Simulation(scenario(duration_s=6.0, cameras=camera)).messages())
    answers = [m for m in run_offline(build_actors(config()), messages) if m.topic == "stars/main"]
    whole = [each for each in (msgpack.unpackb(m.payload) for m in answers) if not each["guided"]]

    def unmoved(a, b):
        apart = np.subtract.outer(a["x_px"], b["x_px"]) + 1j * np.subtract.outer(
            a["y_px"], b["y_px"]
        )
        return (abs(apart) < 0.7).sum()

    assert unmoved(whole[0], whole[1]) > 60 and unmoved(whole[-2], whole[-1]) <= 4
    assert len(whole[-1]["x_px"]) > 50


def test_a_drifting_gyro_does_not_make_still_stars_look_like_hot_pixels():
    """The field is wrong, so there is never a fix to learn the bias from."""
    still = {
        "legs": [{"kind": "hold", "duration_s": 9.0}],
        "pendulum": [],
        "lat_deg": 90.0,
        "el_deg": 89.0,
    }
    flight = scenario(duration_s=5.0, flight=still, gyros={"imu": {"bias_deg_h": 2000.0}})
    settings = config(cameras={"main": {"fov_deg": 14.0}}, gyros={"imu": {"bias_deg_h": 2000.0}})
    assert fly(flight, settings).status.cameras["main"].stars > 40
