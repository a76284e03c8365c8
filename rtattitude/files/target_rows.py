"""Cuts the lines of a target list into named cells, with a header or without."""

import csv
import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from rtattitude.errors import InputError
from rtattitude.files.coordinates import CELL, Found, Unit, find_coordinates
from rtattitude.files.table_layout import COMMENTS

_UNITS: dict[str, Unit] = {
    "(h|hr|hrs|hours?|hms|h_m_s|hh_?mm_?ss(_?s+)?)": "hours",
    "(d|deg|degs|degrees?|dms|d_m_s|dd_?mm_?ss(_?s+)?)": "degrees",
    "(rad|radians?)": "radians",
}
_NOTES = rf"(?P<notes>(_?(icrs|fk5|in|decimal|[jb]?(2000|1950)(_0)?|{'|'.join(_UNITS)}))*)"
_COLUMNS = {
    "ra_minutes": "ra_?m(in)?",
    "ra_seconds": "ra_?s(ec)?",
    "dec_minutes": "dec?_?m(in)?",
    "dec_seconds": "dec?_?s(ec)?",
    "ra": rf"(target_|obj_?)?(ra|r_a|right_?ascension|alpha|α){_NOTES}",
    "dec": rf"(target_|obj_?)?(de|dec|decl|declination|delta|δ){_NOTES}",
    "coordinates": rf"(coord(inate)?s?|position|ra_?dec){_NOTES}",
    "name": "((target|object|source|star)(_?(name|id))?|name|main_id|identifier|designation)",
    "roll": "roll(_deg)?",
    "pa": "(pa|position_angle)(_deg)?",
    "equinox": "equinox",
    "epoch": "epoch",
    "pitch": "(carrier_)?pitch(_deg)?",
    "yaw": "(carrier_)?yaw(_deg)?",
    "carrier_roll": "carrier_roll(_deg)?",
}
_EQUINOX = re.compile(r"[JB]\d{4}(\.\d*)?|(1950|2000)(\.0*)?|ICRS", re.IGNORECASE)
_OTHER_AXES = re.compile(r"^\D*\b(l\W+b|glon\W+glat|az\w*\W+(el|alt)\w*)\b\D*$", re.IGNORECASE)
_NUMERIC = re.compile(r"[-+−]?\d[\d.,]*")
_ADVICE = "Put commas between the columns, under a header such as name,ra,dec."

log = logging.getLogger(__name__)


class Row(NamedTuple):
    place: str  # for messages
    cells: dict[str, str]  # by the keys of _COLUMNS
    ra_unit: Unit | None = None  # by the header
    dec_unit: Unit | None = None

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")


class _Header(NamedTuple):
    separator: str
    keys: list[str]  # empty for a column that is not used
    units: dict[str, Unit | None]
    equinox: str


def rows_of(text: str, source: str) -> Iterator[Row]:
    lines = [(f"{source}, line {n}", line) for n, line in enumerate(text.split("\n"), 1)]
    lines = [(place, line.replace("\ufeff", "").rstrip("\x1a")) for place, line in lines]
    has_header = any(_header(line, place) for place, line in lines[:100])
    header, extra_columns = None, []
    for place, line in lines:
        if found := _header(line, place):
            header = found
        elif not has_header and _OTHER_AXES.search(line):
            raise InputError(
                f"{place}: this header has neither ra nor dec, and only those are read"
            )
        elif _is_no_row(line, is_under_header=header is not None):
            continue
        elif header and (units := _units_row(line, header)):
            header = units
        elif header:
            yield _under(header, _without_remark(line), place)
        elif not has_header:
            row, has_extras = row_of(line, place)
            extra_columns += [place] * has_extras
            yield row
        elif find_coordinates(line.replace(",", CELL)):
            log.warning("%s is above the header, and is left out", place)
    if extra_columns:
        log.warning("%s: the numbers after the declination are not used", extra_columns[0])


def row_of(line: str, place: str) -> tuple[Row, bool]:
    """A line with no header: a name, and then the coordinates, or the other way round.

    And whether there are more numbers after them.
    """
    found = _coordinates_in(_without_remark(line), place)
    before, after = (
        [cell.strip() for cell in side.split(CELL) if cell.strip()]
        for side in (found.before, found.after)
    )
    rest = " ".join(after).split()
    if any(map(_NUMERIC.fullmatch, before[1:])) or _ends_in_numbers(" ".join(before)):
        raise _unclear(place)
    if rest[:1] == ["S"]:
        raise InputError(f"{place}: write a southern declination with a minus sign, not an S")
    cells = {"ra": found.ra, "dec": found.dec}
    if rest and _EQUINOX.fullmatch(rest[0]):
        cells["equinox"] = rest.pop(0)
    has_extras = bool(rest and _NUMERIC.fullmatch(rest[0]))
    cells["name"] = " ".join(before if before or has_extras else rest).strip('"')
    return Row(place, cells), has_extras


def _coordinates_in(line: str, place: str) -> Found:
    separators = [mark for mark in "\t;|" if mark in re.sub('"[^"]*"', "", line)][:1] or [","]
    readings = [CELL.join(_split(line, separators[0]))]
    if separators == [","] and not re.search(r"(?<!\d),|,(?!\d)", line):
        readings.insert(0, line)  # every comma could mark decimals
    choices = [found for each in readings if (found := find_coordinates(each))]
    if not choices:
        raise InputError(
            f"{place}: there is no right ascension and declination in {line.strip()!r:.80}"
        )
    best = max(choices, key=lambda found: found.rank)
    # Two decimal fractions side by side are coordinates, whatever numbers follow them.
    if best.rivals and best.rank.fractions < 2:
        raise InputError(f"{place}: {line.strip()!r:.80} can be read in two ways. {_ADVICE}")
    return best


def _under(header: _Header, line: str, place: str) -> Row:
    keys, cells = header.keys, _split(line, header.separator)
    if header.separator == " " and not _lines_up(cells, keys, line, place):
        cells = _blank_separated(line, keys, place)
    if any(cells[len(keys) :]):
        raise InputError(
            f"{place}: it has {len(cells)} values under {len(keys)} names. "
            "Put quotes round a name or number that holds the separator."
        )
    named = {key: cell for key, cell in zip(keys, cells, strict=False) if key and cell}
    if together := named.pop("coordinates", None):
        found = _coordinates_in(together, place)
        if found.before.strip() or found.after.strip():
            raise InputError(f"{place}: {together!r:.80} is not just a pair of coordinates")
        named |= {"ra": found.ra, "dec": found.dec}
    for key in ("ra", "dec"):
        parts = (named.pop(each, "") for each in (key, f"{key}_minutes", f"{key}_seconds"))
        named[key] = " ".join(parts).strip()
    # Observers' lists say epoch for equinox, but only of these two.
    if re.fullmatch(r"[JB]?(1950|2000)(\.0*)?", epoch := named.pop("epoch", "")):
        named.setdefault("equinox", epoch)
    if header.equinox:
        named.setdefault("equinox", header.equinox)
    units = header.units
    return Row(place, named, units.get("ra"), units.get("dec"))


def _lines_up(words: Sequence[str], keys: list[str], line: str, place: str) -> bool:
    """A name of two words and an empty column would make the count come out right, too."""
    if len(words) != len(keys) or "ra" not in keys:
        return len(words) == len(keys)
    named, best = dict(zip(keys, words, strict=True)), find_coordinates(line)
    if (own := find_coordinates(f"{named['ra']} {named['dec']}")) is None or best is None:
        return best is None
    if best.rank[:3] > own.rank[:3] and not best.rank.is_whole_cells:
        raise _unclear(place)
    return best.rank[:3] <= own.rank[:3]


def _blank_separated(line: str, keys: list[str], place: str) -> list[str]:
    """Names and angles may hold blanks too, so the coordinates are found first."""
    if "ra" not in keys or keys[keys.index("ra") + 1 :][:1] != ["dec"]:
        raise _unclear(place)
    found, at = _coordinates_in(line.replace("\t", "  "), place), keys.index("ra")
    before, after = (side.replace(CELL, " ").strip() for side in (found.before, found.after))
    leading = before.rsplit(None, at - 1) if keys[0] == "name" else before.split(None, at - 1)
    if len(leading) != at or any(map(_ends_in_numbers, leading)):
        raise _unclear(place)
    leading = [cell.strip('"') for cell in leading]
    return [*leading, found.ra, found.dec, *after.split(None, max(len(keys) - at - 3, 0))]


def _ends_in_numbers(name: str) -> bool:
    """M 31 has one. Two are more likely a piece of the coordinates."""
    words = name.split()
    return len(words) > 1 and all(map(_NUMERIC.fullmatch, words[-2:]))


def _unclear(place: str) -> InputError:
    return InputError(f"{place}: it isn't clear which numbers are the coordinates. {_ADVICE}")


def _header(line: str, place: str) -> _Header | None:
    text = line.lstrip("#%/ ") if line.lstrip().startswith(COMMENTS) else line
    for separator in (mark for mark in "\t;|, " if mark in text):
        # With blanks for separators, a unit in brackets still belongs to its name.
        names = _split(re.sub(r" +(?=[(\[])", "", text) if separator == " " else text, separator)
        matches = [_column(name) for name in names]
        keys = [key for key, _ in matches]
        is_prose = text != line and sum(map(bool, keys)) * 2 <= len(keys)
        if not ({"ra", "dec"} <= set(keys) or {"coordinates", "name"} <= set(keys)) or is_prose:
            continue
        keys = [key if key not in keys[:k] else "" for k, key in enumerate(keys)]
        if "ra" in keys and "dec" in keys:
            keys = ["" if key == "coordinates" else key for key in keys]
        if "name" not in keys and not keys[0]:
            keys[0] = "name"
        notes = {key: note for key, (_, note) in zip(keys, matches, strict=True)}
        ra_note = notes.get("ra", notes.get("coordinates", ""))
        units = {"ra": _unit_in(ra_note), "dec": _unit_in(notes.get("dec", ""))}
        equinox = re.search("[jb]?(2000|1950)|icrs", ra_note)
        return _Header(separator, keys, units, equinox[0] if equinox else "")
    return None


def _column(name: str) -> tuple[str, str]:
    """Its key, and what else its name says."""
    words = _words(name)
    for key, pattern in _COLUMNS.items():
        if len(words) < 60 and (match := re.fullmatch(pattern, words)):
            return key, match.groupdict().get("notes") or ""
    return "", ""


def _units_row(line: str, header: _Header) -> _Header | None:
    if re.search(r"\d", line):
        return None
    cells = dict(zip(header.keys, _split(line, header.separator), strict=False))
    units = {key: _unit_in(_words(cells.get(key, ""))) for key in ("ra", "dec")}
    return header._replace(units=units) if units["ra"] else None


def _unit_in(note: str) -> Unit | None:
    words = re.sub(r"_?(icrs|fk5|in|decimal|[jb]?(2000|1950)(_0)?)", "", note).strip("_")
    return next((unit for pattern, unit in _UNITS.items() if re.fullmatch(pattern, words)), None)


def _words(text: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", re.sub("[°º]", " deg ", text.lower())))


def _is_no_row(line: str, is_under_header: bool) -> bool:
    """A comment, a rule or a blank; or with no header, a title."""
    is_comment = line.lstrip().startswith(COMMENTS)
    return is_comment or not re.search(r"\w" if is_under_header else r"\d", line)


def _without_remark(line: str) -> str:
    return re.sub(r"\s#(\s[^\"]*)?$", "", line)


def _split(line: str, separator: str) -> Sequence[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    with suppress(csv.Error):
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        return [cell.strip() for cell in cells]
    return [line]
