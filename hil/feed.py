"""A feed turns what one kind of driver gives into packets. It outlives each of its drivers."""

from typing import Generic, TypeVar

from rtattitude.bus.packets import Message, TrackerPacket
from rtattitude.config.settings import Config

from .driver import Driver, Settings, TrackerDriver

AnyDriver = TypeVar("AnyDriver", bound=Driver)


class Feed(Generic[AnyDriver]):
    silent_s = 5.0  # with nothing for this long, the device is reported
    carries: tuple[str, ...] = ()  # the tables of the sensors that its device may have as well

    def __init__(self, config: Config, table: str, name: str, settings: Settings) -> None:
        self.config, self.name, self.sensor = config, name, f"{table}.{name}"
        self.topic = config.sensors[self.sensor][0]
        self.problem: str | None = None  # something wrong, though packets go out
        self.refusal: str | None = None  # why the last thing read made no packet
        self.measures: dict[str, float] = {}
        # By their tables: the topics of the other sensors that are in the same device.
        self.riders = {
            other: config.sensors[f"{other}.{rider}"][0]
            for other in self.carries
            if other != table and (rider := rider_of(config, table, name, other))
        }

    def begin(self, driver: AnyDriver) -> None:
        """The device has just been opened."""
        self._driver = driver

    def poll(self) -> list[Message]:
        """It may block."""
        raise NotImplementedError


def rider_of(config: Config, table: str, name: str, other: str) -> str | None:
    """The sensor of that other table whose device has the same port, or that has the same name."""
    port, sensors = (getattr(config, table)[name].device or {}).get("port"), getattr(config, other)
    on_port = (
        own for own, each in sensors.items() if port and (each.device or {}).get("port") == port
    )
    return next(on_port, name if name in sensors and sensors[name].device is None else None)


class TrackerFeed(Feed[TrackerDriver]):
    _seq = 0

    def poll(self) -> list[Message]:
        packets = []
        for t_ns, q, sigma_rad in self._driver.read():
            self._seq += 1
            packets.append(TrackerPacket(seq=self._seq, t_ns=t_ns, q=list(q), sigma_rad=sigma_rad))
        return [packet.on(self.topic) for packet in packets]
