"""VectorNav VN-100 and VN-200, in binary or ASCII (user manual UM001, revision 2.22)."""

import binascii
import math
import re
import struct
from functools import lru_cache, reduce
from operator import xor
from typing import NamedTuple

from rtattitude.sky.constants import GAUSS_NT

from ..driver import GyroSample
from .stream import GyroDriver, GyroSettings, SampleRate

_COMMON, _TIME, _IMU = 0, 1, 2
_GPS_SIZES = (8, 8, 2, 1, 1, 24, 24, 12, 12, 12, 4, 4, 2, 28)
# The bytes of each field, by group and bit.
_SIZES = (
    (8, 8, 8, 12, 16, 12, 24, 12, 12, 24, 20, 28, 2, 4, 8),
    (8, 8, 8, 2, 8, 8, 8, 4, 4, 1),
    (2, 12, 12, 12, 4, 4, 16, 12, 12, 12, 12, 2, 40),
    _GPS_SIZES,
    (2, 12, 16, 36, 12, 12, 12, 12, 12, 12, 28, 24),
    (2, 24, 24, 12, 12, 12, 12, 12, 12, 4, 4, 68, 64),
    _GPS_SIZES,
)
# Where rates may be, the best first: (group, bit, offset, form). The device's own filter takes a
# bias of its own out of all but the first two, and a bias that moves is worse than one that stays.
_UNCOMPENSATED, _INCREMENTS, _COMPENSATED = range(3)
_SOURCES = (
    (_IMU, 3, 0, _UNCOMPENSATED),
    (_COMMON, 9, 12, _UNCOMPENSATED),
    (_IMU, 6, 4, _INCREMENTS),
    (_COMMON, 11, 4, _INCREMENTS),
    (_IMU, 10, 0, _COMPENSATED),
    (_COMMON, 5, 0, _COMPENSATED),
)
# By sentence: how many values it has, the first of the rates, and their form. If the rates are not
# first, the field and then the force come just before them.
_SENTENCES = {
    b"VNIMU": (11, 6, _UNCOMPENSATED),
    b"VNYMR": (12, 9, _COMPENSATED),
    b"VNQMR": (13, 10, _COMPENSATED),
    b"VNGYR": (3, 0, _COMPENSATED),
}
_START = re.compile(rb"[\xfa$]")
_SENTENCE = re.compile(rb"\$(VN[A-Z]{3},[^*$\r\n]{1,240})\*([0-9A-Fa-f]{2}|[0-9A-Fa-f]{4})[\r\n]")
_UNFINISHED = re.compile(rb"\$[ -~]{0,260}\Z")
_VECTOR, _CLOCK = struct.Struct("<3f"), struct.Struct("<Q")
_TEMPERATURE = struct.Struct("<f")
_TEMPERATURES = (_IMU, 4, 0), (_COMMON, 10, 12)  # group, bit and offset
_FORCES = (_IMU, 2, 0), (_COMMON, 9, 0), (_IMU, 9, 0), (_COMMON, 8, 0)
_FIELDS = (_IMU, 1, 0), (_IMU, 8, 0), (_COMMON, 10, 0)
_WAIT = -1


class _PacketLayout(NamedTuple):
    length: int
    rates_at: int | None
    form: int
    clock_at: int | None
    temperature_at: int | None
    force_at: int | None
    field_at: int | None


class VectorNavSettings(GyroSettings):
    rate_hz: SampleRate = 40.0


class VectorNav(GyroDriver):
    Settings = VectorNavSettings
    counter_tick_s = 1e-9
    _left = b""
    _best: tuple[int, bytes] = (_COMPENSATED + 1, b"")  # the form and header of the output in use
    _since_best = 0

    def decode(self, data: bytes) -> list[GyroSample]:
        data, place, samples = self._left + data, 0, list[GyroSample]()
        self._left = b""
        while found := _START.search(data, place):
            read = self._read_sentence if found[0] == b"$" else self._read_binary
            if (length := read(data, found.start(), samples)) == _WAIT:
                self._left = data[found.start() :]
                break
            place = found.start() + max(length, 1)
        return samples

    def _read_binary(self, data: bytes, start: int, samples: list[GyroSample]) -> int:
        """The packet's length; zero if there is none here."""
        if start + 2 > len(data) or (body := start + 2 + 2 * data[start + 1].bit_count()) > len(
            data
        ):
            return _WAIT
        header = data[start + 1 : body]
        if (layout := _layout(header)) is None:
            return 0
        if start + layout.length > len(data):
            return _WAIT
        if binascii.crc_hqx(data[start + 1 : start + layout.length], 0):
            self._lose(header, samples)
            return 0
        if layout.rates_at is None:
            self.problem = (
                None if self._best[1] else "its output has no rates. Add UncompGyro to it."
            )
        elif self._is_best(layout.form, header):
            values, clock = _VECTOR.unpack_from(data, start + layout.rates_at), None
            if layout.clock_at is not None:
                (clock,) = _CLOCK.unpack_from(data, start + layout.clock_at)
            if layout.form == _INCREMENTS:
                values = tuple(map(math.radians, values))
            temperature_c = None
            if layout.temperature_at is not None:
                (temperature_c,) = _TEMPERATURE.unpack_from(data, start + layout.temperature_at)
            is_increment = layout.form == _INCREMENTS
            force, gauss = (
                None if at is None else _VECTOR.unpack_from(data, start + at)
                for at in (layout.force_at, layout.field_at)
            )
            samples.append(
                GyroSample(
                    values, is_increment, clock, True, temperature_c, None, force, _in_nt(gauss)
                )
            )
        return layout.length

    def _read_sentence(self, data: bytes, start: int, samples: list[GyroSample]) -> int:
        if not (match := _SENTENCE.match(data, start)):
            return _WAIT if _UNFINISHED.match(data, start) else 0
        text, stated = match.groups()
        name, *fields = text.split(b",")
        if int(stated, 16) != (
            reduce(xor, text) if len(stated) == 2 else binascii.crc_hqx(text, 0)
        ):
            self._lose(name, samples)
        elif name in _SENTENCES and len(fields) >= _SENTENCES[name][0]:
            _, first, form = _SENTENCES[name]
            try:
                values = tuple(map(float, fields[first : first + 3]))
                temperature_c = float(fields[first + 3]) if name == b"VNIMU" else None
                others = tuple(map(float, fields[max(first - 6, 0) : first]))
            except ValueError:
                return 0
            if self._is_best(form, name):
                samples.append(
                    GyroSample(
                        values,
                        temperature_c=temperature_c,
                        force_m_s2=others[3:] or None,
                        field_nt=_in_nt(others[:3]),
                    )
                )
        return len(match[0])

    def _is_best(self, form: int, header: bytes) -> bool:
        """A device may send several outputs at once, and only one may be used."""
        self._since_best = 0 if header == self._best[1] else self._since_best + 1
        if form < self._best[0] or self._since_best > 1_000:
            self._best, self.problem = (form, header), None
        self.counts["bias_compensated"] += header == self._best[1] and form == _COMPENSATED
        return header == self._best[1]

    def _lose(self, header: bytes, samples: list[GyroSample]) -> None:
        """With no counter, only this says that a sample's time has passed."""
        if header == self._best[1]:
            self.counts["bad_checksum"] += 1
            layout = _layout(header) if header not in _SENTENCES else None
            if layout is None or layout.clock_at is None:
                samples.append(GyroSample((), is_good=False))


@lru_cache(64)
def _layout(header: bytes) -> _PacketLayout | None:
    """None if no packet that we know of has this header."""
    groups = [group for group in range(8) if header[0] >> group & 1]
    place, places = 1 + len(header), {}
    for group, (mask,) in zip(groups, struct.iter_unpack("<H", header[1:]), strict=True):
        if group >= len(_SIZES) or not 0 < mask < 2 ** len(_SIZES[group]):
            return None
        for bit, size in enumerate(_SIZES[group]):
            if mask >> bit & 1:
                places[group, bit], place = place, place + size
    found = ((places[g, bit] + at, form) for g, bit, at, form in _SOURCES if (g, bit) in places)
    rates_at, form = next(found, (None, 0))
    clock_at = places.get((_COMMON, 0), places.get((_TIME, 0)))
    warm_at, force_at, field_at = (
        next((places[g, bit] + at for g, bit, at in sources if (g, bit) in places), None)
        for sources in (_TEMPERATURES, _FORCES, _FIELDS)
    )
    layout = _PacketLayout(place + 2, rates_at, form, clock_at, warm_at, force_at, field_at)
    return layout if groups else None


def _in_nt(gauss: tuple[float, ...] | None) -> tuple[float, ...] | None:
    return tuple(each * GAUSS_NT for each in gauss) if gauss else None
