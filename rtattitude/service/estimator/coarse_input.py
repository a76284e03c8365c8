"""Coarse sensors' and encoders' packets, as a fix for each window.

Most packets end no window. They may be as many as the gyro's, and so are only put by.
"""

import bisect
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.bus.coarse_packets import COARSE_PACKETS, Listed
from rtattitude.bus.packets import decode
from rtattitude.config.settings import Config
from rtattitude.mekf import tuning
from rtattitude.sensors.aiding import AidingSensor
from rtattitude.sensors.coarse.fix import CoarseFix, CoarseFixMaker
from rtattitude.sensors.coarse.joint import Joint
from rtattitude.sensors.coarse.sensor import CoarseSensor
from rtattitude.sensors.coarse.windows import READING, Cut, Windower
from rtattitude.service.actor import configured
from rtattitude.service.priors import joint_of
from rtattitude.service.tally import Tally
from rtattitude.sky.observer import Observer

_MOST_ANGLES = 20_000  # an encoder's; 2 s of the fastest
_MOST_PUT_BY = 5_000  # packets


def readings_of(packets: Sequence[Listed], late_ns: int) -> Array:
    t_ns = [t_ns for each in packets for t_ns in each.t_ns]
    readings = np.zeros(len(t_ns), READING)
    readings["t_ns"] = np.array(t_ns) - late_ns
    readings["values"] = [values for each in packets for values in each.values]
    readings["sigma_rad"] = [each.sigma_rad for each in packets for _ in each.t_ns]
    return readings


class _Line:
    """One topic's packets, in the order of their times."""

    def __init__(self) -> None:
        self.last_ns = 0

    def admits(self, packet: Listed) -> bool:
        """One that is a little behind is a copy, or late. Far behind, the clock has stepped."""
        if (
            0 <= self.last_ns - packet.t_ns[0] < tuning.COARSE_GAP
            and packet.t_ns[-1] <= self.last_ns
        ):
            return False
        self.last_ns = packet.t_ns[-1]
        return True


class _SensorLine(_Line):
    def __init__(self, sensor: CoarseSensor) -> None:
        super().__init__()
        self.sensor, self._windower, self._put_by = sensor, Windower(), list[Listed]()
        self.waiting: deque[Cut] = deque()  # for the encoder to catch up

    def add(self, packet: Listed) -> None:
        self._put_by.append(packet)
        ends = self._windower.closes(packet.t_ns[-1] - self.sensor.late_ns)
        if ends or len(self._put_by) > _MOST_PUT_BY:
            self.waiting += self._windower.add(readings_of(self._put_by, self.sensor.late_ns))
            self._put_by = []


class _EncoderLine(_Line):
    def __init__(self, joint: Joint) -> None:
        super().__init__()
        self._joint, self._t_ns, self._angles_rad = joint, list[int](), list[float]()

    def add(self, packet: Listed) -> None:
        """Only those before it are kept, in case the clock was set back."""
        kept = bisect.bisect_left(self._t_ns, packet.t_ns[0])
        self._t_ns[kept:], self._angles_rad[kept:] = (
            packet.t_ns,
            [each[0] for each in packet.values],
        )
        if len(self._t_ns) > 2 * _MOST_ANGLES:
            del self._t_ns[:-_MOST_ANGLES], self._angles_rad[:-_MOST_ANGLES]

    def has_passed(self, t_ns: int) -> bool:
        return self.last_ns - self._joint.late_ns >= t_ns

    def angles_at(self, t_ns: Ints) -> Floats | None:
        first, last = (
            bisect.bisect_left(self._t_ns, t_ns.item(k) + self._joint.late_ns) for k in (0, -1)
        )
        near = slice(max(first - 1, 0), last + 1)
        read_ns = np.array(self._t_ns[near], np.int64) - self._joint.late_ns
        return self._joint.angles_at(t_ns, read_ns, np.array(self._angles_rad[near]))


class CoarseInput:
    def __init__(
        self,
        config: Config,
        sensors: Sequence[AidingSensor],
        observer: Observer,
        tally: Tally,
        problems: dict[str, str],
    ) -> None:
        """`problems` is told why a sensor's windows can't be used, by its topic."""
        self._config, self._observer, self._tally, self._problems = (
            config,
            observer,
            tally,
            problems,
        )
        self._sensors = {
            topic: _SensorLine(sensor)
            for topic, sensor in zip(config.aiding_topics, sensors, strict=True)
            if isinstance(sensor, CoarseSensor)
        }
        self._encoders = {
            f"encoder/{name}": _EncoderLine(joint_of(config, name)) for name in config.joints
        }
        self._lines: dict[str, _SensorLine | _EncoderLine] = {**self._sensors, **self._encoders}
        self._maker = CoarseFixMaker()

    def take(self, kind: str, name: str, payload: bytes, is_enabled: bool) -> list[CoarseFix]:
        if (line := self._lines.get(topic := f"{kind}/{name}")) is None:
            table = self._config.table_of(kind) or kind
            return configured(getattr(self._config, table), name, table)
        packet = decode(COARSE_PACKETS[kind], payload)
        listed = packet.listed()
        self._tally.count_arrival(topic, packet.seq, listed.t_ns[-1])
        if not (is_enabled and line.admits(listed)):
            self._tally.count(topic, "repeated" if is_enabled else "disabled")
            return []
        line.add(listed)
        if isinstance(line, _SensorLine):
            return list(self._ready(topic, line)) if line.waiting else []
        return [
            fix for each in self._sensors.items() if each[1].waiting for fix in self._ready(*each)
        ]

    def _ready(self, topic: str, line: _SensorLine) -> Iterator[CoarseFix]:
        encoder = self._encoders.get(f"encoder/{line.sensor.joint.name}")
        while line.waiting:
            t_ns = line.waiting[0].readings["t_ns"]
            is_overdue = (
                abs(line.last_ns - line.sensor.late_ns - t_ns.item(-1)) > tuning.COMPANION_AGE
            )
            if encoder and not (encoder.has_passed(t_ns.item(-1)) or is_overdue):
                return
            cut, angles_rad = line.waiting.popleft(), encoder.angles_at(t_ns) if encoder else 0.0
            if angles_rad is None:
                self._tally.count(topic, "no_angle")
                self._problems[topic] = (
                    f"joints.{line.sensor.joint.name} gives no angle for its times"
                )
                continue
            cut.readings["angle_rad"] = angles_rad
            if site := self._observer.site_at(cut.t_ns):
                yield self._maker.fix_of(line.sensor, cut, self._observer.sky_at(cut.t_ns), site)
            else:
                self._tally.count(topic, "no_position")
                self._problems[topic] = "it needs a position, and there is no GPS fix yet"
