import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import GCRS, AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from scipy.spatial.transform import Rotation

from rtattitude.formats.stored.catalogues import read_catalogue
from rtattitude.sky import astrometry
from rtattitude.sky.atmosphere import standard_atmosphere
from rtattitude.sky.catalogue import directions, tangent_vectors
from rtattitude.sky.observer import Conditions, Observer, Site, geocentric_sky
from tests.support.data import attitude
from tests.support.flights import ARCSEC

iers.conf.auto_download = False
WHEN = Time("2021-03-04T05:06:47.25")
T_NS = round(WHEN.unix * 1e3) * 10**6


def unit_vectors(coordinates):
    xyz = coordinates.cartesian.xyz.value
    return (xyz / np.linalg.norm(xyz, axis=0)).T


def gap_arcsec(a, b):
    return np.linalg.norm(np.subtract(a, b), axis=-1).max() / ARCSEC


@pytest.mark.parametrize(
    ("site", "pressure_hpa"),
    [(Site(34.5, -104.2, 1200.0), 880.0), (Site(-77.8, 166.7, 37e3), 4.3), (Site(90, 0, 0), 0.0)],
)
def test_observed_places_agree_with_astropy(site, pressure_hpa):
    table = iers.IERS_B.open()
    pole = tuple(angle.to_value(u.arcsec) for angle in table.pm_xy(WHEN))
    conditions = Conditions(pressure_hpa, 5.0, 0.6, table.ut1_utc(WHEN).value, pole)
    sky = Observer(conditions, site).sky_at(T_NS)
    place = EarthLocation(lat=site.lat_deg, lon=site.lon_deg, height=site.height_m)
    weather = {"pressure": pressure_hpa * u.hPa, "temperature": 5 * u.deg_C, "obswl": 0.6 * u.um}

    rng = np.random.default_rng(3)
    ra = np.r_[0, 0, 0, rng.uniform(0, 360, 150)]
    dec = np.r_[90, -90, 0, np.degrees(np.arcsin(rng.uniform(-1, 1, 150)))]
    stars = SkyCoord(ra, dec, unit="deg")
    with iers.earth_orientation_table.set(table):
        seen = stars.transform_to(AltAz(obstime=WHEN, location=place, **weather))
    high = seen.alt.deg > 5
    assert high.sum() > 50
    for star, az, el in zip(
        unit_vectors(stars)[high], seen.az.rad[high], seen.alt.rad[high], strict=True
    ):
        body = Rotation.align_vectors([astrometry.apparent(sky, tuple(star))], [[1, 0, 0]])[0]
        where = astrometry.pointing(sky, tuple(body.as_quat()))
        assert gap_arcsec(directions(*np.radians(where[3:])), directions(az, el)) < 0.01
        assert gap_arcsec(directions(*np.radians(where[:2])), star) < 0.001


@pytest.mark.filterwarnings("ignore::erfa.ErfaWarning")
def test_the_fastest_and_nearest_stars_agree_with_astropy_on_the_packets_date():
    stars = read_catalogue()
    fast = np.argsort(-np.hypot(stars.motion_east_rad_yr, stars.motion_north_rad_yr))[:20]
    ra, dec, parallax = stars.ra_rad[fast], stars.dec_rad[fast], stars.parallax_rad[fast]
    east, north = stars.motion_east_rad_yr[fast], stars.motion_north_rad_yr[fast]
    then = SkyCoord(
        ra * u.rad,
        dec * u.rad,
        distance=u.au / parallax,
        pm_ra_cosdec=east * u.rad / u.yr,
        pm_dec=north * u.rad / u.yr,
        obstime=Time(2016.0, format="jyear"),
    )
    wanted = unit_vectors(then.apply_space_motion(WHEN).transform_to(GCRS(obstime=WHEN)))
    sky = geocentric_sky(T_NS)
    rows = zip(directions(ra, dec), tangent_vectors(ra, dec, east, north), parallax, strict=True)
    ours = [astrometry.place_of_date(sky, tuple(d), tuple(m), p) for d, m, p in rows]
    assert gap_arcsec([astrometry.apparent(sky, each) for each in ours], wanted) < 0.01


@pytest.mark.parametrize(
    ("ra_deg", "dec_deg", "east_mas", "north_mas"),
    [(269.4485, 4.7394, -801.6, 10362.4), (213.9102, 19.1735, -1093.4, -2000.1)],
    ids=["Barnard's star", "Arcturus"],
)
def test_catalogue_has_the_published_proper_motions(ra_deg, dec_deg, east_mas, north_mas):
    stars = read_catalogue()
    near = np.argmax(
        directions(stars.ra_rad, stars.dec_rad) @ directions(*np.radians([ra_deg, dec_deg]))
    )
    motion = np.array([stars.motion_east_rad_yr[near], stars.motion_north_rad_yr[near]])
    assert motion / ARCSEC * 1000 == pytest.approx([east_mas, north_mas], rel=0.01)


def test_the_observers_own_motion_shifts_the_zenith_toward_where_it_is_going():
    still, moving = (
        Observer(Conditions(), Site(40.0, 10.0, 1e5, (speed, 0.0, 0.0))).sky_at(T_NS)
        for speed in (0.0, 3000.0)
    )
    horizon = Rotation.from_quat(still.q_icrs_from_enu)
    up = tuple(horizon.apply([0, 0, 1]))
    shift = np.subtract(astrometry.apparent(moving, up), astrometry.apparent(still, up))
    assert horizon.inv().apply(shift) == pytest.approx([0, 3000 / 299_792_458, 0], abs=5e-8)


def test_published_angles_stay_within_the_aberration_of_the_attitude_at_the_pole():
    body = attitude(123, 90, 45)
    where = astrometry.pointing(geocentric_sky(T_NS), tuple(body.as_quat()))
    assert 5 < (attitude(*where[:3]).inv() * body).magnitude() / ARCSEC < 21


def test_a_late_frame_gets_the_position_of_its_own_time():
    observer, first = Observer(Conditions(), None), Site(10.0, 20.0, 0.0)
    observer.add_fix(T_NS, first)
    observer.add_fix(T_NS + 10**9, Site(-60.0, 20.0, 0.0))
    assert observer.sky_at(T_NS + 5) == Observer(Conditions(), first).sky_at(T_NS + 5)


@pytest.mark.parametrize(
    ("height_m", "pressure_hpa", "kelvin"),
    [(0, 1013.25, 288.15), (10e3, 265.0, 223.25), (30e3, 11.97, 226.51), (50e3, 0.7978, 270.65)],
)
def test_standard_atmosphere_matches_the_1976_tables(height_m, pressure_hpa, kelvin):
    assert standard_atmosphere(height_m) == pytest.approx((pressure_hpa, kelvin - 273.15), rel=1e-3)
