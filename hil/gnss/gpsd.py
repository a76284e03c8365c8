"""A receiver that gpsd looks after (gpsd_json(5))."""

import json
import math
from datetime import datetime
from typing import Any

from rtattitude.config.values import Text, unix_ns

from ..driver import GnssDriver, GnssFix
from ..ports import Port, PortName, open_port
from .feed import GnssSettings

_THREE_D = 3
_GUESSED = (5, 7, 8)  # statuses: dead reckoning, a surveyed place, simulated
_LONGEST_LINE = 2**16


class GpsdSettings(GnssSettings):
    port: PortName = "tcp://127.0.0.1:2947"
    receiver: Text | None = None


class Gpsd(GnssDriver):
    Settings = GpsdSettings
    _port: Port | None = None
    _left, _last_ns = b"", 0

    def open(self) -> None:
        self._port = open_port(self.settings.port, baud=9_600)
        self._port.write(b'?WATCH={"enable":true,"json":true};\n')

    def close(self) -> None:
        if self._port:
            self._port.close()

    def read(self) -> list[GnssFix]:
        data = self._port.read(0.5) if self._port else b""
        self.bytes_read += len(data)
        *lines, left = (self._left + data).split(b"\n")
        self._left, fixes = left[-_LONGEST_LINE:], []
        for line in lines:
            try:
                fix = self._fix_in(json.loads(line))
            except (ValueError, TypeError, KeyError, AttributeError):
                self.counts["unreadable"] += 1
                continue
            # It reports an epoch again as each sentence adds to it.
            if fix and fix.t_ns != self._last_ns:
                self._last_ns = fix.t_ns
                fixes.append(fix)
        return fixes

    def _fix_in(self, report: dict[str, Any]) -> GnssFix | None:
        if report["class"] == "DEVICES" and not report["devices"]:
            self.problem = "gpsd has no receiver"
        if report["class"] != "TPV" or self.settings.receiver not in (None, report.get("device")):
            return None
        is_whole = (
            report.get("mode") == _THREE_D and {"time", "lat", "lon", "altHAE"} <= report.keys()
        )
        if not is_whole or report.get("status") in _GUESSED:
            self.problem = "it has no fix"
            return None
        self.problem, velocity = None, None
        if "track" in report and "speed" in report:
            speed, track = report["speed"], math.radians(report["track"])
            velocity = speed * math.cos(track), speed * math.sin(track), -report.get("climb", 0.0)
        t_ns = unix_ns(datetime.fromisoformat(report["time"]))
        return GnssFix(t_ns, report["lat"], report["lon"], report["altHAE"], velocity)
