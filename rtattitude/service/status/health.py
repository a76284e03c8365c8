"""Judges each sensor and actor from the actors' reports."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from rtattitude.bus.internal import ReportPacket
from rtattitude.bus.operations import HealthPacket, Level, Malformed
from rtattitude.service.estimator.fix_input import NO_PACKET
from rtattitude.service.status.history import CountHistory

REJECTIONS = (
    *("malformed", "failed", "repeated", "too_late", "too_early", "too_fast", "disabled"),
    *("gated", "unidentified", "frozen", "jumped", "glitches", "no_angle", "no_position"),
)
_RECENT_S = 5.5
_FIRST_INTERVAL_S = 20.0  # allowed for, until a sensor's own is known
_TOLERATED_SHARE = 0.05


@dataclass
class MergedReports:
    """All the reports in one, by topic."""

    counts: defaultdict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    malformed: dict[str, Malformed] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    latency_s: dict[str, float] = field(default_factory=dict)
    lag_s: dict[str, float] = field(default_factory=dict)
    devices: dict[str, dict[str, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, reports: Iterable[ReportPacket]) -> "MergedReports":
        joined = cls()
        for report in reports:
            for topic, events in report.counts.items():
                joined.counts[topic].update(events)
            joined.malformed |= report.malformed
            joined.faults |= {t: fault for t, fault in report.faults.items() if fault != NO_PACKET}
            joined.latency_s |= report.latency_s
            joined.lag_s |= report.lag_s
            joined.devices |= report.devices
        return joined


def sensor_health(
    topics: Sequence[str],
    joined: MergedReports,
    history: CountHistory,
    now_s: float,
    is_enabled: bool,
) -> HealthPacket:
    """A camera has two topics. Its own packets are on the first that has any."""
    own = next((topic for topic in topics if history.heard_s(topic) is not None), topics[-1])
    heard_s, interval_s = history.heard_s(own), history.interval_s(own) or _FIRST_INTERVAL_S
    age_s = None if heard_s is None else now_s - heard_s
    span_s = max(_RECENT_S, 3 * interval_s)
    (mine, seconds), (recent, _) = history.recent([own], span_s), history.recent(topics, span_s)
    fault = next((joined.faults[topic] for topic in topics if topic in joined.faults), None)
    malformed = next((joined.malformed[t] for t in topics if t in joined.malformed), None)
    if malformed and (age_s is None or recent["malformed"] > mine["received"]):
        fault = f"its packets are malformed: {malformed.cause}"

    lost = {name: recent[name] for name in ("missed", "dropped", *REJECTIONS) if recent[name]}
    level, reason = Level.GREEN, None
    if not is_enabled:
        level, reason = Level.YELLOW, "it is disabled"
    elif own.startswith("sun/") and not malformed and (recent["dark"] or not mine["received"]):
        level, reason = Level.YELLOW, fault or "it doesn't see the Sun"
    elif age_s is None:
        level, reason = Level.RED, fault or NO_PACKET
    elif age_s > 2 * interval_s + 1:
        level = Level.RED
        reason = f"it has been silent for {age_s:.0f} s" + f": {fault}" * bool(fault)
    elif fault:
        level, reason = Level.YELLOW if recent["fused"] else Level.RED, fault
    elif sum(lost.values()) > _TOLERATED_SHARE * mine["received"]:
        level, reason = Level.YELLOW, "lately: " + ", ".join(f"{n} {k}" for k, n in lost.items())
    counts = [joined.counts.get(topic, Counter()) for topic in topics]
    return HealthPacket(
        t_ns=0,
        level=level,
        reason=reason,
        rate_hz=mine["received"] / seconds if seconds else 0.0,
        age_s=age_s,
        latency_s=joined.latency_s.get(own),
        lag_s=joined.lag_s.get(topics[-1]),
        # A packet that an actor drops shows as missed too.
        drops=sum(max(each["missed"], each["dropped"]) for each in counts),
        rejections=_rejections(counts),
        enabled=is_enabled,
        device=joined.devices.get(topics[0]),
    )


class ActorWatch:
    """One actor's latest report, and the one from a few seconds before."""

    SILENT_S = 5.0

    def __init__(self, now_s: float, report: ReportPacket) -> None:
        self.heard_s, self.report = now_s, report
        self._marks = [(now_s, report), (now_s, report)]

    def hear(self, now_s: float, report: ReportPacket) -> None:
        self.heard_s, self.report = now_s, report
        if now_s - self._marks[1][0] > _RECENT_S / 2:
            self._marks = [self._marks[1], (now_s, report)]

    def is_alive(self, now_s: float) -> bool:
        return self.report.is_alive and now_s - self.heard_s < self.SILENT_S

    def health(self, now_s: float) -> HealthPacket:
        report, (then_s, then) = self.report, self._marks[0]
        total, seconds = _total(report), self.heard_s - then_s
        recent = total - _total(then)
        level, reason = Level.GREEN, None
        if not self.is_alive(now_s):
            level, reason = Level.RED, report.trouble or "it has stopped reporting"
        elif report.trouble:
            level, reason = Level.RED, report.trouble
        elif report.restarts > then.restarts:
            level, reason = Level.RED, "it has crashed, and been restarted"
        elif recent["dropped"] or recent["unsent"]:
            level, reason = Level.YELLOW, "it can't keep up, and is dropping packets"
        return HealthPacket(
            t_ns=0,
            level=level,
            reason=reason,
            rate_hz=recent["received"] / seconds if seconds else 0.0,
            age_s=now_s - self.heard_s,
            latency_s=max(report.latency_s.values(), default=None),
            drops=total["dropped"] + total["unsent"],
            rejections=_rejections([total]),
            restarts=report.restarts,
            cores=max(report.cpu_s - then.cpu_s, 0.0) / seconds if seconds else 0.0,
        )


def _total(report: ReportPacket) -> Counter[str]:
    return sum(map(Counter, report.counts.values()), Counter())


def _rejections(counts: Sequence[Mapping[str, int]]) -> dict[str, int]:
    totals = {name: sum(each.get(name, 0) for each in counts) for name in REJECTIONS}
    return {name: total for name, total in totals.items() if total}
