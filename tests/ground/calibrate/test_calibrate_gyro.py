"""`calibrate gyro` and `calibrate align`, on simulated and on real gyros."""

import allantools
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtattitude.config.settings import Config
from rtattitude.ground.calibrate.gyro.allan import allan_deviation, fit_noise
from tests.support.calibrating import calibrate
from tests.support.devices import driver
from tests.support.flights import ARCSEC, STAR_LISTS, config, fly, message, scenario
from tests.support.hindsight import logged, write_log
from tests.support.rigs import BROAD_CONFIG, BROAD_START_NS, broad_packets

ANY_GYRO = Config(gyros={"imu": {}})
SIDE = Rotation.from_quat([-0.70711, 0.0, 0.0, 0.70711])
ROCKING = {
    "flight": {
        "pendulum": [
            {"axis": "east", "period_s": 5.0, "amplitude_deg": 0.5},
            {"axis": "north", "period_s": 7.0, "amplitude_deg": 0.5},
        ]
    }
}


def log_of(folder, rates, rate_hz):
    t_ns = (
        BROAD_START_NS + np.round(np.arange(len(rates)) * 1e9 / rate_hz).astype(np.int64)
    ).tolist()
    timed = (
        (
            k / rate_hz,
            message("gyro/imu", t_ns=t_ns[k : k + 100], rate_rad_s=rates[k : k + 100].tolist()),
        )
        for k in range(0, len(rates), 100)
    )
    return write_log(folder / "rest.mcap", ANY_GYRO, timed)


def captured(data, name):
    """Rates, and how many a second."""
    if name == "broad":
        with np.load(data / "gyro/broad/07_undisturbed_fast_rotation_B.npz") as arrays:
            return arrays["imu_gyr"].astype(float), 2000 / 7
    path, rate_hz = {
        "stim300": ("stim300/startup.bin", 2_000.0),
        "vectornav": ("vn100/F00379", 10.0),
    }[name]
    samples = driver("gyros", driver=name).decode((data / "gyro" / path).read_bytes())
    return np.array([each.values for each in samples if each.is_good]), rate_hz


@pytest.mark.parametrize("name", ["stim300", "vectornav", "broad"])
def test_the_allan_deviation_is_that_of_allantools(name, data):
    rates, rate_hz = captured(data, name)
    tau_s, ours = allan_deviation(rates, 1 / rate_hz)
    for axis in range(3):
        taus, theirs, *_ = allantools.oadev(rates[:, axis], rate_hz, "freq", tau_s * (1 + 1e-9))
        assert taus == pytest.approx(tau_s) and ours[:, axis] == pytest.approx(theirs, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "arw_deg_rth"),
    [("stim300", (0.1, 0.3)), ("vectornav", (0.12, 0.3)), ("broad", (0.25, 0.45))],
)
def test_real_captures_are_searched_for_a_rest_and_give_a_mems_gyros_noise(
    name, arw_deg_rth, data, tmp_path
):
    ran = calibrate("gyro", tmp_path / "noise.toml", log_of(tmp_path, *captured(data, name)))
    print(ran.text)
    assert arw_deg_rth[0] < ran.applied_to(ANY_GYRO).gyros["imu"].arw_deg_rth < arw_deg_rth[1]


def test_the_noise_terms_are_true_within_their_sigmas():
    misses = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        rates = (
            rng.normal(0, 1e-4 / 0.1**0.5, 60_000) + rng.normal(0, 3e-6 * 0.1**0.5, 60_000).cumsum()
        )
        tau_s, deviation = allan_deviation(rates[:, None], 0.1)
        _, walk, _, bias_walk, misfit = fit_noise(tau_s, deviation[:, 0], 6_000.0)
        misses.append([(walk[0] - 1e-4) / walk[1], (bias_walk[0] - 3e-6) / bias_walk[1]])
        assert misfit < 4
    assert 0.4 < np.sqrt(np.mean(np.square(misses))) < 1.6


def test_flicker_noise_is_found_and_covered_by_the_bias_walk(tmp_path):
    np.random.seed(4)
    pink = [allantools.Noise(40_000, 1e-10, -3) for _ in range(3)]
    for each in pink:
        each.generateNoise()
    rates = np.column_stack([np.diff(each.time_series) for each in pink]) * 10
    floor_deg_h = np.degrees(allantools.oadev(rates[:, 0], 10.0, "freq", [10.0])[1][0]) * 3600
    rates += np.random.default_rng(1).normal(0, 4e-4, rates.shape)
    ran = calibrate("gyro", tmp_path / "noise.toml", log_of(tmp_path, rates, 10.0))
    assert ran["axis0_instability_deg_h"].value == pytest.approx(floor_deg_h / 0.664, rel=0.25)
    gyro = ran.applied_to(ANY_GYRO).gyros["imu"]
    modelled_deg_h = (2 * gyro.arw_deg_rth * gyro.bias_walk_deg_h_rth / 3**0.5) ** 0.5
    assert modelled_deg_h == pytest.approx(floor_deg_h, rel=0.25)


def test_a_counting_gyro_at_rest_gives_its_settings_and_says_what_it_cannot(tmp_path):
    rest = {"flight": {"legs": [{"kind": "hold", "duration_s": 99.0}], "pendulum": []}}
    flight = scenario(
        "survey",
        rest,
        duration_s=60.0,
        cameras={"main": None, "side": None},
        gyros={"imu": {"arw_deg_rth": 0.03}},
    )
    ran = calibrate("gyro", tmp_path / "noise.toml", logged(tmp_path, flight)[0])
    assert all(ran.sigmas_off(f"axis{k}_arw_deg_rth", 0.03) < 4 for k in range(4))
    assert "bias_walk_deg_h_rth, which is left as it is" in ran.text


def test_a_gyro_in_flight_has_no_rest(tmp_path):
    log, _ = logged(tmp_path, scenario("float", STAR_LISTS, duration_s=20.0))
    ran = calibrate("gyro", tmp_path / "noise.toml", log)
    assert ran.status == 1 and "Record it at rest" in ran.text and not ran.path.exists()


def test_swapped_and_reversed_axes_a_wrong_mount_and_far_clocks_are_all_found(tmp_path):
    backward = Rotation.from_rotvec([0.0, 0.0, 3.0]) * SIDE
    cameras = {
        "main": {"output": "stars", "time_offset_s": -0.63},
        "side": {"mount": backward.as_quat().tolist(), "time_offset_s": 0.11},
    }
    gyro = {"axes": [[0, 1, 0.01], [1, 0, 0], [0.005, 0, -1]], "output": "rates", "scale_ppm": 2e4}
    typed = config("survey", gyros={"imu": {"axes": None, "rad_per_count": None}})
    flight = scenario("survey", ROCKING, cameras=cameras, gyros={"imu": gyro}, duration_s=30.0)
    log, simulation = logged(tmp_path, flight, typed)
    ran = calibrate("align", tmp_path / "align.toml", log)
    for line in (
        "SWAPPED with axis 1: along +Y",
        "SWAPPED with axis 0: along +X",
        "REVERSED: along -Z",
        "looking along -Y",
    ):
        assert line in ran.text

    settings, channels = ran.applied_to(typed), simulation.gyros["imu"].channels_from_body
    for k, (axis, scale) in enumerate(
        zip(settings.gyros["imu"].axes, settings.gyros["imu"].scale_positive, strict=True)
    ):
        assert abs(np.array(axis) / scale - channels[k]).max() < 5e-4
        assert ran.sigmas_off(f"axis{k}_scale_ppm", (np.linalg.norm(channels[k]) - 1) * 1e6) < 4
    for name, camera in cameras.items():
        assert ran.sigmas_off(f"cameras.{name}.time_offset_s", camera["time_offset_s"]) < 4
    assert (
        Rotation.from_quat(settings.cameras["side"].mount) * backward.inv()
    ).magnitude() < 3 * ARCSEC
    flown = fly(flight.model_copy(update={"duration_s": 6.0}), settings)
    assert (
        flown.rms_arcsec()[1:].max() < 1.5
        and flown.sigmas_off.max() < 5
        and not flown.column("resets").any()
    )


def test_four_skewed_counting_axes_with_two_of_them_swapped(tmp_path):
    axes = [[1, -1, -1], [1, 1, 1], [-1, 1, -1], [-1, -1, 1]]
    flight = scenario(
        "survey",
        ROCKING,
        STAR_LISTS,
        gyros={"imu": {"axes": axes}},
        cameras={"side": None},
        duration_s=20.0,
    )
    log, simulation = logged(tmp_path, flight)
    ran = calibrate("align", tmp_path / "align.toml", log)
    assert ran.text.count("SWAPPED") == 2 and "all of cameras.side: it needs fixes" in ran.text
    found = np.array(ran.applied_to(config("survey")).gyros["imu"].axes)
    assert abs(found - simulation.gyros["imu"].channels_from_body).max() < 1e-3


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"flight": {"pendulum": []}}, "about only one axis"),
        (
            {"flight": {"pendulum": [{"axis": "east", "period_s": 5.0, "amplitude_deg": 0.03}]}},
            "hardly changes",
        ),
        (
            {"flight": {"pendulum": [], "legs": [{"kind": "hold", "duration_s": 99.0}]}},
            "no motion in common",
        ),
        (ROCKING | {"gyros": {"imu": {"scale_ppm": 56.3e6}}}, "may be in degrees a second"),
        (ROCKING | {"cameras": {"main": {"zero_point_e_s": 1.0}}}, "0 fixes agree with the gyro"),
    ],
    ids=["one axis", "two axes", "at rest", "degrees", "no stars"],
)
def test_a_log_that_cannot_show_the_axes_says_what_would(changes, cause, tmp_path):
    flight = scenario(
        "rough", STAR_LISTS, changes, duration_s=16.0, cameras={"main": {"rate_hz": 2.5}}
    )
    ran = calibrate("align", tmp_path / "align.toml", logged(tmp_path, flight)[0])
    assert ran.status == 1 and cause in ran.text and not ran.path.exists()


@pytest.mark.monte_carlo
def test_weak_swings_leave_a_direction_undetermined_but_honest(tmp_path):
    log, simulation = logged(tmp_path, scenario("rough", STAR_LISTS, duration_s=30.0))
    ran = calibrate("align", tmp_path / "align.toml", log)
    assert "how the gyro reads a turn about" in ran.text and "SWAPPED" not in ran.text
    for k, row in enumerate(simulation.gyros["imu"].channels_from_body):
        assert ran.sigmas_off(f"axis{k}_scale_ppm", (np.linalg.norm(row) - 1) * 1e6) < 4


def test_a_real_gyro_with_its_wires_crossed_is_sorted_out_against_its_optical_reference(
    data, tmp_path
):
    with np.load(data / "gyro/broad/02_undisturbed_slow_rotation_B.npz") as arrays:
        rates, optical = arrays["imu_gyr"].astype(float), np.roll(arrays["opt_quat"], -1, axis=1)
    fixes = [k for k in range(0, len(rates), 28) if np.isfinite(optical[k]).all()]
    timed = (
        (0.0, each) for each in broad_packets(rates[:, [1, 0, 2]] * [1, 1, -1], optical, fixes)
    )
    ran = calibrate(
        "align", tmp_path / "align.toml", write_log(tmp_path / "broad.mcap", BROAD_CONFIG, timed)
    )
    assert ran.applied_to(BROAD_CONFIG).gyros["imu"].axes == pytest.approx(
        np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), abs=0.01
    )
    assert abs(ran["trackers.optical.time_offset_s"].value) < 0.0035  # one sample
