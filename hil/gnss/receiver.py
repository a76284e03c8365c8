"""A receiver that sends NMEA, or u-blox's UBX, or both on one line."""

import calendar
import re
import time
from collections import deque
from typing import Any

from rtattitude.config.values import Flag
from rtattitude.extras import needed

from ..driver import GnssDriver, GnssFix, GnssHeading
from ..ports import Baud, Port, PortName, open_port
from . import airborne
from .epochs import Epochs
from .feed import GnssSettings
from .headings import Headings

# Only what is wanted is looked for. So a false header in noise can't hold up what follows it.
_MESSAGE = re.compile(
    rb"\$[A-Z]{2}(?:GGA|GNS|GSA|HDT|RMC|THS|ZDA),[^$*\r\n]{1,160}\*[0-9A-Fa-f]{2}"
    rb"|\xb5\x62\x01\x07\x5c\x00.{94}|\xb5\x62\x01\x3c\x40\x00.{66}",
    re.DOTALL,
)
_LONGEST = 180
_SAME_EPOCH_NS = 10_000_000
_IDLE_S, _PVT_HOLDS = 0.5, 2
_THREE_D = (3, 4)  # alone, or with dead reckoning


class ReceiverSettings(GnssSettings):
    port: PortName
    baud: Baud = 9_600
    airborne: Flag = True


class GnssReceiver(GnssDriver):
    Settings = ReceiverSettings

    def __init__(self, settings: ReceiverSettings) -> None:
        super().__init__(settings)
        self._nmea, self._ubx = needed("pynmeagps"), needed("pyubx2")
        self._epochs, self._left = Epochs(), b""
        self._headings = Headings()
        self._recent_ns: deque[int] = deque(maxlen=4)
        # NAV-PVT says more than NMEA, so from a receiver that sends both it is waited for.
        self._waiting: list[GnssFix] = []
        self._since_pvt = _PVT_HOLDS  # epochs of NMEA
        self._port: Port | None = None
        self._airborne_s = -airborne.EVERY_S

    def open(self) -> None:
        self._port = open_port(self.settings.port, self.settings.baud)

    def close(self) -> None:
        if self._port:
            self._port.close()

    def read(self) -> list[GnssFix]:
        if self._port is None:
            return []
        if self.settings.airborne and time.monotonic() - self._airborne_s >= airborne.EVERY_S:
            self._airborne_s = time.monotonic()
            self._port.write(b"".join(airborne.ORDERS))
        data = self._port.read(_IDLE_S)
        self.bytes_read += len(data)
        if data:
            return self.decode(data)
        fixes, self._waiting = self._waiting + self._epochs.flush(), []
        return self._new(fixes)

    def take_headings(self) -> list[GnssHeading]:
        read, self._headings.read = self._headings.read, []
        return read

    def decode(self, data: bytes) -> list[GnssFix]:
        data, place, fixes = self._left + data, 0, []
        while found := _MESSAGE.search(data, place):
            try:
                read = self._read_nmea if found[0].startswith(b"$") else self._read_ubx
                fixes += self._new(read(found[0]))
                place = found.end()
            except Exception:  # each library has several errors of its own, and lets others through
                self.counts["bad_checksum"] += 1
                place = found.start() + 1
        self._left = data[max(place, len(data) - _LONGEST) :]
        return fixes

    def _read_nmea(self, message: bytes) -> list[GnssFix]:
        sentence = self._nmea.NMEAReader.parse(message.upper() + b"\r\n")
        if sentence.msgID in ("HDT", "THS"):
            self._headings.take_sentence(sentence)
            return []
        fixes = self._epochs.take(sentence)
        self._headings.note_epoch(self._epochs.current_ns)
        self.problem = self._epochs.problem
        if not fixes:
            return []
        is_awaited, self._since_pvt = self._since_pvt < _PVT_HOLDS, self._since_pvt + 1
        fixes = self._waiting + fixes
        self._waiting = [fixes.pop()] if is_awaited else []
        return fixes

    def _read_ubx(self, message: bytes) -> list[GnssFix]:
        parsed = self._ubx.UBXReader.parse(message)
        if parsed.identity == "NAV-PVT":
            return self._read_pvt(parsed)
        self._headings.take_relposned(parsed)
        return []

    def _read_pvt(self, pvt: Any) -> list[GnssFix]:
        t_ns, self._since_pvt, self.problem = _time_of(pvt), 0, "it has no fix"
        self._headings.note_epoch(t_ns)
        if t_ns is None:
            return []
        earlier = [fix for fix in self._waiting if fix.t_ns < t_ns - _SAME_EPOCH_NS]
        self._waiting = [fix for fix in self._waiting if fix.t_ns > t_ns + _SAME_EPOCH_NS]
        if not (pvt.gnssFixOk and pvt.fixType in _THREE_D) or pvt.invalidLlh:
            self._recent_ns.append(t_ns)  # so that its NMEA is not taken either
            return earlier
        velocity, self.problem = (pvt.velN / 1000, pvt.velE / 1000, pvt.velD / 1000), None
        return [*earlier, GnssFix(t_ns, pvt.lat, pvt.lon, pvt.height / 1000, velocity)]

    def _new(self, fixes: list[GnssFix]) -> list[GnssFix]:
        """NMEA and UBX may both tell of one instant."""
        new = []
        for fix in fixes:
            if all(abs(fix.t_ns - t_ns) > _SAME_EPOCH_NS for t_ns in self._recent_ns):
                self._recent_ns.append(fix.t_ns)
                new.append(fix)
        return new


def _time_of(pvt: Any) -> int | None:
    """To the millisecond, which is how its NMEA names the same epoch."""
    if not (pvt.validDate and pvt.validTime):
        return None
    second = calendar.timegm((pvt.year, pvt.month, pvt.day, pvt.hour, pvt.min, pvt.second))
    return int(second * 10**9 + round(pvt.nano, -6))
