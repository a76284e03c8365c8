"""Chooses which gyro unit drives the filter. The others stand by, with their recent samples."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from rtattitude.geometry.vector import vector_at
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import BIAS, CORE_SIZE, SCALE, THERMAL
from rtattitude.mekf.records import NEVER_NS
from rtattitude.mekf.state import Gaussian, State
from rtattitude.sensors.gyro.clock import Break
from rtattitude.sensors.gyro.unit import Batch, GyroUnit


class _Spare:
    """Its times are counted on the unit's own clock, which may differ from the active one's."""

    def __init__(self) -> None:
        self.recent: deque[Batch] = deque()
        self.alone_ns = 0  # since the active unit was last heard
        self.sound_ns = 0

    def keep(self, batch: Batch, is_sound: bool) -> None:
        span_ns = batch.end_ns - self.recent[-1].end_ns if self.recent else 0
        if batch.after is not Break.NONE or span_ns > tuning.SILENCE:
            self.recent.clear()
            span_ns = self.sound_ns = 0
        self.alone_ns += span_ns
        self.sound_ns = self.sound_ns + span_ns if is_sound else 0
        self.recent.append(batch.later_than(-NEVER_NS))
        while batch.end_ns - self.recent[0].end_ns > tuning.SILENCE:
            self.recent.popleft()


class GyroBank:
    """Units are preferred in their order. `tell` hears of each takeover: by which, and why."""

    def __init__(self, units: Sequence[GyroUnit], tell: Callable[[int, str], object]) -> None:
        self.units, self._tell = units, tell
        self.active = 0
        self._spares = {number: _Spare() for number in range(1, len(units))}
        self._end_ns: int | None = None
        self._packet_ns = 0

    def choose(self, number: int, batches: Iterable[Batch]) -> Iterator[Batch]:
        """The samples that the filter is to use, now that this unit has sent these."""
        unit = self.units[number]
        for batch in batches:
            if not unit.is_enabled:
                continue
            if number == self.active:
                if self._spares:
                    self._hear_active(batch)
                yield batch
                continue
            self._spares[number].keep(batch, unit.is_sound)
            if cause := self._cause_to_take_over(number):
                yield from self._take_over(number, cause)

    def remember(self, state: State) -> None:
        """Keep the active unit's states for its next start, if they were measured well."""
        unit, bias = self.units[self.active], slice(BIAS, SCALE)
        is_known = np.trace(state.covariance[bias, bias]) <= np.trace(state.gyro["bias_covariance"])
        if state.gyro is unit.noise_model and unit.is_sound and is_known and not state.rejected:
            unit.bias_rad_s = vector_at(state.mean, BIAS)
            if state.gyro.body_from_channels.any(axis=1).all():
                unit.matrix, unit.thermal = (
                    Gaussian(state.mean[own].copy(), state.covariance[own, own].copy())
                    for own in (slice(SCALE, THERMAL), slice(THERMAL, CORE_SIZE))
                )

    def _hear_active(self, batch: Batch) -> None:
        if self._end_ns is not None and 0 < batch.end_ns - self._end_ns < tuning.SILENCE:
            self._packet_ns = batch.end_ns - self._end_ns
        self._end_ns = batch.end_ns
        for spare in self._spares.values():
            spare.alone_ns = 0

    def _cause_to_take_over(self, number: int) -> str | None:
        spare, active = self._spares[number], self.units[self.active]
        if not active.is_enabled:
            return "was disabled"
        if spare.alone_ns > tuning.DEAD_GYRO + 3 * self._packet_ns:
            return "has gone silent"
        if spare.sound_ns > tuning.DEAD_GYRO and not active.is_sound:
            return "has a fault"
        if spare.sound_ns > tuning.PROVED_GYRO and number < self.active:
            return "was only standing in"
        return None

    def _take_over(self, number: int, cause: str) -> Iterator[Batch]:
        self._tell(number, cause)
        recent, end_ns, unit = self._spares.pop(number).recent, self._end_ns, self.units[number]
        self._spares[self.active], self.active = _Spare(), number
        unit.renew_noise_model()
        if end_ns is not None and recent[-1].end_ns < end_ns - tuning.SILENCE:
            recent[0], end_ns = recent[0]._replace(after=Break.RESTART), None
        for batch in recent:
            if end_ns is None or batch.end_ns > end_ns:
                self._hear_active(batch)
                yield batch._replace(noise_model=unit.noise_model)
