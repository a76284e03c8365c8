"""The status actor: joins the other actors' reports into the service's one retained status."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence

from rtattitude.bus.packets import Message, StatusPacket, decode
from rtattitude.estimation.navigator import Mode
from rtattitude.service.actor import Actor
from rtattitude.service.estimator import Estimator

_STALE_S = 2.0

log = logging.getLogger(__name__)


def not_ready(reason: str) -> Message:
    return StatusPacket(ready=False, mode=Mode.SEARCHING.value, reason=reason).on("status")


class StatusActor(Actor):
    name = "status"
    topics = ("health/+",)

    def __init__(self, actors: Sequence[str], clock_s: Callable[[], float]) -> None:
        """It alone needs a clock, since no packet says that packets have stopped."""
        super().__init__()
        self._actors, self._clock_s = actors, clock_s
        self._attitudes, self._attitude_at_s = 0, 0.0
        self._reports: dict[str, StatusPacket] = {}
        self._told: tuple[str, int] | None = None

    def forget_reports(self) -> None:
        """After the broker has been away, the others may not be back yet."""
        self._reports.clear()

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
        if status.attitudes != self._attitudes:
            self._attitudes, self._attitude_at_s = status.attitudes, self._clock_s()
        age_s = round(self._clock_s() - self._attitude_at_s, 1) if status.attitudes else None
        reason = status.reason
        if age_s and age_s > _STALE_S and not reason:
            reason = f"no attitude for {age_s:.0f} s: no usable sensor packets are coming."
        if reason and malformed:
            causes = (f"{topic}: malformed: {bad.cause}." for topic, bad in malformed.items())
            reason = " ".join([reason, *causes])
        news = {"reason": reason, "age_s": age_s, "counts": counts, "malformed": malformed}
        return status.model_copy(update=news)

    def _tell(self, status: StatusPacket) -> None:
        """The operator's log gets a line for each change of mode, and each reset."""
        if self._told is None:
            log.info("ready")
        elif status.resets != self._told[1]:
            log.warning("reset %d: the attitude jumped", status.resets)
        if self._told is None or status.mode != self._told[0]:
            log.info("%s%s", status.mode, f": {status.reason}" if status.reason else "")
        self._told = status.mode, status.resets
