"""Sensonor STIM300 (TS1524, revision 31). A datagram has only its CRC to frame it."""

import math
import re
import struct
from typing import Literal

from rtattitude.sky.constants import STANDARD_GRAVITY_M_S2

from ..driver import GyroSample
from ..ports import Baud
from .stream import GyroDriver, GyroSettings, SampleRate, crc32_mpeg2

# By identifier, with no CR LF. Each content also comes with four more bytes, for PPS or AUX.
_PLAIN = {0x90: 18, 0x91: 28, 0x92: 28, 0x93: 38, 0x94: 25, 0xA5: 42, 0xA6: 42, 0xA7: 59}
_LONGER = range(0xF0, 0xF8), (0x98, 0x99, 0x9A, 0x9B, 0x9C, 0xAD, 0xAE, 0xAF)
_LENGTHS = _PLAIN | {
    identifier: length + 4
    for longer in _LONGER
    for identifier, length in zip(longer, _PLAIN.values(), strict=True)
}
# The last four contents have the gyros' three temperatures and a status, after all measurements.
_TEMPERATURES_AT = {
    identifier: place
    for identifiers in (list(_PLAIN), *_LONGER)
    for identifier, place in zip(identifiers[4:], (11, 21, 21, 31), strict=True)
}
# Where the accelerometers' and the inclinometers' three counts and status are, if it has them.
_FORCES_AT = {
    identifier: places
    for identifiers in (list(_PLAIN), *_LONGER)
    for identifier, places in zip(
        identifiers, ((0, 0), (11, 0), (0, 11), (11, 21)) * 2, strict=True
    )
}
_G_PER_COUNT, _INCLINOMETER_G = {5: 2**-20, 10: 2**-19, 30: 2**-18, 80: 2**-16}, 2**-22
_TEMPERATURES = struct.Struct(">3hB")
_IDENTIFIER = re.compile(b"[" + re.escape(bytes(_LENGTHS)) + b"]")
_RAD_PER_COUNT = {"rates": math.radians(2**-14), "increments": math.radians(2**-21)}
_STATUS, _COUNTER_FROM_END = 10, 7
_UNIT_FAILED, _OUTSIDE_CONDITIONS, _CHANNEL_FAILED, _AXES = 0xC0, 0x20, 0x18, 0x07


class Stim300Settings(GyroSettings):
    baud: Baud = 921_600
    rate_hz: SampleRate = 2_000.0
    output: Literal["rates", "increments"] = "rates"
    force: Literal["inclinometers", "accelerometers"] = "inclinometers"
    range_g: Literal[5, 10, 30, 80] = 10


class Stim300(GyroDriver):
    Settings = Stim300Settings
    counter_modulus, counter_tick_s = 256, 1 / 2_000
    _left, _identifier, _is_in_step = b"", 0, False

    def decode(self, data: bytes) -> list[GyroSample]:
        data, place, samples = self._left + data, 0, []
        scale, is_increment = _RAD_PER_COUNT[self.settings.output], self.settings.output != "rates"
        waiting = len(data)  # from where a datagram may yet be completed
        while found := _IDENTIFIER.search(data, place):
            start, place = found.span()
            end = start + _LENGTHS[data[start]]
            if end > len(data):
                waiting = min(waiting, start)
                continue  # it may be a stray byte, with a whole and shorter datagram behind it
            covered = data[start : end - 4]
            if crc32_mpeg2(covered + bytes(-len(covered) % 4)) != int.from_bytes(
                data[end - 4 : end]
            ):
                if self._is_in_step and data[start] == self._identifier and waiting > start:
                    self.counts["bad_checksum"] += 1
                    self._is_in_step = False
                continue
            values = tuple(
                int.from_bytes(covered[k : k + 3], signed=True) * scale for k in (1, 4, 7)
            )
            counter, valid = data[end - _COUNTER_FROM_END], _valid(covered[_STATUS])
            is_outside = any(valid) and covered[_STATUS] & _OUTSIDE_CONDITIONS
            self.warning = "it is outside its operating conditions" if is_outside else None
            samples.append(
                GyroSample(
                    values,
                    is_increment,
                    counter,
                    any(valid),
                    _temperature_c(covered),
                    valid,
                    self._force(covered),
                )
            )
            self._identifier, self._is_in_step, place, waiting = data[start], True, end, len(data)
        self._left = data[waiting:]
        return samples

    def _force(self, datagram: bytes) -> tuple[float, ...] | None:
        """From the other kind, if the datagram has only that."""
        place, inclined = _FORCES_AT[datagram[0]]
        scale = _G_PER_COUNT[self.settings.range_g] * STANDARD_GRAVITY_M_S2
        if inclined and (self.settings.force == "inclinometers" or not place):
            place, scale = inclined, _INCLINOMETER_G * STANDARD_GRAVITY_M_S2
        if not place or datagram[place + 9] & ~_OUTSIDE_CONDITIONS:
            return None
        return tuple(
            int.from_bytes(datagram[k : k + 3], signed=True) * scale
            for k in range(place, place + 9, 3)
        )


def _valid(status: int) -> tuple[bool, ...]:
    """An overload or a fault names its axes. If it doesn't, it may be any."""
    is_all_bad = status & _UNIT_FAILED or (status & _CHANNEL_FAILED and not status & _AXES)
    return tuple(not (is_all_bad or status & 1 << axis) for axis in range(3))


def _temperature_c(datagram: bytes) -> float | None:
    if (place := _TEMPERATURES_AT.get(datagram[0])) is None:
        return None
    x, y, z, status = _TEMPERATURES.unpack_from(datagram, place)
    return None if not all(_valid(status)) else (x + y + z) / 3 / 256
