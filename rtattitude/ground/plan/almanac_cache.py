"""Makes the planner's almanac: Gaia's stars, with Hipparcos's record of each that it watched."""

from functools import partial

import numpy as np
from numpy.polynomial.polynomial import polyval

from rtattitude.arrays import Array, Floats, frozen
from rtattitude.formats.stored.array_cache import cache_folder, kept_arrays
from rtattitude.formats.stored.catalogues import (
    HIPPARCOS_EPOCH_YEAR,
    CrossMatch,
    catalogue_edition,
    read_joined,
)
from rtattitude.ground.plan.almanac import Almanac
from rtattitude.sky.catalogue import EPOCH_YEAR, SUN_COLOUR, directions, tangent_vectors

_LAYOUT = 1  # raise it with any change to what `_timeless_columns` returns
_COLUMNS = (
    *("places", "motions", "straying_rad_yr", "g_mag", "v_mag", "colour", "temperature_k"),
    *("variability_mag", "is_periodic", "is_double", "hipparcos", "gaia"),
)
_PERIODIC = 1  # the first part of Hipparcos's variability annex
_BASELINE_YEARS = EPOCH_YEAR - HIPPARCOS_EPOCH_YEAR
# G - V, in rising powers of BP - RP, and its range (Riello et al. 2021).
_G_LESS_V, _COLOUR_RANGE = (-0.02704, 0.01424, -0.2156, 0.01426), (-0.5, 5.0)
_BINS = 60


def read_almanac(year: float, band: str) -> Almanac:
    folder = cache_folder() / f"almanac{_LAYOUT}-{catalogue_edition()}-{band}"
    kept = kept_arrays(folder, _COLUMNS, partial(_timeless_columns, band))
    columns = {name: frozen(values) for name, values in kept.items()}
    places = columns.pop("places") + columns.pop("motions") * (year - EPOCH_YEAR)
    # The few that are too bright for Gaia have been carried from Hipparcos's epoch.
    years = abs(year - np.where(columns["gaia"] < 0, HIPPARCOS_EPOCH_YEAR, EPOCH_YEAR))
    return Almanac(
        year=year,
        band=band,
        directions=places / np.sqrt(np.einsum("ni,ni->n", places, places))[:, None],
        magnitude=columns["v_mag" if band == "V" else "g_mag"],
        place_sigma_rad=columns.pop("straying_rad_yr") * years,
        **columns,
    )


def _timeless_columns(band: str) -> dict[str, Array]:
    joined = read_joined()
    stars, v_mag, (colour, b_less_v) = joined.catalogue, _v_mag(joined), _colours(joined)
    ra, dec = stars.ra_rad, stars.dec_rad
    # A star that Gaia found off Hipparcos's course is in orbit, and will stray again.
    off_course_rad_yr = joined.gap_rad / _BASELINE_YEARS / 2**0.5
    columns: dict[str, Array] = {
        "places": directions(ra, dec),
        "motions": tangent_vectors(ra, dec, stars.motion_east_rad_yr, stars.motion_north_rad_yr),
        "straying_rad_yr": np.hypot(stars.motion_sigma_rad_yr, off_course_rad_yr),
        "g_mag": stars.magnitude,
        "v_mag": v_mag,
        "colour": colour,
        "temperature_k": _temperature_k(b_less_v),
        "variability_mag": _variability_mag(joined),
        "is_periodic": joined.column("annex", 0) == _PERIODIC,
        "is_double": joined.column("components", 1) > 1,
        "hipparcos": joined.column("number", 0).astype(np.int64),
        "gaia": joined.gaia,
    }
    order = np.argsort(v_mag if band == "V" else stars.magnitude, kind="stable")
    return {name: columns[name][order] for name in _COLUMNS}


def _colours(joined: CrossMatch) -> tuple[Floats, Floats]:
    """BP - RP and B - V. The stars that have both give the one from the other."""
    gaia, hipparcos = joined.catalogue.colour, joined.column("b_less_v", np.nan)
    hipparcos[hipparcos == 0] = np.nan  # which stands for unknown
    both = np.isfinite(gaia + hipparcos)
    colour = np.where(np.isnan(gaia), _typical(gaia, hipparcos, both), gaia)
    colour = np.nan_to_num(colour, nan=SUN_COLOUR)
    trend = _running_median(gaia[both], hipparcos[both])
    return colour, np.where(np.isnan(hipparcos), np.interp(colour, *trend), hipparcos)


def _v_mag(joined: CrossMatch) -> Floats:
    """From G and its colour; or with no colour, from Hipparcos's magnitude, which is near V."""
    stars, hp_mag = joined.catalogue, joined.column("hp_mag", np.nan)
    v_mag = stars.magnitude - polyval(stars.colour.clip(*_COLOUR_RANGE), _G_LESS_V)
    excess = _typical(
        hp_mag - v_mag, joined.column("b_less_v", np.nan), np.isfinite(hp_mag + v_mag)
    )
    v_mag = np.where(np.isnan(v_mag), hp_mag - excess, v_mag)
    return np.where(np.isnan(v_mag), stars.magnitude - polyval(SUN_COLOUR, _G_LESS_V), v_mag)


def _temperature_k(b_less_v: Floats) -> Floats:
    """Ballesteros (2012), for a black body."""
    scaled = 0.92 * b_less_v.clip(-0.4, 2.5)
    return 4_600 * (1 / (scaled + 1.7) + 1 / (scaled + 0.62))


def _variability_mag(joined: CrossMatch) -> Floats:
    """The scatter of a star's magnitudes, beyond that of others as bright."""
    magnitude, scatter = (joined.column(name, np.nan) for name in ("hp_mag", "scatter_mag"))
    noise = _typical(scatter, magnitude, np.isfinite(magnitude))
    return np.sqrt(np.maximum(scatter**2 - noise**2, 0.0))


def _typical(values: Floats, along: Floats, are_known: Array) -> Floats:
    """For each star, the median of the values of those that are like it in `along`."""
    return np.interp(along, *_running_median(along[are_known], values[are_known]))


def _running_median(along: Floats, values: Floats) -> tuple[Floats, Floats]:
    # Finer toward both ends, where the stars are few and the trend is steep.
    edges = (len(along) * (1 - np.cos(np.linspace(0, np.pi, _BINS + 1)[1:-1])) / 2).astype(int)
    bins = np.split(np.argsort(along), edges)
    medians = np.array([(np.median(along[each]), np.median(values[each])) for each in bins])
    return medians[:, 0], medians[:, 1]
