"""The tables of coarse sensors and encoders, as the packets that those would have sent."""

import math
import re
from collections.abc import Mapping, Sequence

from rtattitude.bus.coarse_packets import COARSE_PACKETS
from rtattitude.formats.importing.mapping import (
    AccelerometerSource,
    BearingSource,
    EncoderSource,
    HeadingSource,
    MagnetometerSource,
)
from rtattitude.formats.importing.sheet import Sheet
from rtattitude.formats.importing.tables import Timed, checked_packet, packet_spans, rows_in
from rtattitude.sky.constants import STANDARD_GRAVITY_M_S2

CoarseSource = (
    MagnetometerSource | AccelerometerSource | BearingSource | HeadingSource | EncoderSource
)

# By each unit: how a column's name may end in it, and what takes it to the packet's own.
_FIELD_UNITS = {
    "nT": ("nt", 1.0),
    "uT": ("[uµμ]t|microtesla", 1e3),
    "T": ("tesla", 1e9),
    "gauss": ("g|ga|gauss", 1e5),
    "mG": ("mg|mgauss", 1e2),
}
_FORCE_UNITS = {"m/s2": ("m_s_?[2²]|mps2", 1.0), "g": ("g", STANDARD_GRAVITY_M_S2)}
_RADIANS = {"rad": 1.0, "deg": math.radians(1)}
_FIELD_NAMES, _FORCE_NAMES = (
    "m|b|mag|magnetometer|field|magnetic_field",
    "a|acc|accel|acceleration|force|linear_acceleration",
)


def coarse_packets(sheet: Sheet, topic: str, source: CoarseSource) -> Timed:
    if isinstance(source, MagnetometerSource):
        return _series(
            sheet, topic, "field_nt", *_vector(sheet, source, _FIELD_NAMES, _FIELD_UNITS)
        )
    if isinstance(source, AccelerometerSource):
        return _series(
            sheet, topic, "force_m_s2", *_vector(sheet, source, _FORCE_NAMES, _FORCE_UNITS)
        )
    if isinstance(source, EncoderSource):
        column = sheet.column(source.angle, "angle|encoder|el|elevation", "angle")
        return _series(sheet, topic, "angle_rad", [column], _radians(sheet, source, column))
    if isinstance(source, HeadingSource):
        return _headings(sheet, topic, source)
    return _bearings(sheet, topic, source)


def _series(sheet: Sheet, topic: str, key: str, columns: Sequence[int], factor: float) -> Timed:
    kind = COARSE_PACKETS[topic.partition("/")[0]]
    for t_ns, numbers, lines in sheet.values(columns, 0):
        samples = (numbers if len(columns) > 1 else numbers[:, 0]) * factor
        for start, stop in packet_spans(t_ns):
            fields = {"t_ns": t_ns[start:stop].tolist(), key: samples[start:stop].tolist()}
            yield t_ns.item(stop - 1), checked_packet(sheet, lines[start], kind, topic, fields)


def _bearings(sheet: Sheet, topic: str, source: BearingSource) -> Timed:
    kind = topic.partition("/")[0]
    columns = _three(sheet, source.columns, f"(({kind}|nadir|direction)_?)?{{}}")
    for t_ns, numbers, line in rows_in(sheet.values(columns, 1)):
        if numbers.any():  # zeros are what many write while it sees nothing
            fields = {"t_ns": t_ns, "direction": numbers.tolist()}
            yield t_ns, checked_packet(sheet, line, COARSE_PACKETS[kind], topic, fields)


def _headings(sheet: Sheet, topic: str, source: HeadingSource) -> Timed:
    column = sheet.column(source.heading, "(true_)?heading|hdt|hdg", "heading")
    pitch = sheet.optional(source.pitch, "pitch", "pitch")
    degrees = math.degrees(_radians(sheet, source, column))
    for t_ns, numbers, line in rows_in(sheet.values([column], 1, pitch)):
        named = zip(("heading_deg", "pitch_deg"), (numbers * degrees).tolist(), strict=False)
        fields = {"t_ns": t_ns} | {key: value for key, value in named if not math.isnan(value)}
        yield t_ns, checked_packet(sheet, line, COARSE_PACKETS["heading"], topic, fields)


def _vector(
    sheet: Sheet,
    source: MagnetometerSource | AccelerometerSource,
    names: str,
    units: Mapping[str, tuple[str, float]],
) -> tuple[list[int], float]:
    """Its columns, and the factor of their unit."""
    endings = "|".join(ending for ending, _ in units.values())
    columns = _three(sheet, source.columns, f"({names})_?{{}}(_({endings}))?")
    titles = [sheet.table.heading(column).name for column in columns]
    named = (
        unit
        for unit, (ending, _) in units.items()
        if all(re.search(f"_({ending})$", each) for each in titles)
    )
    unit: str | None = next(named, None) if source.unit is None else source.unit
    if unit is None:
        sheet.need("unit", "the names don't say what unit the values are in")
    return columns, units[unit][1] if unit else 1.0


def _three(sheet: Sheet, given: Sequence[str | int] | None, pattern: str) -> list[int]:
    if given:
        return [sheet.table.named(each) for each in given]
    return [sheet.column(None, pattern.format(axis), "columns") for axis in "xyz"]


def _radians(sheet: Sheet, source: HeadingSource | EncoderSource, column: int) -> float:
    if (unit := source.unit or sheet.table.heading(column).unit or "") not in _RADIANS:
        sheet.need("unit", "the name doesn't say whether the angle is in degrees or radians")
    return _RADIANS.get(unit, 1.0)
