"""One topic of a coarse sensor or of an encoder, as readings in the order of their times."""

import bisect
from collections import deque
from collections.abc import Sequence

import numpy as np

from rtattitude.arrays import Array, Floats, Ints, joined
from rtattitude.bus.coarse_packets import COARSE_PACKETS, Listed
from rtattitude.bus.msgpack_kernels import MOST_ITEMS
from rtattitude.bus.packets import decode
from rtattitude.bus.series_reader import read_series
from rtattitude.mekf import tuning
from rtattitude.sensors.coarse.joint import Joint
from rtattitude.sensors.coarse.sensor import CoarseSensor
from rtattitude.sensors.coarse.windows import READING, Cut, Windower

_MOST_ANGLES = 20_000  # 2 s of the fastest encoder
_ROOM = 4 * MOST_ITEMS


def readings_of(packets: Sequence[Listed], late_ns: int = 0) -> Array:
    t_ns = [t_ns for each in packets for t_ns in each.t_ns]
    readings = np.zeros(len(t_ns), READING)
    readings["t_ns"] = np.array(t_ns) - late_ns
    readings["values"] = [values for each in packets for values in each.values]
    readings["sigma_rad"] = [each.sigma_rad for each in packets for _ in each.t_ns]
    return readings


class _PacketLine:
    """A packet is first read, and then kept if it is wanted."""

    def __init__(self, kind: str) -> None:
        self._packet = COARSE_PACKETS[kind]
        self.last_ns = self._coming_ns = 0

    def read(self, payload: bytes) -> tuple[int | None, int]:
        """Its seq, and its last time."""
        packet = decode(self._packet, payload)
        self._listed = packet.listed()
        self._coming_ns = self._listed.t_ns[-1]
        return packet.seq, self._coming_ns

    @property
    def is_repeated(self) -> bool:
        """One that is a little behind is a copy, or late. Far behind, the clock has stepped."""
        return 0 <= self.last_ns - self._coming_ns < tuning.COARSE_GAP


class SensorLine(_PacketLine):
    """Most packets end no window. They may be as many as the gyro's, and so are only put by."""

    def __init__(self, kind: str, sensor: CoarseSensor) -> None:
        super().__init__(kind)
        self.sensor, self._windower = sensor, Windower()
        self._is_series, self._is_field = (
            kind in ("magnetometer", "accelerometer"),
            kind == "magnetometer",
        )
        self._readings, self._count, self._coming = np.zeros(_ROOM, READING), 0, 0
        self.waiting: deque[Cut] = deque()  # for the encoder to catch up

    def read(self, payload: bytes) -> tuple[int | None, int]:
        if self._is_series:
            self._coming, seq, self._coming_ns = read_series(
                payload, self._is_field, self._readings, self._count
            )
            if self._coming:
                return None if seq < 0 else seq, self._coming_ns
        head, new = super().read(payload), readings_of([self._listed])
        if len(self._readings) < self._count + len(new):
            self._readings = joined([self._readings, new])
        self._readings[self._count : self._count + len(new)], self._coming = new, len(new)
        return head

    def keep(self) -> None:
        self._count, self.last_ns = self._count + self._coming, self._coming_ns
        if (
            self._windower.closes(self.last_ns - self.sensor.late_ns)
            or self._count > _ROOM - MOST_ITEMS
        ):
            readings, self._count = self._readings[: self._count], 0
            readings["t_ns"] -= self.sensor.late_ns
            self.waiting += self._windower.add(readings)


class EncoderLine(_PacketLine):
    def __init__(self, joint: Joint) -> None:
        super().__init__("encoder")
        self._joint, self._t_ns, self._angles_rad = joint, list[int](), list[float]()

    def keep(self) -> None:
        """Only those before it are kept too, in case the clock was set back."""
        (t_ns, values, _), self.last_ns = self._listed, self._coming_ns
        kept = bisect.bisect_left(self._t_ns, t_ns[0])
        self._t_ns[kept:], self._angles_rad[kept:] = t_ns, [each[0] for each in values]
        if len(self._t_ns) > 2 * _MOST_ANGLES:
            del self._t_ns[:-_MOST_ANGLES], self._angles_rad[:-_MOST_ANGLES]

    def has_passed(self, t_ns: int) -> bool:
        return self.last_ns - self._joint.late_ns >= t_ns

    def angles_at(self, t_ns: Ints) -> Floats | None:
        late_ns = self._joint.late_ns
        first, last = (bisect.bisect_left(self._t_ns, t_ns.item(k) + late_ns) for k in (0, -1))
        near = slice(max(first - 1, 0), last + 1)
        read_ns = np.array(self._t_ns[near], np.int64) - late_ns
        return self._joint.angles_at(t_ns, read_ns, np.array(self._angles_rad[near]))
