"""Writes attitude packets. See `AttitudePacket` for their definition.

This is on the gyro's path. So msgpack makes only a template for each form of the packet, with every
number at its full width, and a kernel fills it in.
"""

import math
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import msgpack
import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.bus.packets import VERSION, Message
from rtattitude.compiled import inner_kernel
from rtattitude.config.settings import Config
from rtattitude.geometry.quaternion import Quaternion, as_quaternion
from rtattitude.geometry.vector import ARCSEC
from rtattitude.mekf.readout import READOUT, read_out, read_out_frame
from rtattitude.navigation.navigator import Estimate
from rtattitude.sensors.gyro.conditioner import FLAG_NAMES
from rtattitude.sky.observer import Observer

_WHOLE, _FLOAT = -(2**62) - 1, -1.2345678e300  # they keep the places of the numbers
_UINT64, _INT64, _MOST_TEMPLATES = 0xCF, 0xD3, 256


class _Instrument(NamedTuple):
    topic: str
    mount: Quaternion
    mount_rad2: Floats
    out: Array


class AttitudeWriter:
    def __init__(self, observer: Observer, config: Config) -> None:
        self._observer = observer
        names = [name.replace(".", "/", 1) for name in config.aiding]
        self._template = lru_cache(_MOST_TEMPLATES)(partial(_template, names))
        self._out = np.zeros(1, READOUT)
        self._instruments = [
            _Instrument(
                f"pointing/{name}",
                as_quaternion(each.mount),
                np.diag(np.array(each.mount_sigma_arcsec) * ARCSEC) ** 2,
                np.zeros(1, READOUT),
            )
            for name, each in config.instruments.items()
            if each.publish
        ]
        self.seq = 0

    def write(self, estimate: Estimate) -> Iterator[Message]:
        """The body's packet, and then each instrument's."""
        state = estimate.state
        sky, elapsed_s = self._observer.recent_sky(state.t_ns)
        read_out(state.auxiliary, state.mean, state.covariance, sky, elapsed_s, self._out)
        if state.rejected or state.dispute:
            self._out["cov_rad2"] = state.stated_rad2()
        attitude = Message("attitude", self._payload(estimate, self.seq + 1, self._out))
        self.seq += 1
        yield attitude
        for topic, mount, mount_rad2, out in self._instruments:
            read_out_frame(self._out, mount, mount_rad2, sky, elapsed_s, out)
            yield Message(topic, self._payload(estimate, self.seq, out))

    def _payload(self, estimate: Estimate, seq: int, out: Array) -> bytes:
        state, mode, resets, aiding, flags = estimate
        packet, places = self._template(mode, self._observer.has_position, aiding, flags)
        if not _fill(packet, places, seq, state.t_ns, resets, out):
            out["q"] = 0.0
            raise ArithmeticError("the filter's state is unsound")
        return packet.tobytes()


def _template(
    names: list[str], mode: str, has_position: bool, aiding: tuple[int, ...], flags: int
) -> tuple[Array, Ints]:
    """The bytes, and where each number's eight begin: three integers, then a `READOUT`."""
    fields = {"v": VERSION, "seq": _WHOLE, "t_ns": _WHOLE, "mode": str(mode), "resets": _WHOLE}
    for key, size in (("q", 4), ("cov_rad2", 9), ("rate_rad_s", 3), ("bias_rad_s", 3)):
        fields[key] = [_FLOAT] * size
    angles = ("sun_angle_deg", "ra_deg", "dec_deg", "roll_deg", "az_deg", "el_deg")
    fields |= dict.fromkeys(angles[: 6 if has_position else 4], _FLOAT)
    fields["aiding"] = [names[rank] for rank in aiding]
    if flags:
        fields["gyro_flags"] = [name for bit, name in enumerate(FLAG_NAMES) if flags >> bit & 1]
    data, marks = msgpack.packb(fields), (msgpack.packb(_WHOLE), msgpack.packb(_FLOAT))
    places = [place + 1 for place in range(len(data)) if data.startswith(marks, place)]
    return np.frombuffer(bytearray(data), np.uint8), np.array(places)


@inner_kernel
def _fill(packet: Array, places: Ints, seq: int, t_ns: int, resets: int, out: Array) -> bool:
    """False if the numbers are not fit to publish."""
    for place, whole in zip(places, (seq, t_ns, resets)):  # noqa: B905 - numba has no `strict`
        packet[place - 1] = _UINT64 if whole >= 0 else _INT64
        _put(packet, place, whole)
    numbers, covariance = out.view(np.float64), out[0]["cov_rad2"]
    for number, place in enumerate(places[3:]):
        if not math.isfinite(numbers[number]):
            return False
        _put(packet, place, int(np.float64(numbers[number]).view(np.int64)))
    return min(covariance[0, 0], covariance[1, 1], covariance[2, 2]) > 0


@inner_kernel
def _put(packet: Array, place: int, bits: int) -> None:
    for byte in range(8):
        packet[place + byte] = bits >> (56 - 8 * byte) & 0xFF
