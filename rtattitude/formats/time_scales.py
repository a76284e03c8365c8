"""From the time scales of FITS 4.0 (section 9.2.1) to UTC. All times count as Unix time does."""

import re

import erfa
import numpy as np

from rtattitude.arrays import Ints

MJD_ZERO_NS = -40_587 * 86_400 * 10**9
_TT_AHEAD_NS = 32_184_000_000
# How far each is ahead of TAI. TDB is within 2 ms of TT.
_AHEAD_NS = {"TAI": 0, "IAT": 0, "GPS": -19 * 10**9}
_AHEAD_NS |= dict.fromkeys(("TT", "TDT", "ET", "TDB", "TCG", "TCB"), _TT_AHEAD_NS)
# These two have gained on TT since the start of 1977.
_RATES, _RATES_ZERO_NS = {"TCG": erfa.ELG, "TCB": erfa.ELB}, 220_924_800 * 10**9 + _TT_AHEAD_NS


def scale_named(timesys: object) -> str | None:
    """None if it is unknown, such as LOCAL. It may name its realisation, as in TT(TAI)."""
    name = re.sub(r"\(.*", "", str(timesys or "UTC")).strip().upper()
    return name if name in _AHEAD_NS else "UTC" if name in ("UTC", "GMT", "UT", "UT1", "") else None


def tai_ahead_s(t_ns: Ints) -> Ints:
    """The leap seconds so far, by ERFA's table."""
    table = erfa.leap_seconds.get()
    months = ((table["year"] - 1970) * 12 + table["month"] - 1).astype("M8[M]")
    passed = np.searchsorted(months.astype("M8[ns]").astype(np.int64), t_ns, "right")
    return table["tai_utc"][(passed - 1).clip(0)].round().astype(np.int64)


def utc_ns(t_ns: Ints, scale: str) -> Ints:
    if scale == "UTC":
        return t_ns
    gained_ns = np.round(_RATES.get(scale, 0.0) * (t_ns - _RATES_ZERO_NS)).astype(np.int64)
    tai_ns = t_ns - gained_ns - _AHEAD_NS[scale]
    return tai_ns - tai_ahead_s(tai_ns - tai_ahead_s(tai_ns) * 10**9) * 10**9
