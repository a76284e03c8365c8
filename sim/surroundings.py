"""What the coarse sensors feel and see, in east, north and up."""

import math

import erfa
import numpy as np
from pygeomag import GeoMag
from scipy.interpolate import make_interp_spline

from rtattitude.arrays import Array, Floats

from .earth import EARTH_RADIUS_M
from .flight import Trajectory, TrueMotion
from .rng import stream
from .scenario import Scenario
from .wander import SlowSines

_KNOT_S = 60.0
_ANOMALY_PERIODS_S = 3_600.0, 100_000.0  # the crust beneath a drifting balloon, and the day
_BALLOON_SHADOW_DEG = 70.0  # of elevation
_EQUATOR_M_S2, _POLE_SHARE = 9.780327, 0.0053024  # the International Gravity Formula of 1980


class Surroundings:
    def __init__(self, scenario: Scenario, flight: TrueMotion) -> None:
        self._scenario, self._flight, self._earth = scenario, flight, flight.earth
        rng = stream(scenario.seed, "anomaly")
        self._anomaly = SlowSines(scenario.flight.magnetic_anomaly_nt, _ANOMALY_PERIODS_S, 3, rng)
        year = scenario.start.year + (scenario.start.timetuple().tm_yday - 1) / 365.25
        self._model, self._year = GeoMag(base_year=min(max(int(year), 2010), 2029)), year

    def field_nt(self, t_s: Floats) -> Floats:
        knots_s, rows = _knots(t_s), []
        for lat, lon, height_m in zip(
            *np.degrees(self._earth.place(knots_s)), self._earth.height_m(knots_s), strict=True
        ):
            field = self._model.calculate(
                lat, lon, height_m / 1e3, self._year, allow_date_outside_lifespan=True
            )
            rows.append([field.y, field.x, -field.z])
        return make_interp_spline(knots_s, rows, k=1)(t_s) + self._anomaly.at(t_s)

    def force_m_s2(self, t_s: Floats) -> Floats:
        """Along the flight train, as for any pendulum's bob."""
        lat, height_m = self._earth.place(t_s).lat_rad, self._earth.height_m(t_s)
        gravity = (
            _EQUATOR_M_S2
            * (1 + _POLE_SHARE * np.sin(lat) ** 2)
            / (1 + height_m / EARTH_RADIUS_M) ** 2
        )
        force = np.outer(gravity + self._earth.acceleration_m_s2(t_s)[:, 2], [0.0, 0.0, 1.0])
        return (
            self._flight.swing(t_s).apply(force) if isinstance(self._flight, Trajectory) else force
        )

    def sun(self, t_s: Floats) -> tuple[Floats, Array]:
        """Its direction, and whether it shines on the gondola."""
        knots_s, rows = _knots(t_s), []
        for knot_s in knots_s.tolist():
            from_sun = erfa.epv00(*self._earth.julian_date(knot_s))[0]["p"]
            rows.append(self._earth.seen_icrs(knot_s, *erfa.c2s(-from_sun[None]))[0])
        sun = (
            self._earth.icrs_from_enu(t_s).inv().apply(make_interp_spline(knots_s, rows, k=1)(t_s))
        )
        dip = np.arccos(EARTH_RADIUS_M / (EARTH_RADIUS_M + self._earth.height_m(t_s).clip(0)))
        return sun, (sun[:, 2] > -np.sin(dip)) & (
            sun[:, 2] < math.sin(math.radians(_BALLOON_SHADOW_DEG))
        )

    def elevation_rad(self, t_s: Floats) -> Floats:
        if isinstance(self._flight, Trajectory):
            return np.radians(self._flight.az_el_deg(t_s)[:, 1])
        enu_from_body = self._earth.icrs_from_enu(t_s).inv() * self._flight.icrs_from_body(t_s)
        return np.arcsin(enu_from_body.apply([1.0, 0.0, 0.0])[:, 2])


def _knots(t_s: Floats) -> Floats:
    return np.arange(t_s[0] // _KNOT_S, t_s[-1] // _KNOT_S + 2) * _KNOT_S
