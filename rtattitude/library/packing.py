"""A program's packet, as it goes on the bus."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import msgpack
import numpy as np

from rtattitude.bus.packets import (
    VERSION,
    Message,
)
from rtattitude.bus.sensor_packets import SENSOR_PACKETS
from rtattitude.errors import InputError

GivenPacket = Mapping[str, Any] | bytes


class Packer:
    """Bytes go as they are. A map gets the `v` and the `seq` that it lacks, and may hold arrays."""

    def __init__(self) -> None:
        self._seqs = Counter[str]()

    def message(self, topic: str, packet: GivenPacket) -> Message:
        if not isinstance(topic, str) or not topic or set(topic) & set("+#\0"):
            raise InputError(f"{topic!r:.100} is not a topic, such as gyro/imu")
        if topic.startswith("rtattitude/"):
            raise InputError(f"give {topic:.100} as from below the vehicle, such as gyro/imu")
        if isinstance(packet, bytes | bytearray | memoryview):
            return Message(topic, bytes(packet))
        if not isinstance(packet, Mapping):
            raise InputError(f"a packet is a dict or its bytes, not a {type(packet).__name__}")
        fields = {"v": VERSION, **packet}
        if topic.partition("/")[0] in SENSOR_PACKETS:
            fields.setdefault("seq", self._seqs[topic])
            self._seqs[topic] += 1
        if isinstance(pixels := fields.get("pixels"), np.ndarray):
            fields |= _of_image(pixels)
        try:
            return Message(topic, msgpack.packb(fields, default=_plain))
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{topic}: {error}") from None


def _of_image(pixels: Any) -> dict[str, Any]:
    if pixels.ndim != 2 or pixels.dtype.kind != "u" or pixels.itemsize > 2:
        raise InputError(
            f"pixels must be 2-D, of uint8 or uint16, and not {pixels.shape} of {pixels.dtype}"
        )
    return {
        "height_px": pixels.shape[0],
        "width_px": pixels.shape[1],
        "dtype": f"u{8 * pixels.itemsize}",
        "pixels": pixels.astype(pixels.dtype.newbyteorder("<"), copy=False).tobytes(),
    }


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"a packet can't hold that {type(value).__name__}")
