"""The load that was last commanded, which the estimator passes on to the identifier."""

from collections.abc import Iterator, Mapping

from rtattitude.bus.internal import LoadPacket
from rtattitude.bus.operations import SetLoad, Unload, printable
from rtattitude.bus.packets import Message
from rtattitude.config.settings import Config
from rtattitude.estimation.cameras import Camera
from rtattitude.service.load_solver import charted
from rtattitude.sky.astrometry import flattened
from rtattitude.sky.observer import Observer

# It is sent again and again, with the sky, and for an identifier that has restarted.
_RESEND_NS = 2 * 10**9


class HeldLoad:
    def __init__(self, config: Config, cameras: Mapping[str, Camera], observer: Observer) -> None:
        self._config, self._cameras, self._observer = config, cameras, observer
        self.packet: LoadPacket | None = None
        self._sent_ns: int | None = None

    def take(self, order: SetLoad | Unload) -> str:
        load, done = None, "there is no load"
        if isinstance(order, SetLoad):
            count = sum(map(len, charted(order, self._config, self._cameras).values()))
            load, about = order, f" for {printable(order.name)}" * bool(order.name)
            done = f"{count} of the {len(order.stars)} stars of the load{about} will be looked for"
        serial = self.packet.serial + 1 if self.packet else 0
        self.packet, self._sent_ns = LoadPacket(serial=serial, load=load), None
        return done

    def due(self, now_ns: int) -> Iterator[Message]:
        if self.packet and (self._sent_ns is None or abs(now_ns - self._sent_ns) >= _RESEND_NS):
            self._sent_ns = now_ns
            sky = flattened(self._observer.sky_at(now_ns)).tolist() if now_ns else None
            yield self.packet.model_copy(update={"sky": sky}).on("load")
