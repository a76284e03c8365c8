"""What the header of a target list says: which column is which, and in what units."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from rtattitude.formats.tables.coordinates import Unit
from rtattitude.formats.tables.layout import COMMENTS

_UNITS: dict[str, Unit] = {
    "(h|hr|hrs|hours?|hms|h_m_s|hh_?mm_?ss(_?s+)?)": "hours",
    "(d|deg|degs|degrees?|dms|d_m_s|dd_?mm_?ss(_?s+)?)": "degrees",
    "(rad|radians?)": "radians",
}
_REMARKS = r"icrs|fk[45]|in|decimal|[jb]?(2000|1950)(_0)?"
_NOTES = rf"(?P<notes>(_?({_REMARKS}|{'|'.join(_UNITS)}))*)"
_RA = "(target_|obj_?)?(ra|r_a|right_?ascension|alpha|α)"
_DEC = "(target_|obj_?)?(de|dec|decl|declination|delta|δ)"
_MINUTES, _SECONDS = "(m|mm|(arc)?min(ute)?s?)", "(s|ss|(arc)?sec(ond)?s?)"
_COLUMNS = {
    "ra_minutes": f"{_RA}_?{_MINUTES}",
    "ra_seconds": f"{_RA}_?{_SECONDS}",
    "dec_sign": f"({_DEC}_?)?sign",
    "dec_minutes": f"{_DEC}_?{_MINUTES}",
    "dec_seconds": f"{_DEC}_?{_SECONDS}",
    "ra": _RA + _NOTES,
    "dec": _DEC + _NOTES,
    "coordinates": rf"(coord(inate)?s?1?|position|ra_?dec){_NOTES}",
    "name": "((target|object|source|star)(_?(name|id))?|name|main_id|identifier|designation)",
    "roll": f"roll{_NOTES}",
    "pa": f"(pa|position_angle){_NOTES}",
    "equinox": "equinox",
    "epoch": "epoch",
    "frame": "frame|radesys|system",
    "pitch": f"(carrier_)?pitch{_NOTES}",
    "yaw": f"(carrier_)?yaw{_NOTES}",
    "carrier_roll": f"carrier_roll{_NOTES}",
}
_MARKS = {"[°º]": " deg ", "[\"″]|''": " sec ", "['′]": " min ", r"(?<=\w)[-+±/]+$": " sign"}


class Header(NamedTuple):
    separator: str
    keys: list[str]  # those of _COLUMNS; empty for a column that is not used
    units: dict[str, Unit | None]
    equinox: str

    def with_units_of(self, line: str) -> "Header | None":
        """If it is a row of units."""
        if re.search(r"\d", line):
            return None
        cells = zip(self.keys, cells_of(line, self.separator), strict=False)
        units = {key: unit for key, cell in cells if (unit := _unit_in(_words(cell)))}
        return self._replace(units=self.units | units) if "ra" in units else None


def header_in(line: str) -> Header | None:
    text = line.lstrip("#%/ ") if line.lstrip().startswith(COMMENTS) else line
    for separator in (mark for mark in "\t;|, " if mark in text):
        # With blanks for separators, a unit in brackets still belongs to its name.
        joined = re.sub(r" +(?=[(\[])", "", text) if separator == " " else text
        words = list(map(_words, cells_of(joined, separator)))
        keys, notes = map(list, zip(*map(_column, words or [""]), strict=True))
        is_prose = text != line and separator in ", " and sum(map(bool, keys)) * 2 <= len(keys)
        if not ({"ra", "dec"} <= set(keys) or {"coordinates", "name"} <= set(keys)) or is_prose:
            continue
        keys = _settled(keys, words)
        noted = dict(zip(keys, notes, strict=True))
        noted.setdefault("ra", noted.get("coordinates", ""))
        equinox = re.search("[jb]?(2000|1950)|icrs", noted["ra"])
        units = {key: _unit_in(note) for key, note in noted.items()}
        return Header(separator, keys, units, equinox[0] if equinox else "")
    return None


def cells_of(line: str, separator: str) -> Sequence[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    with suppress(csv.Error):
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        return [cell.strip() for cell in cells]
    return [line]


def _settled(keys: list[str], words: list[str]) -> list[str]:
    """Each key once. An angle over three columns may have its name only on the first, or on all."""
    for key in {"ra", "dec"} & set(keys):
        at = keys.index(key)
        parts = rf"(({_MINUTES}|{words[at]})?,({_SECONDS}|{words[at]})?)"
        if re.fullmatch(parts, ",".join(words[at + 1 : at + 3])):
            keys[at + 1 : at + 3] = f"{key}_minutes", f"{key}_seconds"
    keys = [key if key not in keys[:k] else "" for k, key in enumerate(keys)]
    if "ra" in keys and "dec" in keys:
        keys = ["" if key == "coordinates" else key for key in keys]
    return keys if "name" in keys or keys[0] else ["name", *keys[1:]]


def _column(words: str) -> tuple[str, str]:
    """Its key, and what else its name says."""
    for key, pattern in _COLUMNS.items():
        if len(words) < 60 and (match := re.fullmatch(pattern, words)):
            return key, match.groupdict().get("notes") or ""
    return "", ""


def _unit_in(note: str) -> Unit | None:
    words = re.sub(f"_?({_REMARKS})", "", note).strip("_")
    return next((unit for pattern, unit in _UNITS.items() if re.fullmatch(pattern, words)), None)


def _words(text: str) -> str:
    for mark, word in _MARKS.items():
        text = re.sub(mark, word, text)
    return "_".join(re.findall(r"[^\W_]+", text.lower()))
