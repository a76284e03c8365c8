"""The times of a FITS event list (FITS 4.0, section 9; OGIP/93-003)."""

import warnings
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from rtattitude.arrays import Ints
from rtattitude.errors import InputError
from rtattitude.extras import needed
from rtattitude.formats.tables.times import COUNTS, TimeFormat, iso_ns
from rtattitude.formats.time_scales import MJD_ZERO_NS, scale_named, tai_ahead_s, utc_ns
from rtattitude.sky.constants import LATEST_NS

_UNITS_NS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1, "min": 60 * 10**9, "h": 3600 * 10**9}
_UNITS_NS["d"] = 24 * _UNITS_NS["h"]


def is_fits(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(9).startswith((b"SIMPLE  =", b"\x1f\x8b"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def fits_times(path: Path, column: str | None, given: TimeFormat, batch: int) -> Iterator[Ints]:
    """What is `given` overrules the header."""
    fits = needed("astropy.io.fits", f"{path} is a FITS file, which")
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as units:
            tables = [each for each in units if hasattr(each, "columns")]
            tables.sort(key=lambda each: each.name != "EVENTS")
            table, name = _table_with(tables, column or "TIME")
            header = {**units[0].header, **table.header}
            unit_ns, zero_ns, scale = _reference(header, table.columns[name].unit, given)
            for first in range(0, len(table.data), batch):
                counts = np.asarray(table.data[first : first + batch][name])
                yield utc_ns(_as_ns(counts, unit_ns, zero_ns, first), scale)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, ValueError, TypeError, KeyError, ArithmeticError, EOFError) as error:
        raise InputError(f"{path} is damaged, or is not a FITS table ({error})") from None


def _table_with(tables: list[Any], wanted: str) -> tuple[Any, str]:
    for table in tables:
        for number, name in enumerate(table.columns.names, 1):
            if wanted.upper() in (name.upper(), str(number)):
                return table, name
    names = ", ".join(tables[0].columns.names) if tables else "none"
    raise InputError(f"it has no column {wanted!r:.60}. Name one with --at-column: {names:.400}.")


def _reference(header: dict[str, Any], unit: str | None, given: TimeFormat) -> tuple[int, int, str]:
    """The unit and the zero of the counts, in nanoseconds, and their time scale."""
    if given.name or given.epoch_ns is not None:
        if (name := given.name or "s") not in COUNTS:
            raise InputError(f"its times are numbers, so {given.keys[0]} can't be {name}")
        unit_ns, zero_ns = COUNTS[name]
        return unit_ns, given.epoch_ns or zero_ns, "GPS" if name == "gps_s" else "UTC"
    place = str(header.get("TREFPOS", header.get("TIMEREF", ""))).upper()
    if place.startswith(("BARY", "SOLAR", "HELIO")):
        raise InputError("its times are moved to the barycentre. Use the list from before that.")
    if (scale := scale_named(header.get("TIMESYS"))) is None:
        raise InputError(f"its TIMESYS, {header['TIMESYS']!r:.40}, is not a known time scale")
    if not (unit_ns := _UNITS_NS.get(unit := (unit or header.get("TIMEUNIT", "s")).lower(), 0)):
        raise InputError(f"its times are in {unit!r:.40}. Give {given.keys[0]}.")

    def exact(*keys: str) -> Decimal:
        return sum((Decimal(repr(header.get(key, 0))) for key in keys), Decimal(0))

    days = exact("MJDREFI", "MJDREFF") or exact("MJDREF")
    if not days and (julian := exact("JDREFI", "JDREFF") or exact("JDREF")):
        days = julian - Decimal("2400000.5")
    if not (days or "DATEREF" in header or "MJDREF" in header):
        raise InputError(
            f"it has no MJDREF to count its times from. Give {' or '.join(given.keys)}."
        )
    zero_ns = MJD_ZERO_NS + int(days * _UNITS_NS["d"])
    if not days and (text := str(header.get("DATEREF", ""))):
        zero_ns = iso_ns(text if "T" in text else f"{text}T00:00")
    # Seconds that have passed include the leap seconds. Those of Unix time don't.
    if scale == "UTC" and unit != "d" and 0 < zero_ns < LATEST_NS:
        scale, zero_ns = "TAI", zero_ns + tai_ahead_s(np.array([zero_ns])).item() * 10**9
    offset = exact("TIMEOFFS") or exact("TIMEZERI", "TIMEZERF") or exact("TIMEZERO")
    return unit_ns, zero_ns + int(offset * unit_ns), scale


def _as_ns(counts: Any, unit_ns: int, zero_ns: int, first_row: int) -> Ints:
    if counts.ndim != 1 or counts.dtype.kind not in "iuf":
        raise InputError("its times must be one number for each row")
    roughly_ns = counts * float(unit_ns) + float(zero_ns)
    for row in np.flatnonzero(~((roughly_ns >= 0) & (roughly_ns < LATEST_NS)))[:1].tolist():
        raise InputError(f"the time of row {first_row + row + 1} is not between 1970 and 2100")
    # Whole units are kept apart from the rest, which a float would round.
    zero_units, rest_ns = divmod(zero_ns, unit_ns)
    whole = counts.astype(np.int64)
    part_ns = np.round((counts - whole) * float(unit_ns)).astype(np.int64)
    return (whole + zero_units) * unit_ns + rest_ns + part_ns
