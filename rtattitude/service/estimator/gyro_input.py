"""One gyro unit's packets, as readings."""

import numpy as np

from rtattitude.bus.packets import GyroPacket, decode
from rtattitude.bus.quick_readers import GyroReader
from rtattitude.config.settings import GyroConfig
from rtattitude.errors import InputError
from rtattitude.sensors.gyro.clock import Readings
from rtattitude.sensors.gyro.counter import blanked


class GyroInput:
    def __init__(self, name: str, number: int, settings: GyroConfig) -> None:
        self.topic, self.number = f"gyro/{name}", number
        self._name, self._settings = name, settings
        self._quick = GyroReader(len(settings.axes))

    def read(self, payload: bytes) -> tuple[Readings, ...]:
        """In two parts, if its time goes back in the middle."""
        readings = self._quick.read(payload)
        if readings is not None and readings.values.dtype.kind == "f":
            return (readings,)
        readings = readings or self._read_any(decode(GyroPacket, payload))
        if readings.values.dtype.kind == "i" and self._settings.rad_per_count is None:
            raise InputError(
                f"it has counts, but the config has no gyros.{self._name}.rad_per_count"
            )
        falls = np.flatnonzero(np.diff(readings.t_ns) < 0)
        return readings.split(falls.item() + 1) if len(falls) else (readings,)

    def _read_any(self, packet: GyroPacket) -> Readings:
        channels = len(self._settings.axes)
        for sample in packet.rate_rad_s or packet.counts or ():
            if len(sample) != channels:
                raise InputError(
                    f"a sample has {len(sample)} values, "
                    f"but the config gives this gyro {channels} axes"
                )
        values = (
            np.array(packet.rate_rad_s, np.float64)
            if packet.rate_rad_s
            else np.array(packet.counts, np.int64)
        )
        if packet.valid:
            values = blanked(values, np.array(packet.valid))
        t_ns = np.array(packet.t_ns, np.int64)
        return Readings(packet.seq, t_ns, values, temperature_c=packet.temperature_c)
