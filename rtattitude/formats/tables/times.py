"""Reads a table's times as Unix nanoseconds, with no rounding on the way."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np

from rtattitude.arrays import Ints
from rtattitude.config.values import unix_ns
from rtattitude.errors import InputError
from rtattitude.formats.tables.reader import TextBlock, TextTable
from rtattitude.formats.time_scales import MJD_ZERO_NS, utc_ns
from rtattitude.sky.constants import LATEST_NS

TIME_NAMES = (
    r"(unix_|utc_|event_|gps_)?(t|times?|time_?stamp|date_?time|date|epoch)(_utc|_unix)?"
    r"|utc|unix|m?jd"
)

_DAY_NS = 86_400 * 10**9
_NO_DATE_NS = -25_567 * _DAY_NS  # what strptime gives a bare time of day: one in 1900
_UNITS_NS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
# Each count's unit, and the Unix time of its zero.
COUNTS = {
    **{name: (unit_ns, 0) for name, unit_ns in _UNITS_NS.items()},
    "gps_s": (10**9, 315_964_800 * 10**9),
    "mjd": (_DAY_NS, MJD_ZERO_NS),
    "jd": (_DAY_NS, -4_881_175 * _DAY_NS // 2),
}
FORMATS = ("iso", *COUNTS)
EARLIEST_COUNT_NS = 315_532_800 * 10**9  # 1980: an earlier count is more likely one from switch-on
_ISO = re.compile(
    r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)[T ]+(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?"
    r" ?(?:Z|UTC|GMT)?(?:([-+])(\d\d):?(\d\d)?)?",
    re.I | re.ASCII,
)
# The other dates that can mean only one thing: 12.09.2026, and 12 Sep 2026.
_DAY_FIRST = re.compile(
    r"^(\d\d?)(?:\.(\d\d?)\.|[ -]([a-z]{3})[a-z]*[ -])(\d{4})\b", re.I | re.ASCII
)
_SLASHED = re.compile(r"^(\d\d?)[-/](\d\d?)[-/](\d{4})\b", re.ASCII)
_HALF_DAY = re.compile(r"\b(\d\d?)(:[\d:.,]+) ?([AP])M$", re.I | re.ASCII)
_LOCAL = re.compile(r"(^|_)(local|[a-z]{1,2}[sd]t|[cew]et|(utc|gmt)_\d+)(_|$)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


@dataclass(frozen=True)
class TimeFormat:
    name: str | None = None  # one of FORMATS, or a pattern for strptime; None to work it out
    epoch_ns: int | None = None  # from which a count runs
    offset_s: float = 0.0
    # What the user would set, for messages.
    keys: tuple[str, str] = ("time_format", "epoch")

    @classmethod
    def from_options(
        cls, name: str | None, epoch: str | None, keys: tuple[str, str]
    ) -> "TimeFormat":
        """As they were typed after the options that are `keys`."""
        try:
            name = name and check_format(name)
        except ValueError as error:
            raise InputError(f"{keys[0]}: {error}") from None
        try:
            epoch_ns = iso_ns(epoch) if epoch else None
        except ValueError as error:
            raise InputError(f"{keys[1]} is {epoch!r:.60}, {error}") from None
        return cls(name, epoch_ns, keys=keys)


def check_format(name: str) -> str:
    if name not in FORMATS and "%" not in name:
        raise ValueError(
            f"give one of {', '.join(FORMATS)}, or a pattern such as %d/%m/%Y %H:%M:%S.%f"
        )
    return name


def iso_ns(text: str) -> int:
    """UTC if it has no zone. A leap second runs on into the next, as Unix time does."""
    if not (match := _ISO.fullmatch(_year_first(text.strip()))):
        raise ValueError("which is not a date and time with the year first")
    *whole, fraction, sign, zone_h, zone_min = match.groups("0")
    year, month, day, hour, minute, second = map(int, whole)
    try:
        days = (date(year, month, day) - date(1970, 1, 1)).days
    except ValueError:
        raise ValueError("and there is no such day") from None
    if hour > 23 or minute > 59 or second > 60:
        raise ValueError("and there is no such time of day")
    zone_s = (3_600 * int(zone_h) + 60 * int(zone_min)) * (-1 if sign == "-" else 1)
    seconds = 86_400 * days + 3_600 * hour + 60 * minute + second - zone_s
    return seconds * 10**9 + int(fraction[:9].ljust(9, "0"))


def _year_first(text: str) -> str:
    if half := _HALF_DAY.search(text):
        text = f"{text[: half.start()]}{int(half[1]) % 12 + 12 * (half[3] in 'Pp')}{half[2]}"
    if not (match := _DAY_FIRST.match(text)):
        return text
    day, month, name, year = match.groups("")
    number = _MONTHS.index(name.lower()) + 1 if name.lower() in _MONTHS else month
    return f"{year}-{number}-{day}{text[match.end() :]}"


def patterned_ns(text: str, pattern: str) -> int:
    try:
        time = datetime.strptime(text, pattern)
    except (ValueError, re.error):
        raise ValueError(f"which doesn't fit {pattern}") from None
    return unix_ns(time if time.tzinfo else time.replace(tzinfo=UTC))


class TimeColumn:
    def __init__(
        self, table: TextTable, column: int, given: TimeFormat, date: int | None = None
    ) -> None:
        """`date` is the column of the day, if `column` has only the time of day."""
        self._date, self.columns = date, [column] if date is None else [column, date]
        self._table, self.column, self._given = table, column, given
        self._name = given.name
        self._as_iso = r"\g<0>"  # what a date such as 15/09/2026 stands for

    def read(self, block: TextBlock) -> Ints:
        given = self._given
        if self._date is not None:
            for row, day in zip(block.rows, block.texts(self._date), strict=True):
                row[self.column] = f"{day} {row[self.column].strip()}"
        name = self._name = self._name or self._guess(block)
        texts = block.texts(self.column)
        if (
            name == "ns"
            and re.fullmatch(r"(\d{19}\n)*", "\n".join([*texts, ""]), re.ASCII)
            and max(texts) < "4"
        ):
            t_ns = np.array(texts, np.int64) + (given.epoch_ns or 0)
        else:
            t_ns = np.array(block.parsed(self.column, self._parser(name)), np.int64)
        if name == "gps_s":
            t_ns = utc_ns(t_ns, "GPS")
        return t_ns + round(given.offset_s * 1e9)

    def _parser(self, name: str) -> Callable[[str], int]:
        epoch_ns, (format_key, epoch_key) = self._given.epoch_ns, self._given.keys

        def parse(text: str) -> int:
            if name in COUNTS:
                unit_ns, zero_ns = COUNTS[name]
                t_ns = int(Decimal(self._table.plain(text)) * unit_ns) + (epoch_ns or zero_ns)
            else:
                text = _SLASHED.sub(self._as_iso, text) if name == "iso" else text
                t_ns = iso_ns(text) if name == "iso" else patterned_ns(text, name)
                if epoch_ns is not None and 0 <= t_ns - _NO_DATE_NS < _DAY_NS:
                    t_ns += epoch_ns - _NO_DATE_NS
            if 0 <= t_ns < EARLIEST_COUNT_NS and name in _UNITS_NS and epoch_ns is None:
                raise ValueError(
                    f"which is not a date. If it counts from one, give that as {epoch_key}."
                )
            if not 0 <= t_ns < LATEST_NS:
                raise ValueError(
                    f"which as {name} is not between 1970 and 2100. Check {format_key}."
                )
            return t_ns

        return parse

    def _order_of_dates(self) -> str:
        """The day is the number that passes 12, or else the one that moves on at midnight."""
        column, dates = self.columns[-1], dict[tuple[int, int], None]()
        for block in self._table.blocks([column], warns=False):
            found = filter(None, map(_SLASHED.match, block.texts(column)))
            dates |= dict.fromkeys((int(each[1]), int(each[2])) for each in found)
            if max(map(max, dates), default=0) > 12:
                break
        places = np.array(list(dates)).reshape(-1, 2)
        is_day = np.asarray((places > 12).any(axis=0))
        if (
            not is_day.any()
            and len(places) > 1
            and (np.diff(places, axis=0).sum(axis=1) == 1).all()
        ):
            is_day = np.ptp(places, axis=0) > 0
        return {(True, False): r"\3-\2-\1", (False, True): r"\3-\1-\2"}.get(tuple(is_day), r"\g<0>")

    def _guess(self, block: TextBlock) -> str:
        first, heading = block.texts(self.column)[0], self._table.heading(self.column)
        format_key = self._given.keys[0]

        def unclear(cause: str) -> InputError:
            return block.fault(0, f"{self._table.title(self.column)} is {first!r:.60}, {cause}")

        if re.search(r"[:/]|\d-\d+-\d", first):
            if _SLASHED.match(first):
                self._as_iso = self._order_of_dates()
            if not _ISO.fullmatch(_year_first(_SLASHED.sub(self._as_iso, first))):
                raise unclear(
                    f'whose form is not clear. Set {format_key}, as in "%d/%m/%Y %H:%M:%S.%f".'
                )
            if _LOCAL.search(heading.name) and not (
                re.search(r"Z|:.*[-+]", first) or self._given.offset_s
            ):
                raise unclear("which seems to be local time. Give its zone, or time_offset_s.")
            return "iso"
        if "gps" in heading.name:
            raise unclear(f"which may be GPS or Unix time. Set {format_key} to gps_s or s.")
        if heading.unit in _UNITS_NS or heading.name in COUNTS:
            return heading.unit or heading.name
        if self._given.epoch_ns is not None:
            if not re.fullmatch(f"{TIME_NAMES}|elapsed|elapsed_time|met|seconds|", heading.name):
                raise unclear(f"whose unit is not clear. Set {format_key}.")
            return "s"
        count = Decimal(block.parsed(self.column, self._table.plain)[0])
        return next((name for name, ns in _UNITS_NS.items() if count * ns < LATEST_NS), "ns")
