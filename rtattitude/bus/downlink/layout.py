"""The downlink's bytes. A packet is a summary, the health levels, and pieces of longer items.

Format 2 is format 1 after a preamble, and is sent if the config has coarse sensors.
"""

import math
import struct
import zlib
from enum import IntEnum
from typing import Any, NamedTuple

import msgpack
import numpy as np

from rtattitude.arrays import Floats
from rtattitude.bus.operations import Level
from rtattitude.bus.packets import AttitudePacket
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.geometry.vector import ARCSEC

MODES, LEVELS = ["searching", "tracking", "coasting", "stars_only", "coarse"], list(Level)
_COASTING, _FIRST_MODES = 2, 4  # the summary itself has room for only those

# The roster's check; ready, mode, level, and whether an attitude and a horizon follow; resets.
_HEAD = struct.Struct("<BBH")
# Milliseconds, and which of q is left out; the other three; RA, Dec and roll less q's own, in
# degrees; the roots of the sigmas in arcseconds; rates in degrees a second; the last fix's age.
_ATTITUDE = struct.Struct("<6s3i3e3e3ee")
_HORIZON = struct.Struct("<3s3s")
# The mode; the angle to the Sun in hundredths of a degree; the bytes of the aiding sensors' bits.
_PREAMBLE, _NO_ANGLE = struct.Struct("<BHB"), 2**16 - 1
# The item's kind and serial number; the piece's place in it, and whether it is the last; its size.
PIECE = struct.Struct("<BHH")
MOST_ITEM_BYTES = 2**15 - 1
LONGEST_SUMMARY = _HEAD.size + _ATTITUDE.size + _HORIZON.size
_Q_SCALE, _LARGEST_HALF = 2**31 - 1, 65_504.0

# What the two ends assume to have been said already. It is part of the format: never change it.
_PHRASES = (
    b" it is disabled. has crashed, and been restarted takes over from the clock stepped by axis "
    b"is stuck saturated frozen by command, fixes in a row contradicted the filter the alarm is "
    b"over no attitude for s: no usable sensor packets are coming. it has been silent for "
    b"no packet yet "
    b"found 0 stars, and a blind solve needs 4. no star or tracker packets are coming. the gyro is "
    b"actors.estimator gyros.gps.trackers.cameras.stars/ alarm reset mode searching: stars_only: "
    b"coasting: tracking: a fix has been fused."
)


class Kind(IntEnum):
    """The most important first."""

    EVENT = 0
    DETAIL = 1
    THUMBNAIL = 2


class Summary(NamedTuple):
    ready: bool
    mode: str
    level: Level
    resets: int
    attitude: AttitudePacket | None
    fix_age_s: float | None
    levels: list[Level | None]  # of the roster; none at all if the two ends' configs differ


def roster(config: Config) -> list[str]:
    """Whose health is sent, as the end of its topic."""
    actors = ["estimator", "identifier", "recorder", *(f"camera.{name}" for name in config.cameras)]
    return [name.replace(".", "/", 1) for name in config.sensors] + [f"actors/{a}" for a in actors]


def pack_summary(summary: Summary, names: list[str]) -> bytes:
    attitude = summary.attitude
    has_horizon = (
        attitude is not None and attitude.az_deg is not None and attitude.el_deg is not None
    )
    mode = MODES.index(summary.mode) if summary.mode in MODES[:_FIRST_MODES] else _COASTING
    flags = summary.ready | mode << 1 | LEVELS.index(summary.level) << 3
    flags |= (attitude is not None) << 5 | has_horizon << 6
    data = _HEAD.pack(_check(names), flags, summary.resets % 2**16)
    if attitude:
        q = np.array(attitude.q)
        largest = int(np.abs(q).argmax())
        rest = np.delete(q, largest) * math.copysign(_Q_SCALE, q[largest])
        angles = np.array([attitude.ra_deg, attitude.dec_deg, attitude.roll_deg]) - _angles_deg(q)
        sigmas = np.sqrt(attitude.cov_rad2[::4]) / ARCSEC
        age_s = -1.0 if summary.fix_age_s is None else summary.fix_age_s
        halves = np.r_[
            (angles + 180) % 360 - 180, sigmas**0.5, np.degrees(attitude.rate_rad_s), age_s
        ]
        time = (attitude.t_ns // 10**6 << 2 | largest).to_bytes(6, "little", signed=True)
        data += _ATTITUDE.pack(
            time, *rest.round().astype(int), *halves.clip(-_LARGEST_HALF, _LARGEST_HALF)
        )
        if has_horizon:
            turns = (
                round((each or 0.0) % 360 / 360 * 2**24) % 2**24
                for each in (attitude.az_deg, attitude.el_deg)
            )
            data += _HORIZON.pack(*(each.to_bytes(3, "little") for each in turns))
    codes = (3 if level is None else LEVELS.index(level) for level in summary.levels)
    size = -(-len(names) // 4)
    return (
        data
        + bytes([size])
        + sum(code << 2 * k for k, code in enumerate(codes)).to_bytes(size, "little")
    )


def unpack_summary(data: bytes, names: list[str]) -> tuple[Summary, bytes]:
    """And the rest of the packet."""
    try:
        check, flags, resets = _HEAD.unpack_from(data)
        mode, level, place = MODES[flags >> 1 & 3], LEVELS[flags >> 3 & 3], _HEAD.size
        attitude, age_s = None, -1.0
        if flags >> 5 & 1:
            attitude, age_s = _unpack_attitude(data[place:], mode, resets)
            place += _ATTITUDE.size
        if attitude and flags >> 6 & 1:
            az, el = _HORIZON.unpack_from(data, place)
            attitude.az_deg = int.from_bytes(az, "little") * 360 / 2**24
            attitude.el_deg = int.from_bytes(el, "little", signed=True) * 360 / 2**24
            place += _HORIZON.size
        end = place + 1 + data[place]
    except (struct.error, IndexError, ValueError):
        raise InputError("it is not a downlink packet") from None
    codes = int.from_bytes(data[place + 1 : end], "little")
    levels = [
        [*LEVELS, None][codes >> 2 * k & 3] for k in range(len(names) * (check == _check(names)))
    ]
    return Summary(
        bool(flags & 1), mode, level, resets, attitude, age_s if age_s >= 0 else None, levels
    ), data[end:]


def pack_preamble(summary: Summary, names: list[str]) -> bytes:
    aiding, sun_deg = (
        (summary.attitude.aiding, summary.attitude.sun_angle_deg)
        if summary.attitude
        else ((), None)
    )
    bits, size = (
        sum(1 << k for k, name in enumerate(names) if name in (aiding or ())),
        -(-len(names) // 8),
    )
    sun = _NO_ANGLE if sun_deg is None else round(min(max(sun_deg, 0), 180) * 100)
    return _PREAMBLE.pack(MODES.index(summary.mode), sun, size) + bits.to_bytes(size, "little")


def unpack_with_preamble(data: bytes, names: list[str]) -> tuple[Summary, bytes]:
    try:
        code, sun, size = _PREAMBLE.unpack_from(data)
        mode, end = MODES[code], _PREAMBLE.size + size
    except (struct.error, IndexError):
        raise InputError("it is not a downlink packet") from None
    (summary, rest), bits = (
        unpack_summary(data[end:], names),
        int.from_bytes(data[_PREAMBLE.size : end], "little"),
    )
    if attitude := summary.attitude:
        attitude.mode, attitude.sun_angle_deg = mode, None if sun == _NO_ANGLE else sun / 100
        if summary.levels:
            attitude.aiding = [name for k, name in enumerate(names) if bits >> k & 1]
    return summary._replace(mode=mode), rest


def squeezed(fields: list[Any]) -> bytes:
    packer = zlib.compressobj(9, wbits=-15, zdict=_PHRASES)
    return packer.compress(msgpack.packb(fields, use_single_float=True)) + packer.flush()


def unsqueezed(data: bytes) -> Any:
    try:
        return msgpack.unpackb(zlib.decompressobj(-15, _PHRASES).decompress(data, 2**16))
    except (zlib.error, ValueError, msgpack.UnpackException):
        raise InputError("an item in it is damaged") from None


def _unpack_attitude(data: bytes, mode: str, resets: int) -> tuple[AttitudePacket, float]:
    time, *numbers = _ATTITUDE.unpack_from(data)
    if not np.isfinite(numbers).all():
        raise ValueError
    t_ms, largest = divmod(int.from_bytes(time, "little", signed=True), 4)
    rest, offsets, root_sigmas, rates = np.reshape(numbers[:12], (4, 3))
    rest = rest / _Q_SCALE
    q = np.insert(rest, largest, math.sqrt(1 - rest @ rest))
    ra_deg, dec_deg, roll_deg = (_angles_deg(q) + offsets).tolist()
    return AttitudePacket(
        seq=0,
        t_ns=t_ms * 10**6,
        q=q.tolist(),
        cov_rad2=np.diag((root_sigmas**2 * ARCSEC) ** 2).ravel().tolist(),
        rate_rad_s=np.radians(rates).tolist(),
        bias_rad_s=[],
        mode=mode,
        resets=resets,
        ra_deg=ra_deg % 360,
        dec_deg=dec_deg,
        roll_deg=roll_deg % 360,
    ), numbers[12]


def _angles_deg(q: Floats) -> Floats:
    """RA, Dec and roll. `geometry` would load numba or scipy for them."""
    a, b, c, w = q
    x, y, z = w * w + a * a - b * b - c * c, 2 * (a * b + w * c), 2 * (a * c - w * b)
    roll = math.atan2(2 * (b * c + w * a), w * w - a * a - b * b + c * c)
    return np.degrees([math.atan2(y, x), math.atan2(z, math.hypot(x, y)), roll])


def _check(names: list[str]) -> int:
    return zlib.crc32("\n".join(names).encode()) % 256
