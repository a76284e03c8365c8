"""Right ascensions and declinations as people type them, and where they stand in a line."""

import re
from itertools import product
from typing import Literal, NamedTuple

Unit = Literal["hours", "degrees", "radians"]
CELL = "\x1f"  # stands for a table's separator, and counts as a blank

# One character for one, so that a name can still be cut from the line as it was typed.
_PLAIN = str.maketrans("−–—‐‑′’‘´″”“º˚ʰᵐˢᵈ：\xa0\u202f\u2009HMDE", "-----''''\"\"\"°°hmsd:   hmde")
_FRACTION = r"(?:[.,]\d*)?"
_FIRST = r"(?:[-+] ?)?\d{1,3}(?: ?(?:h|d|deg|°) ?| ?: ?|[\s\x1f]+)"
_FORMS = {
    1: rf"(?:[-+] ?)?(?:\d{{1,3}}{_FRACTION}|\.\d+)(?:e[-+]?\d\d?)?"
    r"(?: ?(?:hours?|hrs?|h|degrees|deg|d|°|rad))?",
    2: rf"{_FIRST}\d\d?{_FRACTION}(?: ?[m'])?",
    3: rf"{_FIRST}\d\d?(?: ?[m':] ?|[\s\x1f]+)\d\d?(?:(?:s|\"|'')\.\d+|{_FRACTION}(?:s|\"|'')?)",
}
_ANGLE = re.compile("|".join(_FORMS.values()), re.ASCII)
_PAIRS = {
    (first, second): re.compile(
        rf"(?<![^\s\x1f])(?=({_FORMS[first]})(?:[\s\x1f]+|(?=[-+]))({_FORMS[second]})(?![^\s\x1f]))",
        re.ASCII,
    )
    for first, second in product(_FORMS, repeat=2)
}
_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", re.ASCII)
_BOUNDARY = re.compile(r"\x1f| {2,}|\t")


class Angle(NamedTuple):
    value: float
    unit: Unit | None  # if it is marked
    is_sexagesimal: bool


class Rank(NamedTuple):
    """How much two pieces of a line look like coordinates."""

    form: int  # 2 if both have seconds, and 1 if either has minutes
    marked: int  # how many have more than digits and blanks
    fractions: int  # how many are decimal fractions
    is_whole_cells: bool
    has_signed_minutes: bool


class CoordinatePair(NamedTuple):
    """A right ascension and a declination, side by side in a line."""

    rank: Rank
    before: str
    ra: str
    dec: str
    after: str
    rivals: int = 0  # other places in the line that do as well


def parse_angle(text: str) -> Angle:
    """Raises ValueError with the cause, in words that follow the text."""
    plain = _plain(text).strip()
    if not _ANGLE.fullmatch(plain):
        raise ValueError("which is not an angle")
    digits = re.sub(r"(s|\"|'')\.", ".", plain.replace(",", "."))
    parts = [float(part) for part in _NUMBER.findall(digits)]
    if max(parts[1:], default=0.0) > 60 or (len(parts) == 3 and parts[1] == 60):
        raise ValueError("whose minutes or seconds are over 60")
    value = sum(part / 60**place for place, part in enumerate(parts))
    marks: dict[str, Unit] = {"rad": "radians", "h": "hours", "d": "degrees", "°": "degrees"}
    unit = next((unit for mark, unit in marks.items() if mark in plain), None)
    return Angle(-value if plain.startswith("-") else value, unit, len(parts) > 1)


def find_coordinates(line: str) -> CoordinatePair | None:
    """The likeliest pair in a line whose separators are CELL. Of equals, the first."""
    plain, found = _plain(line), []
    for (first, second), pattern in _PAIRS.items():
        for match in pattern.finditer(plain):
            if rank := _rank(plain, match, first, second):
                (start, middle), (resume, end) = match.span(1), match.span(2)
                parts = line[:start], line[start:middle], line[resume:end], line[end:]
                found.append(CoordinatePair(rank, *parts))
    if not found:
        return None
    best = max(found, key=lambda each: (each.rank, -len(each.before)))
    return best._replace(rivals=sum(each.rank == best.rank for each in found) - 1)


def _plain(text: str) -> str:
    """A capital S means seconds only after minutes. Elsewhere it may mean south."""
    return re.sub(r"(m ?[\d.,]+)S", r"\1s", text.translate(_PLAIN))


def _rank(plain: str, match: re.Match[str], first: int, second: int) -> Rank | None:
    """By form alone. To go by range too would turn a mistyped angle into a misread line."""
    ra, dec = match.groups()
    is_bare = [bool(re.fullmatch(r"[-+\d.,\s\x1f]+", each)) for each in (ra, dec)]
    is_signed = dec[0] in "-+"
    for text, count, bare in zip((ra, dec), (first, second), is_bare, strict=True):
        starts_in_the_name = re.match(r"\d+\s+\d+[:m']", text)
        if starts_in_the_name or (CELL in text and text.count(CELL) != count - 1):
            return None
        # Bare numbers with blanks between them are sexagesimal only if the rest bears that out.
        if (
            count > 1
            and bare
            and (min(first, second) == 1 or not (is_signed or first == second == 3))
        ):
            return None
    sides = plain[: match.start(1)], plain[match.end(1) : match.start(2)], plain[match.end(2) :]
    boundaries = (
        not sides[0].strip() or _BOUNDARY.search(sides[0][-2:]),
        _BOUNDARY.search(sides[1]),
        not sides[2].strip() or _BOUNDARY.search(sides[2][:2]),
    )
    form = 2 if first == second == 3 else int(max(first, second) > 1)
    fractions = sum("." in each or "," in each for each in (ra, dec)) * (form == 0)
    return Rank(form, is_bare.count(False), fractions, all(boundaries), is_signed and form > 0)
