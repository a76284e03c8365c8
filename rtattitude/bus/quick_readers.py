"""Reads the usual gyro and stars packets straight from their msgpack bytes into arrays.

Between packets the processor's caches go cold, and then msgpack, pydantic and numpy together take
longer than the broker does. This reads only what it is sure of. Everything else, malformed or
merely unusual, is left to `GyroPacket` and `StarsPacket`, which remain the definitions.
"""

import math

import numpy as np

from rtattitude.arrays import Floats, Ints
from rtattitude.bus.msgpack_kernels import (
    FAILED,
    MOST_ITEMS,
    array_length,
    key_code,
    map_length,
    read_flag,
    read_integer,
    read_key,
    read_number,
    read_whole,
)
from rtattitude.bus.packets import (
    MOST_FLUX,
    MOST_RATE_RAD_S,
    MOST_SIGMA_PX,
    VERSION,
    StarsPacket,
)
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.stars import ASSUMED_SIGMA_PX, FLUX, SIGMA, X, Y
from rtattitude.sensors.gyro.clock import Readings
from rtattitude.sky.constants import EARLIEST_NS, LATEST_NS

_V, _SEQ, _T_NS, _RATES, _COUNTS = map(key_code, b"v seq t_ns rate_rad_s counts".split())
_EXPOSURE, _X, _Y, _FLUX, _SIGMA = map(key_code, b"exposure_s x_px y_px flux sigma_px".split())
_CHI2, _MAGNITUDE, _SEARCHED = map(key_code, b"chi2 magnitude searched_px2".split())
_TEMPERATURE = key_code(b"temperature_c")
_GUIDED, _STACKED, _FRAME_SEQ, _COPIED = map(key_code, b"guided stacked frame_seq copied".split())

# Of a star list, in the order of `StarsPacket`'s fields of these names. What is absent is -1.
Head = tuple[int, int, float, float, int, int, int, int]
HEAD = ("seq", "t_ns", "exposure_s", "searched_px2", "guided", "stacked", "frame_seq", "copied")
_NO_STARS = dict.fromkeys(("x_px", "y_px", "flux"), ())


class GyroReader:
    def __init__(self, channels: int) -> None:
        self._t_ns = np.empty(MOST_ITEMS, np.int64)
        self._rates = np.empty((MOST_ITEMS, channels))
        self._counts = self._rates.view(np.int64)

    def read(self, payload: bytes) -> Readings | None:
        """The arrays are overwritten by the next call."""
        count, seq, is_counted, read_c = read_gyro(payload, self._t_ns, self._rates, self._counts)
        if count == 0:
            return None
        values = self._counts if is_counted else self._rates
        temperature_c = read_c if math.isfinite(read_c) else None
        return Readings(
            None if seq < 0 else seq, self._t_ns[:count], values[:count], False, temperature_c
        )


def read_star_list(payload: bytes) -> tuple[StarsPacket, Floats] | None:
    """A packet with empty lists, and the columns of a centroid table in the packet's order."""
    table = np.empty((MOST_ITEMS, 4))
    count, head, temperature_c = read_stars(payload, table)
    if count < 0:
        return None
    fields = {key: value for key, value in zip(HEAD, head, strict=True) if value >= 0}
    if not math.isnan(temperature_c):
        fields["temperature_c"] = temperature_c
    flags = {key: bool(fields[key]) for key in ("guided", "copied") if key in fields}
    return StarsPacket.model_validate(fields | flags | _NO_STARS), table[:count]


@inner_kernel
def read_gyro(data: bytes, t_ns: Ints, rates: Floats, counts: Ints) -> tuple[int, int, bool, float]:
    """How many samples, or zero; seq, or -1; whether they are counts; the temperature, or NaN."""
    keys, at = map_length(data)
    version, seq, times, samples, is_counted, temperature_c = -1, -1, 0, 0, False, math.nan
    for _ in range(keys):
        key, at = read_key(data, at)
        if key == _V:
            version, at = read_whole(data, at)
        elif key == _SEQ:
            seq, at = read_whole(data, at)
        elif key == _T_NS:
            times, at = _read_times(data, at, t_ns)
        elif key in (_RATES, _COUNTS) and samples == 0:
            is_counted = key == _COUNTS
            samples, at = _read_samples(data, at, rates, counts, is_counted)
        elif key == _TEMPERATURE:
            temperature_c, at = read_number(data, at)
        else:
            at = FAILED
    is_whole = at == len(data) and version == VERSION and times == samples
    return (times if is_whole else 0), seq, is_counted, temperature_c


@kernel
def read_stars(data: bytes, table: Floats) -> tuple[int, Head, float]:
    """The number of stars, or -1. The last is the temperature, or NaN."""
    keys, at = map_length(data)
    version = seq = t_ns = guided = stacked = frame_seq = copied = xs = ys = fluxes = sigmas = -1
    exposure_s, searched_px2, unused = -1.0, -1.0, np.empty((MOST_ITEMS, 2))
    table[:, SIGMA], temperature_c = ASSUMED_SIGMA_PX, math.nan
    for _ in range(keys):
        key, at = read_key(data, at)
        if key == _V:
            version, at = read_whole(data, at)
        elif key == _SEQ:
            seq, at = read_whole(data, at)
        elif key == _T_NS:
            t_ns, at = read_whole(data, at)
        elif key == _EXPOSURE:
            exposure_s, at = read_number(data, at)
        elif key == _X:
            xs, at = _read_column(data, at, table[:, X], -MOST_FLUX, MOST_FLUX)
        elif key == _Y:
            ys, at = _read_column(data, at, table[:, Y], -MOST_FLUX, MOST_FLUX)
        elif key == _FLUX:
            fluxes, at = _read_column(data, at, table[:, FLUX], -MOST_FLUX, MOST_FLUX)
        elif key == _SIGMA:
            sigmas, at = _read_column(data, at, table[:, SIGMA], 0.0, MOST_SIGMA_PX)
        elif key in (_CHI2, _MAGNITUDE):
            _, at = _read_column(data, at, unused[:, 0], -MOST_FLUX, MOST_FLUX)
        elif key == _SEARCHED:
            searched_px2, at = read_number(data, at)
            at = at if 1 <= searched_px2 < math.inf else FAILED
        elif key == _TEMPERATURE:
            temperature_c, at = read_number(data, at)
            at = at if math.isfinite(temperature_c) else FAILED
        elif key == _STACKED:
            stacked, at = read_whole(data, at)
        elif key == _FRAME_SEQ:
            frame_seq, at = read_whole(data, at)
        elif key == _GUIDED:
            guided, at = read_flag(data, at)
        elif key == _COPIED:
            copied, at = read_flag(data, at)
        else:
            at = FAILED
    is_whole = at == len(data) and version == VERSION and xs == ys == fluxes and sigmas in (-1, xs)
    is_sound = is_whole and 0 <= t_ns < LATEST_NS and 0 <= exposure_s < math.inf
    head = seq, t_ns, exposure_s, searched_px2, guided, stacked, frame_seq, copied
    return (xs if is_sound else -1), head, temperature_c


@kernel
def _read_column(
    data: bytes, at: int, column: Floats, least: float, most: float
) -> tuple[int, int]:
    count, at = array_length(data, at)
    for star in range(count):
        column[star], at = read_number(data, at)
        if not least <= column[star] <= most:
            return 0, FAILED
    return count, at


@inner_kernel
def _read_times(data: bytes, at: int, t_ns: Ints) -> tuple[int, int]:
    count, at = array_length(data, at)
    earlier = EARLIEST_NS
    for sample in range(count):
        t_ns[sample], at = read_whole(data, at)
        if not earlier <= t_ns[sample] < LATEST_NS:
            return 0, FAILED
        earlier = t_ns[sample]
    return count, at


@inner_kernel
def _read_samples(
    data: bytes, at: int, rates: Floats, counts: Ints, is_counted: bool
) -> tuple[int, int]:
    count, at = array_length(data, at)
    for sample in range(count):
        channels, at = array_length(data, at)
        if channels != rates.shape[1]:
            return 0, FAILED
        for channel in range(channels):
            if is_counted:
                counts[sample, channel], at = read_integer(data, at)
                continue
            rates[sample, channel], at = read_number(data, at)
            if not math.fabs(rates[sample, channel]) <= MOST_RATE_RAD_S:
                return 0, FAILED
    return count, at if count else FAILED
