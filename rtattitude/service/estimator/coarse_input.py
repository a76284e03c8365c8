"""Coarse sensors' and encoders' packets, as a fix for each window."""

from collections.abc import Iterator, Sequence

from rtattitude.config.settings import Config
from rtattitude.mekf import tuning
from rtattitude.sensors.aiding import AidingSensor
from rtattitude.sensors.coarse.fix import CoarseFix, CoarseFixMaker
from rtattitude.sensors.coarse.sensor import CoarseSensor
from rtattitude.service.actor import configured
from rtattitude.service.estimator.coarse_lines import EncoderLine, SensorLine
from rtattitude.service.priors import joint_of
from rtattitude.service.tally import Tally
from rtattitude.sky.observer import Observer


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
            topic: SensorLine(topic.partition("/")[0], sensor)
            for topic, sensor in zip(config.aiding_topics, sensors, strict=True)
            if isinstance(sensor, CoarseSensor)
        }
        self._encoders = {
            f"encoder/{name}": EncoderLine(joint_of(config, name)) for name in config.joints
        }
        self._lines: dict[str, SensorLine | EncoderLine] = {**self._sensors, **self._encoders}
        self._maker = CoarseFixMaker(len(self._sensors))

    def take(self, kind: str, name: str, payload: bytes, is_enabled: bool) -> list[CoarseFix]:
        if (line := self._lines.get(topic := f"{kind}/{name}")) is None:
            table = self._config.table_of(kind) or kind
            return configured(getattr(self._config, table), name, table)
        self._tally.count_arrival(topic, *line.read(payload))
        if not is_enabled or line.is_repeated:
            self._tally.count(topic, "repeated" if is_enabled else "disabled")
            return []
        line.keep()
        if isinstance(line, SensorLine):
            return list(self._ready(topic, line)) if line.waiting else []
        return [
            fix for each in self._sensors.items() if each[1].waiting for fix in self._ready(*each)
        ]

    def _ready(self, topic: str, line: SensorLine) -> Iterator[CoarseFix]:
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
