"""A driver for a gyro that sends lines of text: a counter, then three rates in degrees a second."""

import math

from rtattitude.hil import GyroDriver, GyroSample


class MyGyro(GyroDriver):
    counter_modulus = 256
    _left = b""

    def decode(self, data: bytes) -> list[GyroSample]:
        *lines, self._left = (self._left[-100:] + data).split(b"\n")
        samples = []
        for line in lines:
            try:
                counter, x, y, z = map(float, line.split(b","))
                samples.append(
                    GyroSample(tuple(map(math.radians, (x, y, z))), counter=int(counter))
                )
            except ValueError:
                self.counts["unreadable"] += 1
        return samples
