"""KVH 1750, 1775 and DSP-1760, in formats A, B and C (KVH 56-0298, revision B)."""

import math
import struct
from typing import Literal

from ..driver import GyroSample
from ..ports import Baud
from .stream import GyroDriver, GyroSettings, SampleRate, crc32_mpeg2

_HEADER = b"\xfe\x81\xff"
# By the header's last byte: the packet's length, and the place of its status and sequence.
_FORMATS = {0x55: (36, 28), 0x56: (40, 32), 0x57: (38, 32)}
_ROTATION = struct.Struct(">3f")
_GYROS_GOOD = 0x07


class KvhSettings(GyroSettings):
    baud: Baud = 921_600
    rate_hz: SampleRate = 1_000.0
    output: Literal["increments", "rates"] = "increments"
    units: Literal["rad", "deg"] = "rad"


class Kvh(GyroDriver):
    Settings = KvhSettings
    counter_modulus = 128
    _left = b""

    def decode(self, data: bytes) -> list[GyroSample]:
        data, place, samples = self._left + data, 0, []
        scale = math.radians(1) if self.settings.units == "deg" else 1.0
        is_increment = self.settings.output == "increments"
        while 0 <= (start := data.find(_HEADER, place)) < len(data) - len(_HEADER):
            length, at = _FORMATS.get(data[start + 3], (0, 0))
            if start + length > len(data):
                break
            if not length or crc32_mpeg2(data[start : start + length]):
                self.counts["bad_checksum"] += bool(length)
                place = start + 1
                continue
            x, y, z = _ROTATION.unpack_from(data, start + 4)
            status, sequence = data[start + at : start + at + 2]
            is_good = status & _GYROS_GOOD == _GYROS_GOOD
            samples.append(
                GyroSample((x * scale, y * scale, z * scale), is_increment, sequence, is_good)
            )
            place = start + length
        self._left = data[start:] if start >= 0 else data[max(place, len(data) - 2) :]
        return samples
