"""The balloon's drift, and the turning Earth beneath it. Times are seconds from the start."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import erfa
import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array, Floats
from rtattitude.sky.catalogue import EPOCH_YEAR

from .scenario import Scenario

_UNIX_EPOCH_JD = 2_440_587.5
_TT_AHEAD_S = 69.184
_EARTH_RADIUS_M = 6_371_000.0
_SCALE_HEIGHT_M = 6_780.0  # fits the standard atmosphere at float
_KNOT_S = 3_600.0  # precession and nutation are straight lines over this long


class Place(NamedTuple):
    lat_rad: Floats
    lon_rad: Floats


class Earth:
    def __init__(self, scenario: Scenario) -> None:
        self._plan = scenario.flight
        days, self._start_s = divmod(scenario.start_ns / 1e9, erfa.DAYSEC)
        self._day_jd = _UNIX_EPOCH_JD + days
        self._knots_s = np.arange(-1, scenario.duration_s / _KNOT_S + 2) * _KNOT_S
        cirs_from_icrs = erfa.c2i06a(*self.julian_date(self._knots_s))
        self._icrs_from_cirs = Rotation.from_matrix(cirs_from_icrs).inv().as_rotvec()

    def julian_date(self, t_s: Floats | float) -> tuple[float, Floats | float]:
        """In TT, and in two parts."""
        return self._day_jd, (self._start_s + t_s + _TT_AHEAD_S) / erfa.DAYSEC

    def place(self, t_s: Floats) -> Place:
        """A steady wind, taken at the starting latitude's scale."""
        plan = self._plan
        radius_m, lat = _EARTH_RADIUS_M + plan.height_m, math.radians(plan.lat_deg)
        east_rad_s = plan.wind_east_m_s / (radius_m * max(math.cos(lat), 0.01))
        return Place(
            np.clip(lat + plan.wind_north_m_s / radius_m * t_s, -math.pi / 2, math.pi / 2),
            math.radians(plan.lon_deg) + east_rad_s * t_s,
        )

    def icrs_from_enu(self, t_s: Floats) -> Rotation:
        lat, lon = self.place(t_s)
        rotation_angle = erfa.era00(self._day_jd, (self._start_s + t_s) / erfa.DAYSEC)
        angles = np.column_stack([rotation_angle + lon + math.pi / 2, math.pi / 2 - lat])
        slow = np.column_stack([np.interp(t_s, self._knots_s, v) for v in self._icrs_from_cirs.T])
        return Rotation.from_rotvec(slow) * Rotation.from_euler("ZX", angles)

    def astrometry(self, t_s: float) -> Array:
        """ERFA's star-independent parameters, with the balloon's own velocity added."""
        plan, times = self._plan, np.array([t_s])
        lat, lon = self.place(times)
        pressure_hpa = plan.pressure_hpa
        if pressure_hpa is None:
            pressure_hpa = 1013.25 * math.exp(-plan.height_m / _SCALE_HEIGHT_M)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", erfa.ErfaWarning)  # leap seconds not yet announced
            utc = (self._day_jd, (self._start_s + t_s) / erfa.DAYSEC)
            site = (lon[0], lat[0], plan.height_m, 0.0, 0.0)
            astrom, _ = erfa.apco13(*utc, 0.0, *site, pressure_hpa, plan.temperature_c, 0.0, 0.6)
        astrom = np.array(astrom)
        wind = self.icrs_from_enu(times).apply([plan.wind_east_m_s, plan.wind_north_m_s, 0.0])[0]
        astrom["v"] += wind / erfa.CMPS
        astrom["bm1"] = math.sqrt(1 - astrom["v"] @ astrom["v"])
        return astrom

    def seen_icrs(
        self,
        t_s: float,
        ra: Floats,
        dec: Floats,
        motion: Sequence[Floats | float] = (0.0, 0.0, 0.0),
    ) -> Floats:
        """ERFA's observed places, by way of azimuth and zenith distance.

        `motion` is in RA and Dec for a year from the catalogue's epoch, and the parallax in arcsec.
        """
        astrom = self.astrometry(t_s)
        astrom["pmt"] -= EPOCH_YEAR - 2000.0
        az, zenith, *_ = erfa.atioq(*erfa.atciq(ra, dec, *motion, 0.0, astrom), astrom)
        enu = erfa.s2c(math.pi / 2 - az, math.pi / 2 - zenith)
        return np.einsum("ij,nj->ni", self.icrs_from_enu(np.array([t_s])).as_matrix()[0], enu)
