"""Each coarse sensor's model, against readings that are made anew with scipy."""

from itertools import pairwise

import numpy as np
import ppigrf
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, get_sun
from astropy.time import Time
from astropy.utils import iers
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from rtattitude.config.settings import Config
from rtattitude.mekf.layout import DELAY, FROZEN, JOINT, LOCAL_SIZE, MOUNT, OF_KIND
from rtattitude.mekf.state import State
from rtattitude.navigation.coarse_trial import linearised
from rtattitude.navigation.gyro_buffer import GyroBuffer
from rtattitude.sensors.aiding import layout_of
from rtattitude.sensors.coarse.fix import Sensed
from rtattitude.sensors.coarse.joint import Joint
from rtattitude.sensors.coarse.magnetometer import SOFT_IRON_BASIS
from rtattitude.sensors.coarse.wind import WindTracker
from rtattitude.sensors.coarse.windows import READING, Windower
from rtattitude.service.priors import aiding_of, gyro_of
from rtattitude.sky.geomagnetic import field_enu_nt
from rtattitude.sky.observer import Conditions, Observer, Site

NOW_NS = 1_800_000_000 * 10**9
RATE = np.array([0.5, -1.2, 0.8])
HORIZON, BODY, CONFIGURED = Rotation.random(3, rng=1)
AXIS = np.array([0.0, -0.6, 0.8])
SUN, FIELD_NT, G = np.array([0.6, 0.0, 0.8]), np.array([3e3, 2e4, -4e4]), 9.80665
REFERENCES = {
    "magnetometers": FIELD_NT,
    "accelerometers": np.array([0.0, 0.0, G]),
    "sun_sensors": SUN,
    "earth_sensors": np.array([0.0, 0.0, -1.0]),
    "headings": np.zeros(3),
}


def sensor_of(table, **more):
    mounted = {"on": "j", "mount": CONFIGURED.as_quat().tolist(), "time_offset_error_s": 0.01}
    fields = {table: {"it": mounted | more}, "joints": {"j": {"axis": AXIS.tolist()}}}
    settings = Config.model_validate(fields | {"gyros": {"imu": {}}})
    return aiding_of(settings)[0], gyro_of(settings.gyros["imu"]).noise_model()


def across(vector):
    level = np.cross(vector, [0, 0, 1]) if np.hypot(*vector[:2]) else np.array([1.0, 0, 0])
    level = level / np.linalg.norm(level)
    return np.array([level, np.cross(level, vector)])


def readings_with(table, joint_axes, local):
    """Over half a second in which the body turns by 45° and the joint by 20°."""
    readings, own = np.zeros(11, READING), local[OF_KIND:]
    ago_s = np.linspace(0.5, 0, 11)
    readings["t_ns"], readings["angle_rad"] = (
        NOW_NS - (ago_s * 1e9).round().astype(int),
        1 - 0.7 * ago_s,
    )
    body = (
        BODY
        * Rotation.from_rotvec(local[:3])
        * Rotation.from_rotvec(np.outer(-ago_s - local[DELAY], RATE))
    )
    outer = (
        body
        * Rotation.from_rotvec(local[JOINT:DELAY] @ joint_axes)
        * Rotation.from_rotvec(np.outer(-readings["angle_rad"], AXIS))
    )
    pose, reference = (
        outer * Rotation.from_rotvec(local[MOUNT : MOUNT + 3]) * CONFIGURED,
        REFERENCES[table],
    )
    if table == "magnetometers":
        soft = np.eye(3) + np.tensordot(own[3:9], SOFT_IRON_BASIS, 1)
        values = pose.inv().apply(reference + 1e5 * own[9:12]) @ soft + 1e5 * own[:3]
    elif table == "accelerometers":
        values = pose.inv().apply(reference + G * np.r_[own[4:6], 0]) + G * own[6:9]
    elif table == "headings":
        values = pose.apply([1.0, 0, 0])
        values -= (
            own[:2] * [1, 2] @ across(values.mean(axis=0) / np.linalg.norm(values.mean(axis=0)))
        )
    else:
        values = pose.inv().apply(reference + own[:2] @ across(reference))
    readings["values"] = values
    return readings


def tried(table, local, estimate=None):
    sensor, gyro = sensor_of(table)
    buffer, state = GyroBuffer(gyro, 1.0), State.initial(NOW_NS, layout_of([sensor]), gyro)
    buffer.extend(NOW_NS + np.arange(-200, 1) * 5_000_000, np.tile(RATE, (201, 1)))
    state.aux["q"], state.aux["rate"] = (HORIZON * BODY).as_quat(), RATE
    states = state.layout.states[0]
    if estimate is not None:
        state.mean[states[states != FROZEN][3:]] = estimate[states != FROZEN][3:]
    sensed = Sensed(
        NOW_NS,
        sensor,
        readings_with(table, sensor.joint.axes, local),
        0.5,
        tuple(REFERENCES[table]),
    )
    return linearised(state, sensed, tuple(HORIZON.as_quat()), buffer), states


@pytest.mark.parametrize("table", REFERENCES)
def test_the_jacobian_is_that_of_finite_differences_while_body_and_joint_turn(table):
    exact, states = tried(table, np.zeros(LOCAL_SIZE))
    assert_allclose(exact.trial.residual, 0, atol=1e-9)
    jacobian, step = exact.measurement["jacobian"][0, : len(exact.trial.residual)], 1e-5
    for k in np.flatnonzero(states != FROZEN):
        ahead, behind = (
            tried(table, each * np.eye(LOCAL_SIZE)[k])[0].trial.residual for each in (step, -step)
        )
        # A baseline's delay is of the mean rate and the mean direction, and not of their product.
        slack = 0.03 if table == "headings" else 1e-5
        assert_allclose((ahead - behind) / (2 * step), jacobian[:, k], atol=slack, err_msg=str(k))


@pytest.mark.parametrize("table", REFERENCES)
def test_a_right_calibration_leaves_no_residual(table):
    local = np.r_[0, 0, 0, np.random.default_rng(2).normal(0, 0.003, LOCAL_SIZE - 3)]
    assert abs(tried(table, local)[0].trial.residual).max() > 1e-3
    assert_allclose(tried(table, local, local)[0].trial.residual, 0, atol=6e-5)


@pytest.mark.parametrize(
    ("day", "site"),
    [
        ("2026-09-12", Site(34.47, -104.24, 37e3)),
        ("2026-12-20", Site(-77.86, 167.2, 0.0)),
        ("2012-12-29", Site(-77.86, 167.2, 35e3)),
        ("2023-07-01", Site(67.89, 21.1, 3e4)),
    ],
)
def test_the_field_is_igrfs_within_the_models_error(day, site):
    when = np.datetime64(day, "ns")
    theirs = ppigrf.igrf(
        site.lon_deg, site.lat_deg, site.height_m / 1e3, when.astype("M8[s]").item()
    )
    assert_allclose(field_enu_nt(when.astype(int).item(), site), np.ravel(theirs), atol=120)


def test_the_sun_is_where_astropy_sees_it_through_the_air_and_gone_at_night():
    site, (sensor, _) = Site(34.47, -104.24, 1200.0), sensor_of("sun_sensors")
    observer = Observer(Conditions(pressure_hpa=880.0, temperature_c=10.0), site)

    def reference(text):
        t_ns = np.datetime64(text, "ns").astype(int).item()
        return sensor.reference(t_ns, observer.sky_at(t_ns), site)

    with iers.conf.set_temp("auto_download", False):
        when, place = Time("2020-09-12T13:30:00"), EarthLocation(site.lon_deg, site.lat_deg, 1200.0)
        air = {
            "pressure": 880 * units.hPa,
            "temperature": 10 * units.deg_C,
            "obswl": 0.6 * units.um,
        }
        seen = get_sun(when).transform_to(AltAz(obstime=when, location=place, **air))
    north, east, up = seen.cartesian.xyz.value / seen.distance.value
    assert 9 < seen.alt.deg < 11  # where refraction is 5′
    assert_allclose(reference("2020-09-12T13:30:00"), [east, north, up], atol=np.radians(15 / 3600))
    assert reference("2020-09-12T05:00:00") is None


@given(
    st.lists(st.integers(1, 700_000_000), min_size=2, max_size=200),
    st.lists(st.integers(0, 200), max_size=20),
)
def test_windows_dont_depend_on_the_packets_and_leave_no_time_out(steps_ns, edges):
    readings = np.zeros(len(steps_ns), READING)
    readings["t_ns"] = NOW_NS + np.cumsum(steps_ns)
    whole, windower = Windower().add(readings), Windower()
    pieces = [cut for part in np.split(readings, sorted(edges)) for cut in windower.add(part)]
    assert [(c.readings.tobytes(), c.interval_s) for c in pieces] == [
        (c.readings.tobytes(), c.interval_s) for c in whole
    ]
    for before, cut in pairwise(whole):
        assert cut.interval_s == pytest.approx((cut.t_ns - before.t_ns) * 1e-9)


def test_an_encoder_is_followed_through_its_wrap_and_not_through_a_silence():
    joint, read_ns = Joint("j", (0.0, -1.0, 0.0), zero_rad=0.5), np.array([0, 1, 9]) * 10**9
    read_rad = np.array([2 * np.pi - 0.1, 0.1, 0.2])
    assert joint.angles_at(np.array([500_000_000]), read_ns, read_rad) == pytest.approx(
        2 * np.pi + 0.5
    )
    assert joint.angles_at(np.array([5 * 10**9]), read_ns, read_rad) is None
    assert joint.angles_at(np.array([10**10]), read_ns, read_rad) is None


def test_a_steady_acceleration_is_taken_from_gps():
    tracker = WindTracker()
    found = [
        tracker.acceleration(NOW_NS + k * 500_000_000, 10 + 0.05 * k, -0.1 * k) for k in range(120)
    ]
    assert found[-1] == pytest.approx(0.1 - 0.2j, abs=1e-3)
