"""The Earth's magnetic field, by the World Magnetic Model (NOAA NCEI and BGS), from pygeomag."""

from functools import cache, lru_cache

from pygeomag import GeoMag

from rtattitude.geometry.vector import Vector
from rtattitude.sky.observer import Site

_DAY_NS, _YEAR_DAYS = 86_400 * 10**9, 365.2425
# Each model is made for five years. Beyond the first and the last, their trends are carried on.
_FIRST_MODEL, _LAST_MODEL, _MODEL_YEARS = 2010, 2025, 5


def field_enu_nt(t_ns: int, site: Site) -> Vector:
    """To the nearest kilometre and day, which is within 5 nT."""
    place = round(site.lat_deg, 2), round(site.lon_deg, 2), round(site.height_m / 1e3, 1)
    return _field(t_ns // _DAY_NS, *place)


@lru_cache(maxsize=16)
def _field(day: int, lat_deg: float, lon_deg: float, height_km: float) -> Vector:
    year = 1970 + day / _YEAR_DAYS
    model = _model(min(max(int(year // _MODEL_YEARS) * _MODEL_YEARS, _FIRST_MODEL), _LAST_MODEL))
    field = model.calculate(lat_deg, lon_deg, height_km, year, allow_date_outside_lifespan=True)
    return field.y, field.x, -field.z


@cache
def _model(year: int) -> GeoMag:
    return GeoMag(base_year=year)
