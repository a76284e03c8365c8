"""One gyro unit's packets, as samples."""

import numpy as np

from rtattitude.bus.gyro_reader import GyroReader, Samples
from rtattitude.bus.packets import GyroPacket, decode
from rtattitude.config.settings import GyroSettings
from rtattitude.errors import InputError
from rtattitude.estimation.gyro import Counter


class GyroInput:
    def __init__(self, name: str, settings: GyroSettings) -> None:
        self._name, self._channels = name, len(settings.axes)
        self._quick = GyroReader(self._channels)
        scale = settings.rad_per_count
        self._counter = None if scale is None else Counter(scale, settings.count_bits)

    def read(self, payload: bytes) -> Samples:
        return self._quick.read(payload) or self._read_any(decode(GyroPacket, payload))

    def _read_any(self, packet: GyroPacket) -> Samples:
        for sample in packet.rate_rad_s or packet.counts or ():
            if len(sample) != self._channels:
                raise InputError(
                    f"a sample has {len(sample)} values, "
                    f"but the config gives this gyro {self._channels} axes"
                )
        t_ns = np.array(packet.t_ns, np.int64)
        if packet.rate_rad_s is not None:
            return Samples(packet.seq, t_ns, np.array(packet.rate_rad_s, np.float64))
        if self._counter is None:
            raise InputError(
                f"it has counts, but the config has no gyros.{self._name}.rad_per_count"
            )
        return Samples(packet.seq, *self._counter.rates(t_ns, np.array(packet.counts, np.int64)))
