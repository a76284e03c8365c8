"""A receiver that gpsd looks after (gpsd_json(5))."""

import json
import math
import time
from datetime import datetime
from typing import Any

from rtattitude.config.values import Flag, Text, unix_ns

from ..driver import GnssDriver, GnssFix
from ..ports import Port, PortName, open_port
from . import airborne
from .feed import GnssSettings

_THREE_D = 3
_GUESSED = (5, 7, 8)  # statuses: dead reckoning, a surveyed place, simulated
_LONGEST_LINE = 2**16
_ANSWER_S = 3.0
_CURE = (
    "it has not taken the airborne model, without which a u-blox loses its fix above 12 km. Run "
    "gpsd without -b, or set it once with `ubxtool -p MODEL,6` and `ubxtool -p SAVE`. If that is "
    "done, or it is no u-blox, set airborne = false."
)


class GpsdSettings(GnssSettings):
    port: PortName = "tcp://127.0.0.1:2947"
    receiver: Text | None = None
    airborne: Flag = True


class Gpsd(GnssDriver):
    Settings = GpsdSettings
    _port: Port | None = None
    _left, _last_ns = b"", 0
    _path: str | None = None  # of the receiver, once it has spoken
    _asked_s, _is_airborne = -math.inf, False

    def open(self) -> None:
        self._port = open_port(self.settings.port, baud=9_600)
        # The receiver's own packets come too, in hex, for its acknowledgements.
        self._ask("WATCH", enable=True, json=True, raw=int(self.settings.airborne))

    def close(self) -> None:
        if self._port:
            self._port.close()

    def read(self) -> list[GnssFix]:
        data = self._port.read(0.5) if self._port else b""
        self.bytes_read += len(data)
        *lines, left = (self._left + data).split(b"\n")
        self._left, fixes = left[-_LONGEST_LINE:], []
        for line in lines:
            if not line.startswith(b"{"):
                self._is_airborne |= line.decode("latin-1").startswith(airborne.ACKNOWLEDGEMENTS)
                continue
            try:
                fix = self._fix_in(json.loads(line))
            except (ValueError, TypeError, KeyError, AttributeError):
                self.counts["unreadable"] += 1
                continue
            # It reports an epoch again as each sentence adds to it.
            if fix and fix.t_ns != self._last_ns:
                self._last_ns = fix.t_ns
                fixes.append(fix)
        if self.settings.airborne and self._path:
            self._keep_airborne(self._path)
        return fixes

    def _keep_airborne(self, path: str) -> None:
        since_s = time.monotonic() - self._asked_s
        if since_s > (airborne.EVERY_S if self._is_airborne else _ANSWER_S):
            is_late = not self._is_airborne and math.isfinite(since_s)
            self.warning, self._asked_s, self._is_airborne = (
                _CURE if is_late else None,
                time.monotonic(),
                False,
            )
            for order in airborne.ORDERS:
                self._ask("DEVICE", path=path, hexdata=order.hex())
        if self._is_airborne:
            self.warning = None

    def _ask(self, what: str, **fields: object) -> None:
        if self._port:
            self._port.write(f"?{what}={json.dumps(fields, separators=(',', ':'))};\n".encode())

    def _fix_in(self, report: dict[str, Any]) -> GnssFix | None:
        if report["class"] == "DEVICES" and not report["devices"]:
            self.problem = "gpsd has no receiver"
        if report["class"] != "TPV" or self.settings.receiver not in (None, report.get("device")):
            return None
        self._path = report.get("device")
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
