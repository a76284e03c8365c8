"""Reads targets. Whether a right ascension is in hours is read from the list, said, or asked."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from rtattitude.config.toml_file import marked_encoding
from rtattitude.errors import InputError
from rtattitude.formats.tables.coordinates import Angle, Unit, parse_angle
from rtattitude.formats.tables.layout import encoding_of
from rtattitude.formats.tables.target_rows import Row, row_of, rows_of
from rtattitude.geometry.angles import direction_of, ra_dec_deg
from rtattitude.sky.equinox import Equinox

_MOST_BYTES, _LONGEST_LINE, _LONGEST_NAME = 20_000_000, 10_000, 200
_DEGREES_IN = {"hours": 15.0, "degrees": 1.0, "radians": math.degrees(1.0)}
_CARRIER = ("pitch", "yaw", "carrier_roll")

log = logging.getLogger(__name__)


class Target(NamedTuple):
    name: str
    ra_deg: float  # ICRS
    dec_deg: float
    roll_deg: float | None = None
    carrier_deg: tuple[float, ...] | None = None  # pitch, yaw and roll


def read_targets(
    path: Path, ra_unit: Unit | None, equinox: Equinox | None, encoding: str | None = None
) -> list[Target]:
    """`ra_unit` and `equinox` are for what the list leaves unsaid."""
    rows = list(rows_of(_text_of(path, encoding), str(path)))
    if not rows:
        raise InputError(f"{path} has no targets. Each needs a right ascension and a declination.")
    ras = [_angle(row, "ra") for row in rows]
    units = {form: _unmarked_unit(rows, ras, form, ra_unit) for form in (True, False)}
    return [
        _target(
            row, ra, ra.unit or row.units.get("ra") or units[ra.is_sexagesimal], equinox, number
        )
        for number, (row, ra) in enumerate(zip(rows, ras, strict=True), 1)
    ]


def parse_target(text: str, option: str, ra_unit: Unit | None, equinox: Equinox | None) -> Target:
    """From a command line, where a plain number is in degrees."""
    try:
        row, is_unclear = row_of(text, option)
    except InputError:
        is_unclear = True
    if is_unclear:
        raise InputError(
            f"{option}: give a right ascension and a declination, as in 83.63,22.01 or "
            f"5h34m32s,+22d00m52s; got {text!r:.80}"
        )
    ra = _angle(row, "ra")
    if not (ra.unit or ra.is_sexagesimal or ra_unit) and 0 < ra.value <= 24:
        log.warning("%s: RA %g is taken as degrees. For hours, write %gh.", option, *[ra.value] * 2)
    unit = ra.unit or (
        _unmarked_unit([row], [ra], True, ra_unit) if ra.is_sexagesimal else ra_unit or "degrees"
    )
    target = _target(row, ra, unit, equinox, 1)
    return target if row.cells["name"] else target._replace(name=text.strip()[:_LONGEST_NAME])


def _unmarked_unit(
    rows: Sequence[Row], ras: Sequence[Angle], is_sexagesimal: bool, given: Unit | None
) -> Unit:
    unmarked = [
        (row, ra.value)
        for row, ra in zip(rows, ras, strict=True)
        if ra.is_sexagesimal == is_sexagesimal and not (ra.unit or row.units.get("ra"))
    ]
    ambiguous = [row for row, value in unmarked if 0 < value <= 24]
    if given or not ambiguous:
        return given or "degrees"
    row, beyond = ambiguous[0], [row for row, value in unmarked if value > 24]
    about = f"RA {row.cells['ra']!r:.40}".replace("\\x1f", " ")
    if beyond and not is_sexagesimal:
        log.warning("%s: %s is taken as degrees, since others are over 24", row.place, about)
        return "degrees"
    if is_sexagesimal and not beyond:
        log.warning("%s: %s is taken as hours, minutes and seconds", row.place, about)
        return "hours"
    if beyond:  # one mistyped hour must not turn all the others into degrees
        row, about = beyond[0], "its RA is over 24, though others"
    raise row.fault(
        f"{about} could be hours or degrees. Add --ra-unit hours or --ra-unit degrees, "
        "or name the column ra_h or ra_deg."
    )


def _target(row: Row, ra: Angle, unit: Unit, default: Equinox | None, number: int) -> Target:
    dec = _angle(row, "dec")
    if (dec_unit := dec.unit or row.units.get("dec") or "degrees") == "hours":
        raise row.fault("the declination is in hours. Give the right ascension first.")
    ra_deg, dec_deg = ra.value * _DEGREES_IN[unit], dec.value * _DEGREES_IN[dec_unit]
    if not -180 * (unit != "hours") <= ra_deg <= 360:
        raise row.fault(f"the right ascension is {ra.value:g} {unit}, which is out of range")
    if abs(dec_deg) > 90:
        raise row.fault(f"the declination is {dec_deg:g}°, and must be from -90 to 90")
    equinox = default or Equinox()
    if "equinox" in row.cells:
        try:
            equinox = Equinox.parse(row.cells["equinox"])
        except InputError as error:
            raise row.fault(str(error)) from None
    if equinox.year != 2000 or equinox.kind == "T":  # J2000 is the ICRS, to 0.03″
        place = equinox.to_icrs(direction_of(ra_deg, dec_deg), equinox.year)
        ra_deg, dec_deg = map(float, ra_dec_deg(place))
    name = " ".join(row.cells.get("name", "").split())[:_LONGEST_NAME] or f"target {number}"
    return Target(name, ra_deg % 360, dec_deg, _roll_deg(row), _carrier_deg(row))


def _roll_deg(row: Row) -> float | None:
    if "roll" in row.cells:
        return _degrees(row, "roll")
    return -_degrees(row, "pa") if "pa" in row.cells else None


def _carrier_deg(row: Row) -> tuple[float, ...] | None:
    if not any(key in row.cells for key in _CARRIER):
        return None
    if missing := [key for key in _CARRIER if key not in row.cells]:
        raise row.fault(f"the carrier needs pitch, yaw and carrier_roll, and has no {missing[0]}")
    return tuple(_degrees(row, key) for key in _CARRIER)


def _degrees(row: Row, key: str) -> float:
    angle = _angle(row, key)
    return angle.value * _DEGREES_IN[angle.unit or row.units.get(key) or "degrees"]


def _angle(row: Row, key: str) -> Angle:
    title = {"ra": "right ascension", "dec": "declination"}.get(key, key)
    if not (text := row.cells[key]):
        raise row.fault(f"it has no {title}")
    try:
        return parse_angle(text)
    except ValueError as error:
        raise row.fault(f"the {title} is {' '.join(text.split())!r:.60}, {error}") from None


def _text_of(path: Path, given: str | None) -> str:
    encoding = given or encoding_of(path)
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
        text = data.decode(encoding, errors="replace")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (LookupError, UnicodeError):
        raise InputError(f"{given!r:.40} is not an encoding, such as cp1251 or shift_jis") from None
    if unread := text.count("\ufffd"):
        # Text in a code page seldom happens to make a valid character of UTF-8.
        is_unmarked = not given and encoding == marked_encoding(b"")
        if is_unmarked and 2 * unread > len(text) - len(text.encode("ascii", "ignore")):
            log.warning("%s is not UTF-8, and is read as Windows-1252. See --encoding.", path)
            text = data.decode("cp1252", errors="replace")
        else:
            log.warning("%s: %d of its characters can't be read", path, unread)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if len(data) > _MOST_BYTES or "\0" in text or max(map(len, text.split("\n"))) > _LONGEST_LINE:
        raise InputError(f"{path} is not a list of targets in plain text. Save it as CSV.")
    return text
