"""A flight whose true attitude comes from the bus: someone else's dynamics, or a rate table."""

import bisect
import logging
import threading
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from rtattitude.arrays import Floats, Ints
from rtattitude.bus.packets import Message, TruthPacket, decode
from rtattitude.errors import InputError

from .earth import Earth
from .scenario import Scenario

_KEPT_NS = 130 * 10**9  # more than the longest exposure, and its latency
_ENDED_AFTER_S, _LONGEST_STEP_NS = 5.0, 10 * 10**9

log = logging.getLogger("rtattitude.sim")


class TruthEnded(Exception):
    pass


class Truths:
    """One thread gives it packets, and another asks it for attitudes."""

    def __init__(self) -> None:
        self._times_ns: list[int] = []
        self._attitudes: list[list[float]] = []
        self._changed = threading.Condition()
        self._complaints = 0
        self.first_ns: int | None = None

    def take(self, message: Message) -> None:
        try:
            truth = decode(TruthPacket, message.payload)
        except InputError as error:
            self._complain(str(error))
            return
        with self._changed:
            step_ns = truth.t_ns - self._times_ns[-1] if self._times_ns else 1
            if step_ns > _LONGEST_STEP_NS:
                self._complain(f"its t_ns is {step_ns / 1e9:.0f} s after the last")
            if not 0 < step_ns <= _LONGEST_STEP_NS:
                return
            self._times_ns.append(truth.t_ns)
            self._attitudes.append(truth.q)
            if truth.t_ns - self._times_ns[0] > 2 * _KEPT_NS:
                old = bisect.bisect(self._times_ns, truth.t_ns - _KEPT_NS) - 1
                del self._times_ns[:old], self._attitudes[:old]
            self.first_ns = self.first_ns or truth.t_ns
            self._changed.notify_all()

    def _complain(self, cause: str) -> None:
        self._complaints += 1
        if self._complaints.bit_count() == 1:
            log.warning("bad packet %d on truth: %s", self._complaints, cause)

    def at(self, t_ns: Ints) -> Rotation:
        """It waits for the truth to reach these times. Between packets the rate is steady."""
        with self._changed:
            while len(self._times_ns) < 2 or self._times_ns[-1] < t_ns.max():
                if not self._changed.wait(_ENDED_AFTER_S):
                    raise TruthEnded
            first = max(bisect.bisect(self._times_ns, t_ns.min()) - 1, 0)
            first = min(first, len(self._times_ns) - 2)
            end = max(bisect.bisect_left(self._times_ns, t_ns.max()) + 1, first + 2)
            known_ns, known = np.array(self._times_ns[first:end]), self._attitudes[first:end]
        between = Slerp(known_ns - known_ns[0], Rotation.from_quat(known))
        return between(np.maximum(t_ns - known_ns[0], 0))


class FollowedFlight:
    def __init__(self, scenario: Scenario, truths: Truths) -> None:
        self.earth, self._start_ns, self._truths = Earth(scenario), scenario.start_ns, truths

    def icrs_from_body(self, t_s: Floats) -> Rotation:
        return self._truths.at(self._start_ns + np.round(t_s * 1e9).astype(np.int64))


def until_truth_ends(messages: Iterator[tuple[float, Message]]) -> Iterator[tuple[float, Message]]:
    with suppress(TruthEnded):
        yield from messages
        return
    log.info("no truth has come for %g s, so the flight is over", _ENDED_AFTER_S)
