"""An autopilot's IMU and GPS messages, as packets."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import msgpack

from rtattitude.bridges.mavlink.timesync import AutopilotClock
from rtattitude.bus.packets import VERSION, Message
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.sky.constants import GAUSS_NT, STANDARD_GRAVITY_M_S2

# By table: the messages' name for it, its key in a packet, its bits in `fields_updated`, and the
# factors of HIGHRES_IMU and RAW_IMU.
_VECTORS = {
    "accelerometers": ("acc", "force_m_s2", 0o7, 1.0, STANDARD_GRAVITY_M_S2 / 1e3),
    "gyros": ("gyro", "rate_rad_s", 0o70, 1.0, 1e-3),
    "magnetometers": ("mag", "field_nt", 0o700, GAUSS_NT, GAUSS_NT / 1e3),
}
_TEMPERATURE_BIT, _FIX_3D, _UNKNOWN = 1 << 12, 3, 2**16 - 1
_UNIX_US = 10**15  # a smaller stamp is one from boot
_PACKET_NS = 10_000_000


class AutopilotSensors:
    def __init__(self, config: Config, names: Sequence[str], dropped: Counter[str]) -> None:
        self.clock, self.topics, self._dropped = AutopilotClock(), dict[str, str](), dropped
        for given in names:
            table = (name := config.sensor_named(given) or "").partition(".")[0]
            if table not in (*_VECTORS, "gps") or table in self.topics:
                raise InputError(
                    f"--sensor {given:.70}: name one each of the config's gyros, accelerometers, "
                    f"magnetometers or gps. It has {', '.join(config.sensors)}."
                )
            self.topics[table] = config.sensors[name][0]
        self._held: dict[str, dict[str, Any]] = {}  # by table: samples that await their packet
        self._seqs, self._has_highres = Counter[str](), False

    def take(self, message: Any) -> Iterator[Message]:
        kind = message.get_type()
        self._has_highres |= kind == "HIGHRES_IMU"
        is_imu = kind == ("HIGHRES_IMU" if self._has_highres else "RAW_IMU") and message.id == 0
        is_fix = kind == "GPS_RAW_INT" and message.fix_type >= _FIX_3D and "gps" in self.topics
        if not (is_fix or (is_imu and self.topics.keys() & _VECTORS)):
            return
        t_ns: int | None = message.time_usec * 1_000
        if message.time_usec < _UNIX_US and not (
            t_ns := self.clock.unix_ns(message.time_usec * 1_000)
        ):
            self._dropped["samples from before TIMESYNC was answered"] += 1
        elif t_ns:
            yield from self._of_fix(t_ns, message) if is_fix else self._of_imu(t_ns, message)

    def _of_imu(self, t_ns: int, message: Any) -> Iterator[Message]:
        """From forward, right and down to forward, left and up, as the body's axes are."""
        updated = getattr(message, "fields_updated", _TEMPERATURE_BIT - 1)
        for table in (each for each in _VECTORS if each in self.topics):
            name, key, bits, *factors = _VECTORS[table]
            x, y, z = (getattr(message, a + name) * factors[not self._has_highres] for a in "xyz")
            if updated & bits != bits or not math.isfinite(x + y + z):
                continue
            held = self._held.setdefault(table, {"t_ns": [], key: []})
            if held["t_ns"] and t_ns <= held["t_ns"][-1]:
                del self._held[table]
                continue
            held["t_ns"].append(t_ns)
            held[key].append([x, -y, -z])
            if table == "gyros" and updated & _TEMPERATURE_BIT:
                held["temperature_c"] = message.temperature
            if t_ns - held["t_ns"][0] >= _PACKET_NS:
                yield self._packet(table, self._held.pop(table))

    def _of_fix(self, t_ns: int, fix: Any) -> Iterator[Message]:
        """It has no vertical speed. An old autopilot gives only the height above the sea."""
        fields = {"t_ns": t_ns, "lat_deg": fix.lat / 1e7, "lon_deg": fix.lon / 1e7}
        fields["height_m"] = (fix.alt_ellipsoid or fix.alt) / 1e3
        if _UNKNOWN not in (fix.vel, fix.cog):
            speed, course = fix.vel / 100, math.radians(fix.cog / 100)
            fields["velocity_ned_m_s"] = [speed * math.cos(course), speed * math.sin(course), 0.0]
        yield self._packet("gps", fields)

    def _packet(self, table: str, fields: dict[str, Any]) -> Message:
        self._seqs[table] += 1
        head = {"v": VERSION, "seq": self._seqs[table]}
        return Message(self.topics[table], msgpack.packb(head | fields))
