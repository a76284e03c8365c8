"""Replays a log through the service's own actors, and says what the filter found of the rig."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from rtattitude.bus.operations import EventPacket
from rtattitude.bus.packets import Message, decode
from rtattitude.config.settings import Config
from rtattitude.formats.logs.reader import FlightLog
from rtattitude.ground.diagnose.coarse import coarse_defects
from rtattitude.ground.diagnose.defects import Finding, Shares, defects_of, upgrades_of
from rtattitude.ground.diagnose.survey import SETTLING_S, RigSurvey
from rtattitude.service.estimator.actor import EstimatorActor
from rtattitude.service.offline import Core, actor_names, build_actors
from rtattitude.service.replay import inputs_of

_MOST_EVENTS = 40


class NoDiagnosis(Exception):
    """The filter had nothing to judge the rig by."""


@dataclass
class RigDiagnosis:
    survey: RigSurvey
    duration_s: float = 0.0
    resets: int = 0
    events: list[EventPacket] = field(default_factory=list)  # the first few, but for modes
    cautions: list[str] = field(default_factory=list)
    across_arcsec: float | None = None
    defects: list[Finding] = field(default_factory=list)  # these two have the costliest first
    budget: list[Finding] = field(default_factory=list)

    @property
    def advice(self) -> str | None:
        """The one change that would gain most."""
        if not (self.budget and (best := self.budget[0]).share):
            return None
        what, share = (
            f"{best.sensor}: " * bool(best.sensor) + best.what,
            f"{best.share * 100:.0f} %",
        )
        if best in self.defects:
            return f"{what} is {share} of the variance: {best.cure}"
        return f"{what} is the limit: {best.cure}, to take {share} off the variance"

    def as_dict(self) -> dict[str, Any]:
        defects: dict[str, dict[str, Any]] = {}
        for each in self.defects:
            described = {"share": each.share, "text": each.what, "cure": each.cure}
            defects.setdefault(each.name, {})[each.sensor] = each.sizes | described
        return {
            "defects": defects,
            "limit": next(iter(defects), None),
            "advice": self.advice,
            "budget": [
                {"name": each.name, "sensor": each.sensor or None, "share": each.share}
                for each in self.budget
            ],
            "across_arcsec": self.across_arcsec,
            "duration_s": self.duration_s,
            "resets": self.resets,
            "cautions": self.cautions,
        }


def diagnose(
    log: FlightLog,
    config: Config,
    from_frames: bool | None = None,
    span_s: tuple[float, float] = (0.0, math.inf),
) -> RigDiagnosis:
    """Of the packets that arrived in that span, from the log's first."""
    found = RigDiagnosis(survey := RigSurvey(config))
    estimator = EstimatorActor(config, watcher=survey)
    actors = [estimator, *build_actors(config, set(actor_names(config)) - {estimator.name})]
    core = Core(actors)
    for elapsed_s, message in _within(inputs_of(log, config.vehicle, from_frames), *span_s):
        found.duration_s = elapsed_s
        for topic, payload in core.answers(message):
            if topic == "event" and len(found.events) < _MOST_EVENTS:
                event = decode(EventPacket, payload)
                found.events += [event] * (event.kind != "mode")

    reports = [actor.health() for actor in actors]
    status = reports[0].filter
    assert status
    malformed = Counter[str]()
    for report in reports:
        malformed.update({t: n for t, of in report.counts.items() if (n := of.get("malformed"))})
    found.cautions = [f"{n} packets on {topic!r} were malformed" for topic, n in malformed.items()]
    if not any(each.innovations.rows for each in survey.aiding):
        cause = status.reason or "there was never a second fix"
        raise NoDiagnosis("; ".join([cause, *found.cautions]))

    shares, found.resets = Shares(survey), status.resets
    found.across_arcsec, found.defects = shares.across_arcsec, defects_of(survey, shares)
    found.budget = sorted(found.defects + upgrades_of(survey, shares), key=lambda each: -each.share)
    found.defects += coarse_defects(survey.coarse)
    found.cautions += _cautions(found)
    return found


def _within(
    messages: Iterator[tuple[int, Message]], start_s: float, end_s: float
) -> Iterator[tuple[float, Message]]:
    """With the time since the span began. A clock that is set back is taken to have run on."""
    elapsed_ns, before_ns = 0, None
    for arrived_ns, message in messages:
        elapsed_ns += 0 if before_ns is None else max(arrived_ns - before_ns, 0)
        before_ns = arrived_ns
        if elapsed_ns * 1e-9 > end_s:
            return
        if elapsed_ns * 1e-9 >= start_s:
            yield elapsed_ns * 1e-9 - start_s, message


def _cautions(found: RigDiagnosis) -> Iterator[str]:
    """What could not be looked for, so that silence isn't taken for health."""
    if not any(each.innovations.rows for each in found.survey.sensors):
        yield "with no stars, coarse sensors only judge each other, and there is no budget"
    elif found.across_arcsec is None:
        yield "with no gyro, clocks, seeing and the lens can't be judged, and there is no budget"
    elif found.duration_s < 4 * SETTLING_S:
        yield f"{found.duration_s:.0f} s is short: small defects need {4 * SETTLING_S:g} s or more"
    for silent in (each.name for each in found.survey.aiding if not each.verdicts.total()):
        yield f"the log has nothing from {silent}"
    for each in found.survey.sensors:
        if each.state and (sigma_s := each.sensor.clock_in(each.state).offset_s2 ** 0.5) > 2e-3:
            yield (
                f"the clock of {each.name} is known only to {sigma_s * 1e3:.0f} ms: "
                "it shows when the rate changes, as in a scan"
            )
    for gyro in found.survey.gyros:
        if not gyro.spectrum.segments:
            yield f"{gyro.name} has no 8 s of even samples, and so no spectrum"
