"""The balloon's drift, and the turning Earth beneath it. Times are seconds from the start."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import erfa
import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array, Floats
from rtattitude.sky.catalogue import EPOCH_YEAR

from .rng import stream
from .scenario import Scenario
from .wander import SlowSines

_UNIX_EPOCH_JD = 2_440_587.5
_TT_AHEAD_S = 69.184
EARTH_RADIUS_M = 6_371_000.0
_SCALE_HEIGHT_M = 6_780.0  # fits the standard atmosphere at float
_KNOT_S = 3_600.0  # precession and nutation are straight lines over this long
_GUST_PERIODS_S, _SHEAR_PERIODS_S = (240.0, 3_600.0), (150.0, 1_500.0)
_LIFT_OFF_S = 60.0  # in which it takes up its climb and the wind, and at the top levels off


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
        self._path = self._flown(scenario) if self._plan.ascent or self._plan.gusts_m_s else None

    def _flown(self, scenario: Scenario) -> BSpline:
        """Metres east and north of the start, and the height."""
        plan, rng = self._plan, stream(scenario.seed, "wind")
        step_s = 5.0
        t_s = np.arange(-200.0, scenario.duration_s + 200.0, step_s)
        wind = SlowSines(plan.gusts_m_s, _GUST_PERIODS_S, 2, rng).at(t_s)
        wind += plan.wind_east_m_s, plan.wind_north_m_s
        height_m = np.full(len(t_s), plan.height_m)
        if ascent := plan.ascent:
            aloft, level = (
                (1 - np.cos(math.pi * ((t_s - start_s) / _LIFT_OFF_S).clip(0, 1))) / 2
                for start_s in (ascent.pad_s, ascent.pad_s + ascent.duration_s - _LIFT_OFF_S)
            )
            shear = SlowSines(ascent.shear_m_s, _SHEAR_PERIODS_S, 2, rng).at(t_s)
            wind = aloft[:, None] * (wind + (1 - level)[:, None] * shear)
            share = (aloft - level).cumsum() * step_s / (ascent.duration_s - _LIFT_OFF_S)
            height_m = ascent.pad_height_m + share * (plan.height_m - ascent.pad_height_m)
        moved_m = wind.cumsum(axis=0) * step_s
        return make_interp_spline(
            t_s, np.column_stack([moved_m - moved_m[t_s == 0], height_m]), k=5
        )

    def height_m(self, t_s: Floats) -> Floats:
        return self._path(t_s)[:, 2] if self._path else np.full(len(t_s), self._plan.height_m)

    def velocity_m_s(self, t_s: Floats) -> Floats:
        """East, north and up."""
        steady = [self._plan.wind_east_m_s, self._plan.wind_north_m_s, 0.0]
        return self._path(t_s, 1) if self._path else np.tile(steady, (len(t_s), 1))

    def acceleration_m_s2(self, t_s: Floats) -> Floats:
        return self._path(t_s, 2) if self._path else np.zeros((len(t_s), 3))

    def julian_date(self, t_s: Floats | float) -> tuple[float, Floats | float]:
        """In TT, and in two parts."""
        return self._day_jd, (self._start_s + t_s + _TT_AHEAD_S) / erfa.DAYSEC

    def place(self, t_s: Floats) -> Place:
        """At the starting latitude's scale."""
        plan = self._plan
        radius_m, lat = EARTH_RADIUS_M + plan.height_m, math.radians(plan.lat_deg)
        east_m, north_m = (
            self._path(t_s).T[:2]
            if self._path
            else np.outer([plan.wind_east_m_s, plan.wind_north_m_s], t_s)
        )
        return Place(
            np.clip(lat + north_m / radius_m, -math.pi / 2, math.pi / 2),
            math.radians(plan.lon_deg) + east_m / (radius_m * max(math.cos(lat), 0.01)),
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
        pressure_hpa, height_m = plan.pressure_hpa, self.height_m(times).item()
        if pressure_hpa is None:
            pressure_hpa = 1013.25 * math.exp(-height_m / _SCALE_HEIGHT_M)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", erfa.ErfaWarning)  # leap seconds not yet announced
            utc = (self._day_jd, (self._start_s + t_s) / erfa.DAYSEC)
            site = (lon[0], lat[0], height_m, 0.0, 0.0)
            astrom, _ = erfa.apco13(*utc, 0.0, *site, pressure_hpa, plan.temperature_c, 0.0, 0.6)
        astrom = np.array(astrom)
        wind = self.icrs_from_enu(times).apply(self.velocity_m_s(times))[0]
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
