"""The middle of an exposure, by a FITS header (FITS 4.0, section 9, and capture programs)."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from rtattitude.formats.images.headers import DAY_S, Header, is_plausible, number_in
from rtattitude.formats.tables.times import iso_ns
from rtattitude.formats.time_scales import MJD_ZERO_NS, scale_named, utc_ns

_JD_OF_MJD_ZERO = Decimal("2400000.5")
_BEFORE_1999 = re.compile(r"^(\d\d)/(\d\d)/(\d\d)$")
_NEGLIGIBLE_S = 1e-3


class Stamp(NamedTuple):
    t_ns: int
    resolution_s: float  # of its last digit

    @property
    def time(self) -> datetime:
        return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=(self.t_ns + 500) // 1000)


def time_sigma_s(resolution_s: float) -> float | None:
    """The rms error of a time whose further digits were cut off, which is worse than rounding."""
    return resolution_s / 3**0.5 if resolution_s > _NEGLIGIBLE_S else None


def middle_of(header: Header) -> Stamp | None:
    """In UTC. The first time that is stated stands, unless a finer one agrees with it."""
    if not (stamps := sorted(_middles(header), key=lambda each: each.resolution_s >= DAY_S)):
        return None
    best = stamps[0]
    for other in stamps[1:]:
        apart_s = abs(other.t_ns - best.t_ns) * 1e-9
        # One that only repeats a coarse time in more digits says no more.
        if 2 * other.resolution_s + 1e-5 < apart_s < best.resolution_s + other.resolution_s:
            best = other
    if (scale := scale_named(header.get("TIMESYS"))) is None:
        return Stamp(best.t_ns, DAY_S)
    return Stamp(utc_ns(np.array([best.t_ns]), scale).item(), best.resolution_s)


def _middles(header: Header) -> Iterator[Stamp]:
    span_s = max(number_in(header, "TELAPSE", "EXPTIME", "EXPOSURE", "XPOSURE"), 0.0)
    half_ns = round(min(span_s, DAY_S) * 0.5e9)
    starts, ends = [*_stated(header, "BEG"), *_stated(header, "OBS")], [*_stated(header, "END")]
    yield from _stated(header, "AVG")
    if starts and ends and not span_s:
        for start in starts:
            end = min(ends, key=lambda each: each.resolution_s)
            yield Stamp((start.t_ns + end.t_ns) // 2, max(start.resolution_s, end.resolution_s))
        return
    yield from (Stamp(t_ns + half_ns, resolution_s) for t_ns, resolution_s in starts)
    # Some programs stamp the end after the readout, so it doesn't refine a start.
    if not any(each.resolution_s < DAY_S for each in starts):
        yield from (Stamp(t_ns - half_ns, resolution_s) for t_ns, resolution_s in ends)


def _stated(header: Header, which: str) -> Iterator[Stamp]:
    text = _BEFORE_1999.sub(r"19\3-\2-\1", str(header.get(f"DATE-{which}", "")).strip())
    if ":" not in text:
        keys = (f"TIME-{which}", *["UT", "UTSTART"] * (which == "OBS"))
        clocks = (str(header.get(key, "")).strip() for key in keys)
        text += next((f"T{clock}" for clock in clocks if ":" in clock), "")
    stamps = []
    with suppress(ValueError):
        clock = re.search(r":\d\d(:\d\d[.,]?(\d*))?", text)
        resolution_s = DAY_S if not clock else 10.0 ** -len(clock[2]) if clock[1] else 60.0
        stamps.append(Stamp(iso_ns(text if clock else f"{text}T00:00"), resolution_s))
    for key, zero in ((f"MJD-{which}", Decimal(0)), (f"JD-{which}", _JD_OF_MJD_ZERO)):
        if count := number_in(header, key):
            days = Decimal(repr(count)).normalize()
            t_ns = MJD_ZERO_NS + int((days - zero) * 86_400 * 10**9)
            stamps.append(Stamp(t_ns, DAY_S * 10.0 ** min(int(days.as_tuple().exponent), 0)))
    yield from (each for each in stamps if abs(each.t_ns) < 2**62 and is_plausible(each.time))
