"""Each kind of table, as the packets that its sensor would have sent."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import msgpack
import numpy as np
from scipy.ndimage import median_filter

from rtattitude.arrays import Floats, Ints
from rtattitude.bus.packets import (
    LIST_BYTES,
    VERSION,
    GpsPacket,
    GyroPacket,
    Message,
    Packet,
    StarsPacket,
    TrackerPacket,
    validated,
)
from rtattitude.config.settings import CameraConfig, GyroConfig
from rtattitude.errors import InputError
from rtattitude.formats.importing.even_times import evenly
from rtattitude.formats.importing.mapping import CameraSource, GpsSource, GyroSource, TrackerSource
from rtattitude.formats.importing.sheet import Sheet, Values
from rtattitude.formats.tables.track import HEIGHT_NAMES, LATITUDE_NAMES, LONGITUDE_NAMES, METRES_IN
from rtattitude.geometry.vector import ARCSEC
from rtattitude.starid.reasons import why_misplaced

Timed = Iterator[tuple[int, Message]]

_PACKET_NS, _PACKET_SAMPLES = 100_000_000, 200
_STEPS_AROUND = 7
_RADIANS = {"rad": 1.0, "deg": math.radians(1), "arcsec": ARCSEC}
_RATES = {**{f"{name}/s": factor for name, factor in _RADIANS.items()}, "deg/h": ARCSEC}
_GYRO_NAMES = (
    r"((w|g|gyr|gyro|rate|omega|gyro_rate|angular_velocity|counts?)_?)?{0}|{0}_(rate|gyro)"
)
_TEMPERATURE_NAMES = r"(gyro_|imu_)?temp(erature)?(_c)?"


def gyro_packets(sheet: Sheet, name: str, source: GyroSource, settings: GyroConfig) -> Timed:
    given, axes = source.columns, len(settings.axes)
    if axes != (len(given) if given else 3):
        sheet.need("columns", f"the config gives this gyro {axes} axes, and each needs a column")
    if given:
        columns = [sheet.table.named(each) for each in given]
    else:
        columns = [sheet.column(None, _GYRO_NAMES.format(axis), "columns") for axis in "xyz"]
    named = {sheet.table.heading(column).unit for column in columns}
    # An angle may be an increment or a total, so a name alone is not enough for one.
    unit = source.unit or (
        named.pop() if len(named) == 1 and named <= {*_RATES, "counts"} else None
    )
    if unit is None:
        sheet.need("unit", "the names don't say what unit the rates are in")
        unit = "rad/s"
    if unit == "counts" and not settings.rad_per_count:
        raise InputError(
            f"{sheet.table.path} has counts, but the config has no gyros.{name}.rad_per_count"
        )

    warm = sheet.optional(source.temperature, _TEMPERATURE_NAMES, "temperature")
    last_ns = None
    for t_ns, numbers, lines in evenly(sheet, sheet.values(columns, 0, warm)):
        numbers, temperatures_c = numbers[:, :axes], numbers[:, axes:]
        key, samples = "rate_rad_s", numbers * _RATES.get(unit, 1.0)
        if unit == "counts":
            for row in np.flatnonzero(((numbers % 1 != 0) | (abs(numbers) > 2**53)).any(axis=1))[
                :1
            ]:
                raise sheet.table.fault(
                    lines[row], "a count must be a whole number, of up to 15 digits"
                )
            key, samples = "counts", numbers.astype(np.int64)
        elif unit in _RADIANS:
            steps_s = np.diff(t_ns, prepend=t_ns[0] if last_ns is None else last_ns) * 1e-9
            usual_s = (
                median_filter(steps_s, _STEPS_AROUND, mode="mirror")
                if len(t_ns) > 2
                else steps_s.max()
            )
            usual_s, last_ns = np.where(usual_s > 0, usual_s, 1.0), t_ns[-1]
            # After lost rows, an increment is still that of one sample.
            is_usual = (steps_s > 0) & (steps_s < 1.75 * usual_s)
            samples = numbers * _RADIANS[unit] / np.where(is_usual, steps_s, usual_s)[:, None]
        for start, stop in packet_spans(t_ns):
            # With no seq, a pause in the table is not taken for a step of the clock.
            fields = {"t_ns": t_ns[start:stop].tolist(), key: samples[start:stop].tolist()}
            if len(read_c := temperatures_c[start:stop][np.isfinite(temperatures_c[start:stop])]):
                fields["temperature_c"] = float(read_c.mean())
            yield (
                fields["t_ns"][-1],
                checked_packet(sheet, lines[start], GyroPacket, f"gyro/{name}", fields),
            )


def gps_packets(sheet: Sheet, name: str, source: GpsSource) -> Timed:
    columns = [
        sheet.column(source.lat, LATITUDE_NAMES, "lat"),
        sheet.column(source.lon, LONGITUDE_NAMES, "lon"),
        sheet.column(source.height, HEIGHT_NAMES, "height"),
    ]
    metres = METRES_IN.get(source.height_unit or sheet.table.heading(columns[2]).unit or "", 1.0)
    degrees = [
        math.degrees(1) if sheet.table.heading(k).unit == "rad" else 1.0 for k in columns[:2]
    ]
    columns += map(sheet.table.named, source.velocity_ned or ())
    for t_ns, numbers, line in rows_in(sheet.values(columns, 0)):
        lat, lon, height = (numbers[:3] * [*degrees, metres]).tolist()
        fields = {"t_ns": t_ns, "lat_deg": lat, "lon_deg": lon, "height_m": height}
        if source.velocity_ned:
            fields["velocity_ned_m_s"] = numbers[3:].tolist()
        yield t_ns, checked_packet(sheet, line, GpsPacket, f"gps/{name}", fields)


def tracker_packets(sheet: Sheet, name: str, source: TrackerSource) -> Timed:
    table = sheet.table
    if source.q:
        columns = [table.named(each) for each in source.q]
    elif all(len(table.matching(f"q(uat)?_?{part}")) == 1 for part in "xyzw"):
        columns = [table.matching(f"q(uat)?_?{part}")[0] for part in "xyzw"]
    else:
        sheet.need("q", "the names don't say which columns are x, y, z and the scalar w")
        columns = []
    stated = [
        k
        for axis in "xyz"
        for k in table.matching(f"sigma_?{axis}")
        if table.heading(k).unit in _RADIANS
    ]
    if source.sigma_arcsec is None and len(stated) != 3:
        sheet.need("sigma_arcsec", "nothing says how good these attitudes are")
    stated = [] if source.sigma_arcsec else stated
    radians = [_RADIANS[table.heading(k).unit or ""] for k in stated]
    for t_ns, numbers, line in rows_in(sheet.values([*columns, *stated], 1)):
        q = numbers[:4] * ([-1, -1, -1, 1] if source.inverse else 1)
        sigma = (
            np.multiply(source.sigma_arcsec, ARCSEC)
            if source.sigma_arcsec
            else numbers[4:] * radians
        )
        fields = {"t_ns": t_ns, "q": q.tolist(), "sigma_rad": sigma.tolist()}
        yield t_ns, checked_packet(sheet, line, TrackerPacket, f"tracker/{name}", fields)


def star_packets(sheet: Sheet, name: str, source: CameraSource, settings: CameraConfig) -> Timed:
    """A row for each star. Those of one time are one frame's."""
    x, y = (
        sheet.column(getattr(source, k), rf"(centroid_)?{k}(_?centroid|_image|pix)?", k)
        for k in "xy"
    )
    flux = magnitude = None
    if source.magnitude is None:
        flux = sheet.optional(source.flux, r"flux|counts|intensity|brightness", "flux")
    if flux is None:
        magnitude = sheet.column(
            source.magnitude, r"mag|magnitude", "magnitude" if source.magnitude else "flux"
        )
    sigma = sheet.optional(source.sigma, r"sigma", "sigma")
    columns = [k for k in (x, y, flux, magnitude, sigma) if k is not None]
    is_from_one = sheet.table.heading(x).name.endswith("_image")  # as SExtractor names them
    for t_ns, stars, line in _frames(sheet.values(columns, 0)):
        stars[:, :2] -= is_from_one if source.first_pixel is None else source.first_pixel
        if cause := why_misplaced(stars, settings.width_px, settings.height_px):
            raise sheet.table.fault(line, cause)
        if flux is None:
            stars[:, 2] = 10 ** (-0.4 * stars[:, 2].clip(-50, 50))
        lists = dict(zip(("x_px", "y_px", "flux", "sigma_px"), stars.T.tolist(), strict=False))
        fields = {"t_ns": t_ns, "exposure_s": source.exposure_s or 0.0, **lists}
        yield t_ns, checked_packet(sheet, line, StarsPacket, f"stars/{name}", fields)


def packet_spans(t_ns: Ints) -> Iterator[tuple[int, int]]:
    is_first = np.diff((t_ns - 1) // _PACKET_NS) > 0
    edges = np.union1d(
        np.flatnonzero(is_first) + 1, [*range(0, len(t_ns), _PACKET_SAMPLES), len(t_ns)]
    )
    return pairwise(edges.astype(int).tolist())


def rows_in(blocks: Iterator[Values]) -> Iterator[tuple[int, Floats, int]]:
    for t_ns, numbers, lines in blocks:
        yield from zip(t_ns.tolist(), numbers, lines.tolist(), strict=True)


def _frames(blocks: Iterator[Values]) -> Iterator[tuple[int, Floats, int]]:
    held: tuple[int, Floats, int] | None = None
    for t_ns, numbers, lines in blocks:
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(t_ns)) + 1).tolist(), len(t_ns)]):
            if held and held[0] == t_ns[start]:
                held = held[0], np.vstack([held[1], numbers[start:stop]]), held[2]
                continue
            if held:
                yield held
            held = int(t_ns[start]), numbers[start:stop], int(lines[start])
    if held:
        yield held


def checked_packet(
    sheet: Sheet, line: int, kind: type[Packet], topic: str, fields: dict[str, Any]
) -> Message:
    fields = {"v": VERSION} | fields
    try:
        validated(kind, fields)
    except InputError as error:
        where = "this line or one soon after: " if kind.most_bytes == LIST_BYTES else ""
        raise sheet.table.fault(line, f"{where}{error}") from None
    return Message(topic, msgpack.packb(fields))
