"""A column's name, and the unit that it may give."""

import re
from typing import NamedTuple

_PLAIN_UNITS = ("s", "ms", "us", "ns", "rad", "deg", "arcsec", "counts", "m", "km", "ft", "px")
# How people write each, once it is in lower case with underscores.
_UNITS = {
    **dict.fromkeys(("rad_s", "rad_sec", "rads", "rps"), "rad/s"),
    **dict.fromkeys(("deg_s", "deg_sec", "degs", "dps"), "deg/s"),
    **dict.fromkeys(("deg_h", "deg_hr", "dph"), "deg/h"),
    **dict.fromkeys(("sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("usec", "micros", "microseconds"), "us"),
    **dict.fromkeys(("degrees", "degree"), "deg"),
    **dict.fromkeys(("metres", "meters"), "m"),
    **{"arcsec_s": "arcsec/s", "m_s": "m/s", "feet": "ft", "count": "counts"},
    **{"pix": "px", "pixels": "px"},
    **{unit: unit for unit in _PLAIN_UNITS},
}


class Heading(NamedTuple):
    name: str  # in lower case, with underscores
    unit: str | None

    @classmethod
    def of(cls, text: str) -> "Heading":
        words = _words(text)
        for count in (2, 1):
            if len(words) > count and (unit := _UNITS.get("_".join(words[-count:]))):
                return cls("_".join(words[:-count]), unit)
        # As in "Alt (ft MSL)".
        lengths = (unit for word in words[1:] if (unit := _UNITS.get(word)) in ("ft", "km"))
        return cls("_".join(words), next(lengths, None))


def is_a_unit(text: str) -> bool:
    return "_".join(_words(text)) in (*_UNITS, "utc", "mag", "") or text.startswith(("[", "("))


def _words(text: str) -> list[str]:
    """In a code page that is not known, a degree sign or a µ reads as U+FFFD."""
    text = re.sub(r"[°º\ufffd]", " deg ", re.sub(r"[µμ\ufffd]s\b", "us", text.lower()))
    return re.findall(r"[^\W_]+", text)
