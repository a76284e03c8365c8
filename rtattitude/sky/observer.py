"""The `Sky` for a time and a place, from ERFA's models of the Earth's orbit and rotation."""

import bisect
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import erfa
import numpy as np

from rtattitude.arrays import Floats
from rtattitude.geometry import quaternion
from rtattitude.geometry.vector import ARCSEC, ZERO, Vector
from rtattitude.sky.astrometry import (
    CATALOGUE_SKY,
    EARTH_RATE_RAD_S,
    Sky,
    later,
)
from rtattitude.sky.atmosphere import standard_atmosphere
from rtattitude.sky.catalogue import EPOCH_YEAR
from rtattitude.sky.constants import EARLIEST_NS

_MINUTE_NS = 60 * 10**9
UNIX_EPOCH_JD = 2_440_587.5
# TT - UTC since 2017. TT sets only slow terms here: a minute's error in it is under 1 mas.
_TT_AHEAD_DAYS = 69.184 / erfa.DAYSEC
_KEPT_FIXES = 512


class Site(NamedTuple):
    lat_deg: float
    lon_deg: float
    height_m: float
    velocity_ned_m_s: Vector = ZERO


@dataclass(frozen=True)
class Conditions:
    """What a GPS fix doesn't say. Without a value, the air is the standard atmosphere's."""

    pressure_hpa: float | None = None
    temperature_c: float | None = None
    wavelength_um: float = 0.6
    dut1_s: float = 0.0
    polar_motion_arcsec: tuple[float, float] = (0.0, 0.0)


class Observer:
    """Remembers recent position fixes, so that a late frame gets the sky of its own time."""

    def __init__(self, conditions: Conditions, fixed_site: Site | None, every_ns: int = 1) -> None:
        """It keeps only the first fix in each span of `every_ns`."""
        self._conditions, self._every_ns = conditions, every_ns
        self._fixed_site = fixed_site
        self._times_ns: list[int] = []
        self._sites: list[Site] = []
        self._sky_on_the_minute = lru_cache(16)(self._compute_sky)

    @property
    def has_position(self) -> bool:
        return bool(self._sites) or self._fixed_site is not None

    def add_fix(self, t_ns: int, site: Site) -> int | None:
        """The time from which this changes the sky, if it does."""
        if self._times_ns and t_ns // self._every_ns == self._times_ns[-1] // self._every_ns:
            return None
        # Fixes from after this one belong to a clock that has since been set back.
        keep = bisect.bisect_left(self._times_ns, t_ns)
        first = max(0, keep - _KEPT_FIXES)
        self._times_ns = [*self._times_ns[first:keep], t_ns]
        self._sites = [*self._sites[first:keep], site]
        self.recent_sky(t_ns)  # now, rather than while a gyro packet waits
        return t_ns if keep else EARLIEST_NS

    def sky_at(self, t_ns: int) -> Sky:
        return later(*self.recent_sky(t_ns))

    def recent_sky(self, t_ns: int) -> tuple[Sky, float]:
        """That of the last whole minute, and the seconds since then."""
        minute, rest_ns = divmod(t_ns, _MINUTE_NS)
        return self._sky_on_the_minute(minute, self.site_at(t_ns)), rest_ns * 1e-9

    def site_at(self, t_ns: int) -> Site | None:
        if not self._sites:
            return self._fixed_site
        return self._sites[max(bisect.bisect_right(self._times_ns, t_ns) - 1, 0)]

    def _compute_sky(self, minute: int, site: Site | None) -> Sky:
        sky, cirs_from_icrs = _earth(minute)
        if site is None:
            return sky
        lat, lon = math.radians(site.lat_deg), math.radians(site.lon_deg)
        icrs_from_itrs = self._itrs_from_icrs(minute, cirs_from_icrs).T
        up = icrs_from_itrs @ erfa.s2c(lon, lat)
        east = icrs_from_itrs @ erfa.s2c(lon + math.pi / 2, 0.0)
        north = icrs_from_itrs @ erfa.s2c(lon, lat + math.pi / 2)

        from_centre_m = icrs_from_itrs @ erfa.gd2gc(erfa.WGS84, lon, lat, site.height_m)
        velocity_m_s = EARTH_RATE_RAD_S * erfa.pxp(sky.pole, from_centre_m)
        velocity_m_s += np.array(site.velocity_ned_m_s) @ [north, east, -up]
        a, b = self._refraction(site.height_m)
        return sky._replace(
            velocity_c=_vector(velocity_m_s / erfa.CMPS + sky.velocity_c),
            q_icrs_from_enu=quaternion.from_axes(_vector(east), _vector(north), _vector(up)),
            refraction_a=a,
            refraction_b=b,
        )

    def _itrs_from_icrs(self, minute: int, cirs_from_icrs: Floats) -> Floats:
        days, minutes = divmod(minute, 1440)
        ut1_fraction = (minutes * 60 + self._conditions.dut1_s) / erfa.DAYSEC
        pole_x, pole_y = (angle * ARCSEC for angle in self._conditions.polar_motion_arcsec)
        rotation_angle = erfa.era00(UNIX_EPOCH_JD + days, ut1_fraction)
        return erfa.c2tcio(cirs_from_icrs, rotation_angle, erfa.pom00(pole_x, pole_y, 0.0))

    def _refraction(self, height_m: float) -> tuple[float, float]:
        given = self._conditions
        pressure_hpa, temperature_c = standard_atmosphere(height_m)
        a, b = erfa.refco(
            pressure_hpa if given.pressure_hpa is None else given.pressure_hpa,
            temperature_c if given.temperature_c is None else given.temperature_c,
            0.0,  # humidity, which at optical wavelengths is worth under 0.3 % of the bend
            given.wavelength_um,
        )
        return float(a), float(b)


def geocentric_sky(t_ns: int) -> Sky:
    """Proper motion, parallax and annual aberration: all that can be known without a position."""
    return _earth(t_ns // _MINUTE_NS)[0]


@lru_cache(maxsize=4)
def _earth(minute: int) -> tuple[Sky, Floats]:
    tt = (UNIX_EPOCH_JD, minute / 1440 + _TT_AHEAD_DAYS)
    heliocentric, barycentric, _ = erfa.ufunc.epv00(*tt)
    cirs_from_icrs = erfa.c2i06a(*tt)
    sky = CATALOGUE_SKY._replace(
        years=float(erfa.epj(*tt)) - EPOCH_YEAR,
        position_au=_vector(heliocentric["p"]),
        velocity_c=_vector(barycentric["v"] / erfa.DC),
        pole=_vector(cirs_from_icrs[2]),
    )
    return sky, cirs_from_icrs


def _vector(array: Floats) -> Vector:
    x, y, z = array.tolist()
    return x, y, z
