"""KVH 1750, 1775 and DSP-1760, in formats A, B and C (KVH 56-0298, revision B)."""

import math
import struct
from typing import Literal

from rtattitude.sky.constants import GAUSS_NT, STANDARD_GRAVITY_M_S2

from ..driver import GyroSample
from ..ports import Baud
from .stream import GyroDriver, GyroSettings, SampleRate, crc32_mpeg2

_HEADER = b"\xfe\x81\xff"
# By the header's last byte: the packet's length, and the place of its status and sequence.
_FORMATS = {0x55: (36, 28), 0x56: (40, 32), 0x57: (38, 32)}
# It has no temperature after its sequence. Before its status it has, by the sequence modulo 4, the
# temperature and then the magnetic field along X, Y and Z, in gauss.
_FORMAT_C, _MULTIPLEXED_AT = 0x57, 28
# By the unit's TEMPUNITS: the degrees Celsius of a count, and of a reading of zero.
_CELSIUS = {
    "C": (1.0, 0.0),
    "C_100": (0.01, 0.0),
    "F": (5 / 9, -160 / 9),
    "F_100": (0.05 / 9, -160 / 9),
}
_MOTION, _MULTIPLEXED = struct.Struct(">6f"), struct.Struct(">f")
_ACCELEROMETERS = 0x70  # of the status


class KvhSettings(GyroSettings):
    baud: Baud = 921_600
    rate_hz: SampleRate = 1_000.0
    output: Literal["increments", "rates"] = "increments"
    units: Literal["rad", "deg"] = "rad"
    temperature_units: Literal["C", "C_100", "F", "F_100"] = "C"


class Kvh(GyroDriver):
    Settings = KvhSettings
    counter_modulus = 128
    _left = b""
    _parts_nt: tuple[float, ...] = ()  # of the field
    _sequence = -1

    def decode(self, data: bytes) -> list[GyroSample]:
        data, place, samples = self._left + data, 0, []
        scale = math.radians(1) if self.settings.units == "deg" else 1.0
        is_increment = self.settings.output == "increments"
        count_c, zero_c = _CELSIUS[self.settings.temperature_units]
        while 0 <= (start := data.find(_HEADER, place)) < len(data) - len(_HEADER):
            length, at = _FORMATS.get(data[start + 3], (0, 0))
            if start + length > len(data):
                break
            if not length or crc32_mpeg2(data[start : start + length]):
                self.counts["bad_checksum"] += bool(length)
                place = start + 1
                continue
            x, y, z, *force_g = _MOTION.unpack_from(data, start + 4)
            status, sequence = data[start + at : start + at + 2]
            valid = bool(status & 1), bool(status & 2), bool(status & 4)
            count = int.from_bytes(data[start + at + 2 : start + at + 4], signed=True)
            temperature_c = None if data[start + 3] == _FORMAT_C else zero_c + count * count_c
            values = x * scale, y * scale, z * scale
            is_felt = status & _ACCELEROMETERS == _ACCELEROMETERS
            force = tuple(each * STANDARD_GRAVITY_M_S2 for each in force_g) if is_felt else None
            field = self._field(data, start, sequence) if data[start + 3] == _FORMAT_C else None
            samples.append(
                GyroSample(
                    values, is_increment, sequence, any(valid), temperature_c, valid, force, field
                )
            )
            place = start + length
        self._left = data[start:] if start >= 0 else data[max(place, len(data) - 2) :]
        return samples

    def _field(self, data: bytes, start: int, sequence: int) -> tuple[float, ...] | None:
        """Once three packets in a row have given its parts."""
        (gauss,) = _MULTIPLEXED.unpack_from(data, start + _MULTIPLEXED_AT)
        before = self._parts_nt if sequence == self._sequence + 1 else ()
        self._parts_nt = (*before, gauss * GAUSS_NT) if sequence % 4 == len(before) + 1 else ()
        self._sequence = sequence
        return self._parts_nt if len(self._parts_nt) == 3 else None
