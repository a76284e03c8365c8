"""The status actor: joins the actors' reports into the retained status, health and quality."""

import logging
import time
from collections.abc import Iterator, Sequence

from rtattitude.bus.internal import FilterReport, ReportPacket
from rtattitude.bus.operations import HealthPacket, Level, QualityPacket, StatusPacket
from rtattitude.bus.packets import Message, decode
from rtattitude.config.settings import Config
from rtattitude.navigation.navigator import Mode
from rtattitude.service.actor import Actor
from rtattitude.service.estimator.fix_input import NO_PACKET
from rtattitude.service.status.health import ActorWatch, MergedReports, sensor_health
from rtattitude.service.status.history import CountHistory
from rtattitude.service.status.quality import indicators

_STALE_S = 2.0
_JUDGE_EVERY_S = 0.9
# An alarm is over once it has been clear for this long, so one that flickers makes few events.
_CLEAR_S = 3.0
_MOST_ACTORS = 100

log = logging.getLogger(__name__)


def not_ready(reason: str) -> Message:
    return StatusPacket(ready=False, mode=Mode.SEARCHING.value, reason=reason).on("status")


class StatusActor(Actor):
    """It needs a clock, since no packet says that packets have stopped."""

    name = "status"
    topics = ("report/+",)

    def __init__(self, config: Config, needed: Sequence[str]) -> None:
        """The service is ready while the `needed` actors are alive. Others are watched too."""
        super().__init__()
        self._config, self._needed = config, needed
        self._alarms: dict[str, tuple[float, str]] = {}  # when each was last seen, and its text
        self._attitudes, self._attitude_at_s = 0, 0.0
        self._is_ready = self._is_stale = False
        self.begin()

    def begin(self) -> None:
        self._watches: dict[str, ActorWatch] = {}
        self._history = CountHistory()
        self._judged_s, self._level = 0.0, Level.RED

    def on_connection(self) -> None:
        """After the broker has been away, the others may not be back yet."""
        self._watches.clear()
        self._is_ready = False

    def react(self, kind: str, sensor: str, payload: bytes) -> Iterator[Message]:
        report, now_s = decode(ReportPacket, payload), time.monotonic()
        if report.has_left and sensor not in self._needed:
            if self._watches.pop(sensor, None):
                self.tell("alarm", Level.YELLOW, f"actors.{sensor}: {report.trouble}")
                last = HealthPacket(t_ns=time.time_ns(), level=Level.YELLOW, reason=report.trouble)
                yield last.on(f"health/actors/{sensor}")
        elif sensor in self._watches:
            self._watches[sensor].hear(now_s, report)
        elif sensor in self._needed or (len(self._watches) < _MOST_ACTORS and _is_name(sensor)):
            self._watches[sensor] = ActorWatch(now_s, report)
        if report.filter or self._is_ready == bool(self._missing(now_s)):
            yield self._status(now_s)

    def tick(self) -> Iterator[Message]:
        now_s = time.monotonic()
        yield self.report()
        if now_s - self._judged_s >= _JUDGE_EVERY_S:
            self._judged_s = now_s
            yield from self._judge(now_s)
        if self._missing(now_s):
            yield self._status(now_s)

    def last_words(self, is_orderly: bool) -> Message:
        return not_ready(
            f"the service has {'stopped' if is_orderly else 'lost the broker, or died'}."
        )

    def _missing(self, now_s: float) -> list[str]:
        watches = self._watches
        return [n for n in self._needed if n not in watches or not watches[n].is_alive(now_s)]

    def _filter(self, now_s: float) -> FilterReport | None:
        alive = (watch.report for watch in self._watches.values() if watch.is_alive(now_s))
        return next((report.filter for report in alive if report.filter), None)

    def _status(self, now_s: float) -> Message:
        missing, news = self._missing(now_s), self._filter(now_s)
        if not (missing or self._is_ready):
            log.info("ready")
        self._is_ready = not missing
        waiting = f"waiting for {', '.join(missing)}." if missing else None
        if news is None:
            return not_ready(waiting or "waiting for the estimator.")

        if news.attitudes != self._attitudes:
            self._attitudes, self._attitude_at_s = news.attitudes, now_s
        age_s = round(now_s - self._attitude_at_s, 1) if news.attitudes else None
        mode, reason = news.mode, news.reason
        if age_s and age_s > _STALE_S and not self._awaits_a_fix(news):
            mode = Mode.SEARCHING.value
            reason = (
                f"no attitude for {age_s:.0f} s: {reason or 'no usable sensor packets are coming.'}"
            )
        if (mode != news.mode) != self._is_stale:
            self._is_stale = mode != news.mode
            level, cause = (
                (Level.RED, reason) if self._is_stale else (Level.GREEN, "packets are back.")
            )
            self.tell("mode", level, f"{mode}: {cause}", mode=mode)

        joined = MergedReports.of(watch.report for watch in self._watches.values())
        causes = [f"{topic}: malformed: {bad.cause}." for topic, bad in joined.malformed.items()]
        return StatusPacket(
            ready=not missing,
            mode=mode,
            reason=" ".join(filter(None, [waiting, reason, *(causes if reason else ())])) or None,
            level=Level.RED if missing or mode == Mode.SEARCHING else self._level,
            alarms=[text for _, text in self._alarms.values()],
            attitudes=news.attitudes,
            age_s=age_s,
            resets=news.resets,
            gyro=news.gyro,
            cameras=news.cameras,
            counts={topic: dict(events) for topic, events in joined.counts.items()},
            malformed=joined.malformed,
        ).on("status")

    def _awaits_a_fix(self, news: FilterReport) -> bool:
        """With no gyro, attitudes are only as frequent as fixes, which may be slow."""
        is_by_fixes = news.mode == Mode.STARS_ONLY or (news.mode == Mode.COARSE and not news.gyro)
        return is_by_fixes and not all(name in self._alarms for name in self._config.aiding)

    def _judge(self, now_s: float) -> Iterator[Message]:
        news, t_ns = self._filter(now_s), time.time_ns()
        joined = MergedReports.of(watch.report for watch in self._watches.values())
        self._history.add(now_s, joined.counts)
        healths = {f"actors.{name}": watch.health(now_s) for name, watch in self._watches.items()}
        for name in set(self._needed) - set(self._watches):
            healths[f"actors.{name}"] = HealthPacket(t_ns=0, level=Level.RED, reason=NO_PACKET)
        for name, topics in self._config.sensors.items():
            is_enabled = not news or name not in news.disabled
            healths[name] = sensor_health(topics, joined, self._history, now_s, is_enabled)
        for name, health in healths.items():
            health.t_ns = t_ns
            yield health.on(f"health/{name.replace('.', '/', 1)}")

        values, gyro = (news.indicators, news.gyro) if news else ({}, None)
        quality = indicators(self._config, values, gyro, self._history)
        yield QualityPacket(t_ns=t_ns, indicators=quality).on("quality")
        levels = [each.level for each in healths.values()] + [
            each.level for each in quality.values()
        ]
        self._level = max(levels, key=lambda level: level.severity)
        reds = {
            name: f"{name}: {health.reason}"
            for name, health in healths.items()
            if health.level is Level.RED and health.reason != NO_PACKET
        }
        for name, each in quality.items():
            if each.level is Level.RED:
                reds[name] = each.alarm(name)
        self._raise_alarms(now_s, reds)

    def _raise_alarms(self, now_s: float, reds: dict[str, str]) -> None:
        for name, text in reds.items():
            if name not in self._alarms:
                self.tell("alarm", Level.RED, text)
            self._alarms[name] = now_s, text
        for name, (seen_s, _) in list(self._alarms.items()):
            if now_s - seen_s > _CLEAR_S:
                del self._alarms[name]
                self.tell("alarm", Level.GREEN, f"{name}: the alarm is over")


def _is_name(text: str) -> bool:
    return 0 < len(text) <= 100 and text.isprintable() and not {*text} & {*"/+#"}
