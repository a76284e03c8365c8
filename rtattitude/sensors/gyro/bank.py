"""Chooses which gyro unit drives the filter. The others stand by, with their recent samples."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, combinations
from typing import Protocol

import numpy as np

from rtattitude.geometry.vector import vector_at
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import BIAS, CORE_SIZE, SCALE, THERMAL
from rtattitude.mekf.records import NEVER_NS
from rtattitude.mekf.state import Gaussian, State
from rtattitude.sensors.gyro.clock import Break
from rtattitude.sensors.gyro.cross_check import CrossCheck
from rtattitude.sensors.gyro.joining import Joiner, groups_of, joined
from rtattitude.sensors.gyro.model import Gyro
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


class GyroWatcher(Protocol):
    """Gyros go by their names in the config. A joined unit has that of its first member."""

    def count(self, name: str, event: str, times: int) -> object: ...

    def on_fault(self, name: str, fault: str | None) -> object: ...

    def on_takeover(self, name: str, before: str, cause: str) -> object: ...


class GyroBank:
    """`inputs` are the config's gyros. `units` can each drive the filter, the first by choice."""

    def __init__(
        self,
        gyros: Mapping[str, Gyro],
        acceleration_rad_s2: float,
        watcher: GyroWatcher | None = None,
    ) -> None:
        self._watcher, self._acceleration = watcher, acceleration_rad_s2
        names, each_gyro = list(gyros), list(gyros.values())
        inputs: dict[int, GyroUnit] = {}
        self.units: list[GyroUnit] = []
        self._routes: dict[int, tuple[int, Callable[[Batch], Iterable[Batch]] | None]] = {}
        for number, group in enumerate(groups_of(each_gyro)):
            inputs |= {k: self._unit(names[k], each_gyro[k], len(group) == 1) for k in group}
            members, joiner = [inputs[k] for k in group], None
            whole = members[0]
            if len(group) > 1:
                labels = [
                    f"gyros.{m.name} axis {k}" for m in members for k in range(m.gyro.channels)
                ]
                whole = self._unit(whole.name, joined([m.gyro for m in members]), True, labels)
                joiner = Joiner(members, whole)
            self.units.append(whole)
            for member, k in enumerate(group):
                self._routes[k] = number, partial(joiner.take, member) if joiner else None
        self.inputs = [inputs[k] for k in range(len(names))]
        self.active = 0
        self._spares = {number: _Spare() for number in range(1, len(self.units))}
        self._checks = [CrossCheck(*pair) for pair in combinations(self.units, 2)]
        self._end_ns: int | None = None
        self._packet_ns = 0

    @property
    def discord(self) -> float | None:
        """The worst of the active unit's comparisons, if it has any."""
        unit = self.units[self.active]
        found = [check.discord for check in self._checks if unit in check.units]
        return max(found + [unit.discord] * (unit.gyro.channels > 3), default=None)

    def unit_of(self, number: int) -> GyroUnit:
        """That to which this input belongs."""
        return self.units[self._routes[number][0]]

    def choose(self, source: int, batches: Iterable[Batch]) -> Iterator[Batch]:
        """The samples that the filter is to use, now that this input has sent these."""
        (number, join), sender = self._routes[source], self.inputs[source]
        unit, enabled = self.units[number], (each for each in batches if sender.is_enabled)
        for batch in chain.from_iterable(map(join, enabled)) if join else enabled:
            for check in self._checks:
                if unit in check.units:
                    check.take(unit, batch)
            if number == self.active:
                if self._spares:
                    self._hear_active(batch)
                yield batch
                continue
            self._spares[number].keep(batch, unit.is_sound)
            if cause := self._cause_to_take_over(number):
                yield from self._take_over(number, cause)

    def judge(self, fixed: State) -> None:
        """Take note of a fix, which may show which channel or unit is the bad one."""
        for unit in self.units:
            unit.judge(fixed)
        for check in self._checks:
            check.judge(fixed)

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

    def _unit(
        self, name: str, gyro: Gyro, is_told_of: bool, labels: Sequence[str] = ()
    ) -> GyroUnit:
        watcher = self._watcher
        count = partial(watcher.count, name) if watcher and not labels else _unheard
        tell = partial(watcher.on_fault, name) if watcher and is_told_of else _unheard
        return GyroUnit(gyro, self._acceleration, count, tell, name, labels)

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
        if self._watcher:
            self._watcher.on_takeover(self.units[number].name, self.units[self.active].name, cause)
        recent, end_ns, unit = self._spares.pop(number).recent, self._end_ns, self.units[number]
        self._spares[self.active], self.active = _Spare(), number
        unit.renew_noise_model()
        if end_ns is not None and recent[-1].end_ns < end_ns - tuning.SILENCE:
            recent[0], end_ns = recent[0]._replace(after=Break.RESTART), None
        for batch in recent:
            if end_ns is None or batch.end_ns > end_ns:
                self._hear_active(batch)
                yield batch._replace(noise_model=unit.noise_model)


def _unheard(*_: object) -> None:
    """A joined unit's members do the counting, and the unit itself tells of faults."""
