"""A gyro that sends its samples as a stream of bytes."""

import zlib
from typing import Annotated, ClassVar

from pydantic import Field

from rtattitude.config.values import Number, Whole

from ..driver import Driver, GyroSample, Latency, Settings
from ..ports import Baud, Port, PortName, open_port

SampleRate = Annotated[Number, Field(ge=0.1, le=50_000)]

_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class GyroSettings(Settings):
    port: PortName
    baud: Baud = 115_200
    rate_hz: SampleRate
    latency_s: Latency = 0.0
    batch_s: Annotated[Number, Field(ge=0, le=1)] = 0.01
    channels: Annotated[list[Annotated[Whole, Field(ge=0)]], Field(min_length=1)] | None = None


class GyroDriver(Driver):
    """A subclass has only to `decode`. Its samples are timed and batched for it."""

    Settings: ClassVar[type[Settings]] = GyroSettings
    counter_modulus = 2**64  # where its samples' `counter` wraps
    counter_tick_s: float | None = None  # if that counts time, and not samples
    _port: Port | None = None

    def open(self) -> None:
        self._port = open_port(self.settings.port, self.settings.baud)

    def close(self) -> None:
        if self._port:
            self._port.close()

    def read(self) -> bytes:
        return self._port.read(0.2) if self._port else b""

    def decode(self, data: bytes) -> list[GyroSample]:
        """The bytes come in pieces of any size. Keep what is left of a sample for the next."""
        raise NotImplementedError


def crc32_mpeg2(data: bytes) -> int:
    """zlib's CRC is the same one with every bit reversed, and its result inverted."""
    mirrored = zlib.crc32(data.translate(_REVERSED)) ^ 0xFFFF_FFFF
    return int.from_bytes(mirrored.to_bytes(4, "little").translate(_REVERSED))
