"""The table of a focal-plane survey's centroids. docs/focal-plane.md has its columns."""

import math
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.errors import InputError
from rtattitude.formats.tables.reader import TextBlock, TextTable
from rtattitude.formats.tables.times import TIME_NAMES, TimeColumn, TimeFormat
from rtattitude.geometry.vector import ARCSEC

CENTROID = np.dtype(
    [
        ("t_ns", "i8"),
        ("line", "i8"),
        ("manoeuvre", "U64"),
        ("sensor", "U64"),
        ("source_rad", "f8", 2),  # RA and Dec
        ("source_sigma_rad", "f8"),
        ("place_px", "f8", 2),  # NaN along a slit
        ("sigma_px", "f8"),
        ("mirror_rad", "f8"),
    ]
)
_Units = Mapping[str | None, float]
_ANGLES: _Units = {"deg": math.radians(1), "rad": 1.0, "arcsec": ARCSEC}
_PIXELS: _Units = {"px": 1.0, None: 1.0}
# The names that each may have, and the units that it may be in.
_COLUMNS: dict[str, tuple[str, _Units | None]] = {
    "t_ns": (TIME_NAMES, None),
    "manoeuvre": ("manoeuvre|maneuver|sandwich", None),
    "sensor": ("sensor|array|instrument", None),
    "ra_deg": ("ra", _ANGLES),
    "dec_deg": ("dec", _ANGLES),
    "x_px": ("x", _PIXELS),
    "y_px": ("y", _PIXELS),
    "sigma_px": ("sigma", _PIXELS),
    "mirror_arcsec": ("mirror", _ANGLES),
    "source_sigma_arcsec": ("source_sigma", _ANGLES),
}
_OPTIONAL = ("mirror_arcsec", "source_sigma_arcsec")
_MOST_ROWS = 20_000


def read_centroids(path: Path, sensors: Collection[str], time_format: TimeFormat) -> Array:
    """In order of time."""
    table = TextTable(path)
    columns = {name: found for name in _COLUMNS if (found := _column(table, name)) is not None}
    time, parts = TimeColumn(table, columns["t_ns"], time_format), [np.empty(0, CENTROID)]
    for block in table.blocks(list(columns.values())):
        rows = np.zeros(len(block.rows), CENTROID)
        rows["t_ns"], rows["line"] = time.read(block), block.lines
        rows["manoeuvre"], rows["sensor"] = (
            block.texts(columns[each]) for each in ("manoeuvre", "sensor")
        )
        ra, dec, x, y, sigma, mirror, source_sigma = (
            _numbers(block, columns, name) for name in list(_COLUMNS)[3:]
        )
        rows["source_rad"], rows["place_px"], rows["sigma_px"] = np.c_[ra, dec], np.c_[x, y], sigma
        rows["mirror_rad"], rows["source_sigma_rad"] = np.nan_to_num([mirror, source_sigma])
        faults = {
            "it names no manoeuvre": rows["manoeuvre"] == "",
            f"the sensor is not an instrument with an array: {', '.join(sensors)}": ~np.isin(
                rows["sensor"], list(sensors)
            ),
            "it needs the source's RA, and a declination within ±90°": np.isnan(ra)
            | ~(abs(dec) <= math.pi / 2),
            "it has neither x nor y": np.isnan(rows["place_px"]).all(axis=1),
            "it needs a sigma above zero": ~(sigma > 0),
            "the source's sigma is below zero": source_sigma < 0,
            "the mirror's angle is over 10°": abs(mirror) > math.radians(10),
        }
        for cause, is_wrong in faults.items():
            if is_wrong.any():
                raise block.fault(int(is_wrong.argmax()), cause)
        parts.append(rows)
        if sum(map(len, parts)) > _MOST_ROWS:
            raise InputError(f"{path} has over {_MOST_ROWS} centroids. Split it, and use --merge.")
    rows = np.concatenate(parts)
    return rows[rows["t_ns"].argsort(kind="stable")]


def _column(table: TextTable, name: str) -> int | None:
    pattern, units = _COLUMNS[name]
    found = table.matching(pattern)
    if not found and name in _OPTIONAL:
        return None
    if len(found) != 1:
        raise InputError(
            f"{table.path} needs one column {name}. Its columns are {', '.join(table.names):.400}"
        )
    if units and table.heading(found[0]).unit not in units:
        raise InputError(
            f"{table.path}: {table.title(found[0])} must name its unit, as {name} does"
        )
    return found[0]


def _numbers(block: TextBlock, columns: Mapping[str, int], name: str) -> Floats:
    if name not in columns:
        return np.full(len(block.rows), np.nan)
    units = _COLUMNS[name][1] or {}
    return block.numbers(columns[name]) * units[block.table.heading(columns[name]).unit]
