import astropy.units as u
import msgpack
import numpy as np
import pytest
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from rtattitude.sim.flight import Trajectory
from rtattitude.sim.simulation import Simulation

from tests.support.flights import ARCSEC, scenario

iers.conf.auto_download = False
STILL = {
    "flight": {
        "legs": [{"kind": "hold", "duration_s": 9.0}],
        "pendulum": [],
        "wind_east_m_s": 0.0,
        "wind_north_m_s": 0.0,
    }
}
CLEAN_CHIP = {"hot_pixel_share": 0.0, "cosmic_rays_per_frame": 0.0}
FLAWS = [
    "arw_deg_rth",
    "bias_deg_h",
    "bias_walk_deg_h_rth",
    "scale_error_ppm",
    "misalignment_arcsec",
]
PERFECT_GYRO = dict.fromkeys(FLAWS, 0.0) | {"quantum_arcsec": 1e-6}


def gyro_rates(*changes, duration_s=20.0, **gyro):
    flight = scenario(
        "float",
        *changes,
        duration_s=duration_s,
        cameras={"main": None},
        gyros={"imu": PERFECT_GYRO | gyro},
    )
    packets = [
        msgpack.unpackb(m.payload) for _, m in Simulation(flight).messages() if "gyro" in m.topic
    ]
    return np.concatenate([packet["rate_rad_s"] for packet in packets])


def image(**camera):
    flight = scenario("float", STILL, duration_s=1.0, cameras={"main": CLEAN_CHIP | camera})
    return Simulation(flight).cameras["main"].image(0, 0.0).astype(float)


def azimuth_and_elevation(legs, t_s):
    flight = Trajectory(scenario(flight={"legs": legs, "pendulum": [], "az_deg": 100.0}))
    east, north, up = flight.enu_from_body(t_s).apply([1, 0, 0]).T
    return np.degrees(np.unwrap(np.arctan2(east, north))), np.degrees(np.arcsin(up))


def test_a_seed_gives_the_same_bytes_in_order_of_arrival_and_another_seed_does_not():
    first, again, other = (
        list(Simulation(scenario(seed=s, duration_s=0.5)).messages()) for s in (1, 1, 2)
    )
    assert first == again and first != other
    assert (np.diff([t for t, _ in first]) >= 0).all()
    frames = [(t, msgpack.unpackb(m.payload)) for t, m in first if m.topic == "frame/main"]
    assert [t - (f["t_ns"] - scenario().start_ns) / 1e9 for t, f in frames] == pytest.approx(
        [0.065] * 5
    )


def test_a_scan_keeps_its_rate_and_width_and_turns_smoothly():
    t_s = np.arange(0, 100, 0.01)
    az, el = azimuth_and_elevation(
        [{"kind": "scan", "rate_deg_s": 0.5, "width_deg": 10.0, "duration_s": 200.0}], t_s
    )
    assert np.median(abs(np.diff(az))) / 0.01 == pytest.approx(0.5)
    assert np.ptp(az) == pytest.approx(10, abs=0.6) and np.ptp(el) < 1e-9
    assert abs(np.diff(az, 2)).max() / 0.01**2 < 0.7


def test_a_slew_arrives_by_the_shorter_way_and_a_spin_goes_on_from_there():
    legs = [
        {"kind": "slew", "az_deg": 350.0, "el_deg": 60.0, "rate_deg_s": 10.0},
        {"kind": "hold", "duration_s": 10.0},
        {"kind": "spin", "rate_deg_s": 2.0, "duration_s": 99.0},
    ]
    az, el = azimuth_and_elevation(legs, np.arange(41.0))
    assert (az[16], el[16], az[40] - az[30]) == pytest.approx((-10, 60, 20))


def test_a_tracked_star_is_where_astropy_has_it():
    legs = [
        {"kind": "track", "ra_deg": 279.2, "dec_deg": 38.8, "duration_s": 600.0, "rate_deg_s": 20.0}
    ]
    flight = scenario(start="2021-09-12T05:00:00Z", flight={"legs": legs, "pendulum": []})
    flown, t_s = Trajectory(flight), np.array([500.0])
    lat, lon = flown.earth.place(t_s)
    assert np.degrees(lon[0]) + 104.24 == pytest.approx(15 * 500 / 92_200, rel=0.01)
    place = EarthLocation(lat=lat[0] * u.rad, lon=lon[0] * u.rad)
    seen = SkyCoord(279.2, 38.8, unit="deg").transform_to(
        AltAz(obstime=Time(flight.start) + 500 * u.s, location=place)
    )
    north, east, up = seen.cartesian.xyz.value
    assert (
        np.linalg.norm(flown.enu_from_body(t_s).apply([1, 0, 0]) - [east, north, up]) < 25 * ARCSEC
    )


def test_a_perfect_gyro_at_rest_reads_the_earths_rotation():
    level_to_the_north = {"flight": {"az_deg": 0.0, "el_deg": 0.0, "lat_deg": 30.0}}
    wanted = 7.292115e-5 * np.array([np.sqrt(3) / 2, 0, 0.5])
    assert gyro_rates(STILL, level_to_the_north).mean(axis=0) == pytest.approx(wanted, abs=1e-9)


def test_each_gyro_error_has_its_stated_size():
    many = {"axes": [[1, 0, 0], [0, 1, 0], [0, 0, 1]] * 60, "rate_hz": 20.0}
    perfect = gyro_rates(duration_s=5.0, **many)

    def error(**flaw):
        return gyro_rates(duration_s=5.0, **many, **flaw) - perfect

    assert error(arw_deg_rth=0.5).std() / np.sqrt(20) == pytest.approx(
        np.radians(0.5) / 60, rel=0.02
    )
    assert error(bias_deg_h=9.0)[0].std() == pytest.approx(9 * ARCSEC, rel=0.2)
    assert error(bias_walk_deg_h_rth=60.0)[-1].std() == pytest.approx(np.sqrt(5) * ARCSEC, rel=0.2)
    assert (error(scale_error_ppm=1e3) / perfect)[0].std() == pytest.approx(1e-3, rel=0.2)
    across = np.linalg.norm(perfect[0, :3]) * np.sqrt(2 / 3)
    assert error(misalignment_arcsec=500.0)[0].std() / across == pytest.approx(
        500 * ARCSEC, rel=0.2
    )
    quanta = gyro_rates(quantum_arcsec=2.0) / 200 / (2 * ARCSEC)
    assert quanta == pytest.approx(quanta.round())


def test_the_sky_has_shot_and_read_noise_and_is_vignetted():
    frame = image(zero_point_e_s=1e-9, sky_e_s=30_000.0, read_noise_e=20.0)
    electrons = (frame - 0.02 * 65535) * 20_000 / (0.98 * 65535)
    centre, corner = electrons[364:404, 492:532], electrons[:8, :8]
    assert (centre.mean(), centre.std()) == pytest.approx((900, np.hypot(30, 20)), rel=0.05)
    assert corner.mean() == pytest.approx(0.7 * 900, rel=0.03)


def test_stars_saturate_and_defects_appear():
    assert image(zero_point_e_s=1e9, bits=12).max() == 4095
    dark = {"zero_point_e_s": 1e-9, "read_noise_e": 0.0, "sky_e_s": 0.0}
    blank = image(**dark)
    assert np.ptp(blank) == 0
    assert (image(**dark, hot_pixel_share=1e-3) > blank).sum() == pytest.approx(786, abs=25)
    assert (image(**dark, cosmic_rays_per_frame=50.0) > blank).sum() > 100


def test_motion_smears_the_stars():
    spin = {
        "flight": {"legs": [{"kind": "spin", "rate_deg_s": 3.0, "duration_s": 9.0}], "el_deg": 0.0}
    }
    flight = scenario("float", STILL, spin, cameras={"main": {"exposure_s": 0.1}})
    paths = Simulation(flight).cameras["main"].light.expose(1.0, 100.0).x_px
    assert np.median(np.ptp(paths, axis=1)) == pytest.approx(0.3 / 11.44 * 1024, rel=0.05)
