"""Cuts the lines of a target list into named cells, with a header or without."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from rtattitude.errors import InputError
from rtattitude.formats.tables.coordinates import CELL, CoordinatePair, Unit, find_coordinates
from rtattitude.formats.tables.layout import COMMENTS, is_a_total
from rtattitude.formats.tables.target_header import Header, cells_of, header_in

_EQUINOX = re.compile(r"[JB]\d{4}(\.\d*)?|(1950|2000)(\.0*)?|ICRS", re.IGNORECASE)
_OTHER_AXES = re.compile(r"^\D*\b(l\W+b|glon\W+glat|az\w*\W+(el|alt)\w*)\b\D*$", re.IGNORECASE)
_FRAMES = {"FK4": "B1950", "FK5": "J2000", "ICRS": "ICRS"}
_NUMERIC = re.compile(r"[-+−]?\d[\d.,]*")
# A cell in quotes may run over several lines. An arcsecond's mark never begins a cell.
_QUOTED = re.compile(r'(?:^|(?<=[,;\t|]))"(?:[^"]|""){0,2000}"(?=[,;\t|]|$)', re.M)
_BREAK = "\x1e"
_ADVICE = "Put commas between the columns, under a header such as name,ra,dec."

log = logging.getLogger(__name__)


class Row(NamedTuple):
    place: str  # for messages
    cells: dict[str, str]  # by a header's keys
    units: Mapping[str, Unit | None] = {}  # as the header gives them

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")


def rows_of(text: str, source: str) -> Iterator[Row]:
    text = _QUOTED.sub(lambda cell: cell[0].replace("\n", _BREAK), text.replace("\ufeff", ""))
    lines, number = [], 1
    for line in text.split("\n"):
        lines.append((f"{source}, line {number}", line.replace(_BREAK, " ").rstrip("\x1a")))
        number += 1 + line.count(_BREAK)
    has_header = any(header_in(line) for _, line in lines[:100])
    yield from (_under_headers if has_header else _with_no_header)(lines)


def _under_headers(lines: Sequence[tuple[str, str]]) -> Iterator[Row]:
    header = None
    for place, line in lines:
        if found := header_in(line):
            header = found
        elif _is_no_row(line):
            continue
        elif header is None:
            if (pair := find_coordinates(line.replace(",", CELL))) and any(pair.rank[:3]):
                log.warning("%s is above the header, and is left out", place)
        elif units := header.with_units_of(line):
            header = units
        else:
            yield _under(header, _without_remark(line), place)


def _with_no_header(lines: Sequence[tuple[str, str]]) -> Iterator[Row]:
    has_warned = False
    for place, line in lines:
        if _OTHER_AXES.search(line):
            raise InputError(f"{place}: this header has neither ra nor dec")
        if _is_no_row(line):
            continue
        if not re.search(r"\d", line):
            log.warning("%s: %.60r has no coordinates, and is left out", place, line.strip())
            continue
        row, has_extras = row_of(line, place)
        if has_extras and not has_warned:
            log.warning("%s: the numbers after the declination are not used", place)
        has_warned |= has_extras
        yield row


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


def _coordinates_in(line: str, place: str) -> CoordinatePair:
    separators = [mark for mark in "\t;|" if mark in re.sub('"[^"]*"', "", line)][:1] or [","]
    readings = [CELL.join(cells_of(line, separators[0]))]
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


def _under(header: Header, line: str, place: str) -> Row:
    keys, cells = header.keys, cells_of(line, header.separator)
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
    if ("ra_minutes" in named) != ("dec_minutes" in named):
        raise InputError(f"{place}: only one of its two angles has a column of minutes")
    for key in ("ra", "dec"):
        parts = (named.pop(each, "") for each in (key, f"{key}_minutes", f"{key}_seconds"))
        named[key] = " ".join(parts).strip()
    sign = named.pop("dec_sign", "")
    named["dec"] = {"N": "+", "S": "-", "1": "+", "-1": "-"}.get(sign, sign) + named["dec"]
    # Observers' lists say epoch for equinox, but only of these two.
    if re.fullmatch(r"[JB]?(1950|2000)(\.0*)?", epoch := named.pop("epoch", "")):
        named.setdefault("equinox", epoch)
    if (frame := named.pop("frame", "").upper()) in ("GALACTIC", "ECLIPTIC"):
        raise InputError(
            f"{place}: its frame is {frame.lower()}, and only equatorial ones are read"
        )
    if equinox := _FRAMES.get(frame) or header.equinox:
        named.setdefault("equinox", equinox)
    return Row(place, named, header.units)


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


def _is_no_row(line: str) -> bool:
    """A comment, a rule, a blank or a total."""
    is_total = is_a_total(re.split(r"[,;\t|]| +(?=\d)", line))
    return is_total or line.lstrip().startswith(COMMENTS) or not re.search(r"\w", line)


def _without_remark(line: str) -> str:
    return re.sub(r"\s#(\s[^\"]*)?$", "", line)
