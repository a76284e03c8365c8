"""Where the zenith, the Sun and the Moon are, in ICRS axes, to an arcminute."""

import math

import erfa
import numpy as np

from rtattitude.arrays import Floats
from rtattitude.sky.constants import EARTH_RADIUS_M
from rtattitude.sky.observer import UNIX_EPOCH_JD, Site


def _date(t_ns: int) -> tuple[float, float]:
    """UTC will do for TT and UT1 here."""
    return UNIX_EPOCH_JD, t_ns * 1e-9 / erfa.DAYSEC


def zenith(t_ns: int, site: Site) -> Floats:
    itrs_from_icrs = erfa.c2t00b(*_date(t_ns), *_date(t_ns), 0.0, 0.0)
    return itrs_from_icrs.T @ erfa.s2c(math.radians(site.lon_deg), math.radians(site.lat_deg))


def sun(t_ns: int) -> Floats:
    return erfa.pn(-erfa.ufunc.epv00(*_date(t_ns))[0]["p"])[1]


def moon(t_ns: int, site: Site | None) -> Floats:
    """With no site, it is up to a degree off."""
    from_centre_m = (
        np.zeros(3) if site is None else zenith(t_ns, site) * (EARTH_RADIUS_M + site.height_m)
    )
    return erfa.pn(erfa.moon98(*_date(t_ns))["p"] * erfa.DAU - from_centre_m)[1]
