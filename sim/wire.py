"""Devices' wire formats, as the devices write them. No code is shared with the drivers."""

import math
import struct
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import reduce
from operator import xor
from typing import Any

from rtattitude.bus.packets import GpsPacket

_GEOID_M = -22.0  # any will do, as long as a reader must add it
_KNOT_M_S = 1_852 / 3_600


def _crc_table(polynomial: int, bits: int) -> list[int]:
    def shifted(value: int, _: int) -> int:
        return (value << 1 ^ (polynomial if value >> bits - 1 else 0)) & (1 << bits) - 1

    return [reduce(shifted, range(8), byte << bits - 8) for byte in range(256)]


_TABLES = {32: _crc_table(0x04C11DB7, 32), 16: _crc_table(0x1021, 16)}


def _crc(data: bytes, bits: int, value: int) -> bytes:
    table, mask = _TABLES[bits], (1 << bits) - 1
    for byte in data:
        value = value << 8 & mask ^ table[value >> bits - 8 ^ byte]
    return value.to_bytes(bits // 8)


class GyroWire:
    """`device` is the config's table. A sample's `number` counts from the device's start."""

    def __init__(self, device: Mapping[str, Any], true_hz: float) -> None:
        self._device, self._period_s = device, 1 / true_hz
        self._nominal_hz = device.get("rate_hz", true_hz)
        self._left_over = [0.0, 0.0, 0.0]

    def kvh(self, number: int, rates: Sequence[float]) -> bytes:
        """Format A. Its accelerometers are flagged bad, since the simulator's go on the bus."""
        scale = self._period_s if self._device.get("output") != "rates" else 1.0
        scale *= math.degrees(1) if self._device.get("units") == "deg" else 1.0
        turn = (rate * scale for rate in rates)
        body = struct.pack(">I6fBBh", 0xFE81FF55, *turn, 0, 0, 1, 0x07, number % 128, 25)
        return body + _crc(body, 32, 0xFFFF_FFFF)

    def stim300(self, number: int, rates: Sequence[float]) -> bytes:
        """Datagram 0x90. What rounding leaves out of one sample goes into the next."""
        scale = 2**21 * self._period_s if self._device.get("output") == "increments" else 2**14
        body = b"\x90"
        for axis, rate in enumerate(rates):
            exact = min(
                max(math.degrees(rate) * scale + self._left_over[axis], -(2**23)), 2**23 - 1
            )
            self._left_over[axis] = exact - round(exact)
            body += round(exact).to_bytes(3, signed=True)
        body += struct.pack(">BBH", 0, number * max(round(2_000 / self._nominal_hz), 1) % 256, 500)
        return body + _crc(body + bytes(2), 32, 0xFFFF_FFFF)

    def vectornav(self, number: int, rates: Sequence[float]) -> bytes:
        """Binary, with TimeStartup and UncompGyro."""
        own_ns = round(number / self._nominal_hz * 1e9)
        body = struct.pack("<BHHQ3f", 0x05, 0x0001, 0x0008, own_ns, *rates)
        return b"\xfa" + body + _crc(body, 16, 0)


def nmea(fix: GpsPacket) -> bytes:
    """RMC and GGA."""
    when = datetime.fromtimestamp(fix.t_ns // 10**9, UTC)
    time = f"{when:%H%M%S}.{fix.t_ns // 10**6 % 1000:03}"
    place = f"{_minutes(fix.lat_deg, 2, 'NS')},{_minutes((fix.lon_deg + 180) % 360 - 180, 3, 'EW')}"
    north, east, _ = fix.velocity_ned_m_s or (0.0, 0.0, 0.0)
    knots, course = math.hypot(north, east) / _KNOT_M_S, math.degrees(math.atan2(east, north)) % 360
    sentences = (
        f"GNRMC,{time},A,{place},{knots:.3f},{course:.2f},{when:%d%m%y},,,A",
        f"GNGGA,{time},{place},1,12,0.8,{fix.height_m - _GEOID_M:.1f},M,{_GEOID_M},M,,",
    )
    return "".join(f"${each}*{reduce(xor, each.encode()):02X}\r\n" for each in sentences).encode()


def _minutes(angle_deg: float, digits: int, sides: str) -> str:
    degrees, rest = divmod(round(abs(angle_deg) * 60e5), 60 * 10**5)
    return f"{degrees:0{digits}}{rest / 1e5:08.5f},{sides[angle_deg < 0]}"
