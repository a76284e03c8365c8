"""GPS packets, as the place from which the sky is seen."""

from rtattitude.bus.packets import GpsPacket, decode
from rtattitude.config.settings import Config
from rtattitude.geometry.vector import ZERO
from rtattitude.sensors.gps import PositionGate
from rtattitude.service.actor import configured
from rtattitude.service.sensors import observer_of
from rtattitude.service.tally import Tally
from rtattitude.sky.observer import Site

# Each new position has the frames since its time fused again, and stars need it only roughly.
_STAR_POSITION_EVERY_NS = 5 * 10**9


class PositionInput:
    def __init__(self, config: Config, tally: Tally) -> None:
        self._receivers, self._tally = config.gps, tally
        self.observer = observer_of(config.site)
        self.star_observer = observer_of(config.site, _STAR_POSITION_EVERY_NS)
        self._gate = PositionGate()
        self.fix_ns: int | None = None

    def take(self, sensor: str, payload: bytes, is_enabled: bool) -> int | None:
        """The time from which the stars' sky has changed, if it has."""
        configured(self._receivers, sensor, "gps")
        fix, topic = decode(GpsPacket, payload), f"gps/{sensor}"
        self._tally.count_arrival(topic, fix.seq, fix.t_ns)
        site = Site(fix.lat_deg, fix.lon_deg, fix.height_m, fix.velocity_ned_m_s or ZERO)
        if not (is_enabled and self._gate.admits(fix.t_ns, site)):
            self._tally.count(topic, "jumped" if is_enabled else "disabled")
            return None
        self.fix_ns = fix.t_ns
        self.observer.add_fix(fix.t_ns, site)
        return self.star_observer.add_fix(fix.t_ns, site)
