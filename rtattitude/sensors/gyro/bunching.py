"""Recovers a gyro's even clock, if its samples were stamped as they came from a USB adapter.

They then come in bunches, with nearly equal stamps. A stream that isn't so passes untouched.
"""

from collections import deque
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from rtattitude.arrays import Array, Ints
from rtattitude.compiled import inner_kernel
from rtattitude.mekf import tuning
from rtattitude.sensors.gyro.clock import Readings, Refusal
from rtattitude.sensors.gyro.sample_clock import SampleClock

_WATCH = np.dtype([("last_ns", "i8"), ("steps", "i8"), ("step_ns", "f8"), ("crowded", "f8")])
_NO_COUNTER = 2**62


def bunching_news(sensor: str, rate_hz: float) -> str:
    return (
        f"{sensor}: its samples are stamped in bunches, as on arrival through a USB adapter, "
        f"so an even clock of about {rate_hz:.3g} Hz is recovered from them"
    )


class BunchWatch:
    def __init__(self) -> None:
        self._watch = np.zeros(1, _WATCH)

    def suspects(self, t_ns: Ints, is_new: bool) -> bool:
        """Unless they are known to be new, the first of these may repeat the last."""
        return _watch(self._watch, t_ns, is_new)


class Unbuncher:
    """`refuse` hears of what is dropped, and `tell` of the first clock that is recovered, in Hz."""

    def __init__(
        self, refuse: Callable[[Refusal, int], object], tell: Callable[[float], object]
    ) -> None:
        self._refuse, self._tell = refuse, tell
        self._watch, self.seq = BunchWatch(), -1
        self._last_ns = 0
        self.rate_hz: float | None = None
        self._begin()

    @property
    def is_active(self) -> bool:
        return bool(self._held or self._clock)

    @property
    def is_judging(self) -> bool:
        return bool(self._held and not self._clock)

    def take(self, packet: Readings) -> Sequence[Readings]:
        """Those that now have their times. No two samples of one are closer than any gyro's."""
        skipped = 0 if packet.seq is None or packet.is_rest else packet.seq - self.seq - 1
        is_suspect = self._watch.suspects(packet.t_ns, packet.seq is not None and skipped == 0)
        released: list[Readings] = []
        if self._held or self._clock:
            step_ns = packet.t_ns.item(0) - self._last_ns
            waited_ns = self._last_ns - self._held[0].t_ns.item(0) if self._held else 0
            if abs(step_ns) > tuning.CLOCK_JUMP or waited_ns > tuning.SILENCE:
                released, is_suspect = self.flush(), is_suspect or self.rate_hz is not None
            elif step_ns < 0 or (skipped < 0 and step_ns == 0):
                self._refuse(Refusal.REPEATED, 1)
                return ()
        self.seq = packet.seq or 0
        if not (is_suspect or self._held or self._clock):
            return *released, packet

        # A lost packet was probably as long as this one, unless that would take too long.
        steps, lost = np.ones(len(packet.t_ns), np.int64), skipped * len(packet.t_ns)
        steps[0] += lost if self.is_active and 0 < lost <= tuning.MOST_HELD_PACKETS else 0
        self._held.append(packet._replace(t_ns=packet.t_ns.copy(), values=packet.values.copy()))
        self._last_ns = packet.t_ns.item(-1)
        if self._clock:
            self._time(self._clock, packet.t_ns, steps)
        else:
            self._steps.append(steps)
            if self._last_ns - self._held[0].t_ns.item(0) < tuning.CLOCK_FIRST_LOOK * 1e9:
                return released
            released += self._judge()
        return released + self._release()

    def flush(self) -> list[Readings]:
        """All that are held, with the best times that there are. The next begins afresh."""
        released = self._judge() if self.is_judging else []
        if self._clock:
            self._times_s += self._clock.flush(_NO_COUNTER).tolist()
            released += self._release()
        self._begin()
        return released

    def _begin(self) -> None:
        self._held, self._steps = deque[Readings](), list[Ints]()
        self._clock: SampleClock | None = None
        self._times_s: list[float] = []  # of the first samples that are held
        self._zero_ns = 0

    def _judge(self) -> list[Readings]:
        """Start a clock if what is held is in bunches. If not, give it back."""
        t_ns, steps = (
            np.concatenate([each.t_ns for each in self._held]),
            np.concatenate(self._steps),
        )
        apart_ns = np.diff(t_ns)
        ends = np.flatnonzero(
            apart_ns > tuning.CROWDED_STEP * apart_ns.sum() / max(len(apart_ns), 1)
        )
        if not 2 <= len(ends) < (1 - tuning.BUNCHED_SHARE) * len(apart_ns):
            return self._given_back()
        # The last of each bunch has waited least.
        period_s = np.polyfit(steps.cumsum()[ends], (t_ns[ends] - t_ns[0]) * 1e-9, 1)[0].item()
        if self.rate_hz is None:
            self._tell(1 / period_s)
        self.rate_hz, self._zero_ns = 1 / period_s, t_ns.item(0)
        self._clock = SampleClock(self.rate_hz, has_counter=False)
        self._time(self._clock, t_ns, steps)
        return []

    def _given_back(self) -> list[Readings]:
        released, last_ns = [], 0
        for packet in self._held:
            is_kept = np.diff(packet.t_ns, prepend=last_ns) >= tuning.LEAST_SAMPLE_STEP
            last_ns = packet.t_ns.item(-1)
            if not is_kept.all():
                self._refuse(Refusal.REPEATED, 1)
            if is_kept.any():
                released.append(
                    packet._replace(t_ns=packet.t_ns[is_kept], values=packet.values[is_kept])
                )
        self._begin()
        self._watch = BunchWatch()
        return released

    def _time(self, clock: SampleClock, t_ns: Ints, steps: Ints) -> None:
        starts = np.flatnonzero(np.diff(t_ns) > tuning.CROWDED_STEP * clock.period_s * 1e9) + 1
        for start, stop in pairwise([0, *starts.tolist(), len(t_ns)]):
            arrived_s = (t_ns.item(stop - 1) - self._zero_ns) * 1e-9
            self._times_s += clock.stamps(
                steps[start:stop].tolist(), arrived_s, _NO_COUNTER
            ).tolist()

    def _release(self) -> list[Readings]:
        released = []
        while self._held and (size := len(self._held[0].t_ns)) <= len(self._times_s):
            since_ns = np.round(np.array(self._times_s[:size]) * 1e9).astype(np.int64)
            released.append(self._held.popleft()._replace(t_ns=self._zero_ns + since_ns))
            del self._times_s[:size]
        return released


@inner_kernel
def _watch(watches: Array, t_ns: Ints, is_new: bool) -> bool:
    watch, is_suspect = watches[0], False
    for k in range(len(t_ns)):
        step_ns, watch["last_ns"] = t_ns[k] - watch["last_ns"], t_ns[k]
        if (0 if k or is_new else 1) <= step_ns <= tuning.CLOCK_JUMP:
            watch["steps"] = min(watch["steps"] + 1, tuning.STEP_MEMORY_SAMPLES)
            watch["step_ns"] += (step_ns - watch["step_ns"]) / watch["steps"]
            is_crowded = step_ns < tuning.CROWDED_STEP * watch["step_ns"]
            watch["crowded"] += (is_crowded - watch["crowded"]) / tuning.NOISE_STEP_SAMPLES
            is_suspect |= (
                step_ns < tuning.LEAST_SAMPLE_STEP or watch["crowded"] > 1.5 * tuning.BUNCHED_SHARE
            )
    return is_suspect
