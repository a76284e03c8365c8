"""The status actor: joins the other actors' reports into the service's one retained status."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from rtattitude.bus.packets import Message, StatusPacket, decode
from rtattitude.estimation.navigator import Mode
from rtattitude.service.actor import Actor
from rtattitude.service.estimator import Estimator

log = logging.getLogger(__name__)


def not_ready(reason: str) -> Message:
    return StatusPacket(ready=False, mode=Mode.SEARCHING.value, reason=reason).on("status")


class StatusActor(Actor):
    name = "status"
    topics = ("health/+",)

    def __init__(self, actors: Sequence[str]) -> None:
        super().__init__()
        self._actors = actors
        self._reports: dict[str, StatusPacket] = {}
        self._told: tuple[str, int] | None = None

    def react(self, kind: str, sensor: str, payload: bytes) -> Iterator[Message]:
        if sensor not in self._actors:
            return
        self._reports[sensor] = decode(StatusPacket, payload)
        if len(self._reports) == len(self._actors) and (sensor == Estimator.name or not self._told):
            status = self._joined()
            self._tell(status)
            yield status.on("status")

    def _joined(self) -> StatusPacket:
        counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
        malformed = {}
        for report in self._reports.values():
            malformed.update(report.malformed)
            for topic, events in report.counts.items():
                counts[topic].update(events)
        status = self._reports[Estimator.name]
        reason = status.reason
        if reason and malformed:
            causes = (f"{topic}: malformed: {bad.cause}." for topic, bad in malformed.items())
            reason = " ".join([reason, *causes])
        ready = all(report.ready for report in self._reports.values())
        return status.model_copy(
            update={"ready": ready, "reason": reason, "counts": counts, "malformed": malformed}
        )

    def _tell(self, status: StatusPacket) -> None:
        """The operator's log gets a line for each change of mode, and each reset."""
        if self._told is None:
            log.info("ready")
        elif status.resets != self._told[1]:
            log.warning("reset %d: the attitude jumped", status.resets)
        if self._told is None or status.mode != self._told[0]:
            log.info("%s%s", status.mode, f": {status.reason}" if status.reason else "")
        self._told = status.mode, status.resets
