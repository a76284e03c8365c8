"""Reads where a balloon is forecast to be: a table of times, latitudes, longitudes and heights."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats, Ints
from rtattitude.errors import InputError
from rtattitude.formats.tables.reader import TextTable
from rtattitude.formats.tables.times import TIME_NAMES, TimeColumn, TimeFormat
from rtattitude.sky.observer import Site

LATITUDE_NAMES = r"(gps_)?lat(itude)?"
LONGITUDE_NAMES = r"(gps_)?(lon|long|lng|longitude)"
HEIGHT_NAMES = r"(gps_)?(h|height|alt|altitude)"
METRES_IN = {"m": 1.0, "km": 1_000.0, "ft": 0.3048}
_LIMITS = {"latitude": (-90, 90), "longitude": (-180, 360), "height": (-1_000, 2_000_000)}


class ForecastTrack(NamedTuple):
    t_ns: Ints
    places: Floats  # latitude and longitude in degrees, and height in metres

    def site_at(self, t_ns: int) -> Site:
        lat, lon, height = self.places.T
        elapsed, columns = self.t_ns - self.t_ns[0], (lat, np.unwrap(lon, period=360), height)
        lat_deg, lon_deg, height_m = (np.interp(t_ns - self.t_ns[0], elapsed, c) for c in columns)
        return Site(float(lat_deg), float(lon_deg + 180) % 360 - 180, float(height_m))


def read_track(path: Path, times: TimeFormat) -> ForecastTrack:
    table = TextTable(path)
    patterns = TIME_NAMES, LATITUDE_NAMES, LONGITUDE_NAMES, HEIGHT_NAMES
    for name, pattern in zip(("time", "lat", "lon", "height"), patterns, strict=True):
        if len(table.matching(pattern)) != 1:
            raise InputError(f"{path} needs one column named {name}. {table.listing}")
    time, *columns = (table.matching(pattern)[0] for pattern in patterns)
    scales = [np.degrees(1.0) if table.heading(k).unit == "rad" else 1.0 for k in columns[:2]]
    scales.append(METRES_IN.get(table.heading(columns[2]).unit or "", 1.0))
    clock, stamps, places = TimeColumn(table, time, times), [np.array([-1])], []
    for block in table.blocks([time, *columns]):
        places.append(np.column_stack([block.numbers(column) for column in columns]) * scales)
        for values, (name, (least, most)) in zip(places[-1].T, _LIMITS.items(), strict=True):
            for row in np.flatnonzero(~((values >= least) & (values <= most)))[:1].tolist():
                raise block.fault(row, f"the {name} is missing, or is not from {least} to {most}")
        t_ns = clock.read(block)
        for row in np.flatnonzero(np.diff(t_ns, prepend=stamps[-1][-1]) <= 0)[:1].tolist():
            raise block.fault(row, "the time doesn't rise. Sort the rows by time.")
        stamps.append(t_ns)
    if not places:
        raise InputError(f"{path} has no rows")
    return ForecastTrack(np.concatenate(stamps[1:]), np.vstack(places))
