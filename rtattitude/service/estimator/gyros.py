"""The estimator's gyros: from their packets to the samples that drive the filter."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Protocol

from rtattitude.bus.operations import Level
from rtattitude.config.settings import Config
from rtattitude.sensors.gyro.bank import GyroBank
from rtattitude.sensors.gyro.bunching import Unbuncher, bunching_news
from rtattitude.sensors.gyro.unit import Batch
from rtattitude.service.actor import configured
from rtattitude.service.estimator.gyro_input import GyroInput
from rtattitude.service.priors import gyro_of
from rtattitude.service.tally import Tally


class SampleWatcher(Protocol):
    """Gyros go by their place in the config."""

    def on_samples(self, number: int, batch: Batch) -> None: ...

    def on_bunching(self, number: int, rate_hz: float) -> None: ...


class Gyros:
    def __init__(
        self,
        config: Config,
        acceleration_rad_s2: float,
        tally: Tally,
        tell: Callable[[Level, str], object],
        watcher: SampleWatcher | None,
    ) -> None:
        self._tally, self._tell, self._watcher = tally, tell, watcher
        self._inputs = {
            n: GyroInput(n, k, each) for k, (n, each) in enumerate(config.gyros.items())
        }
        self._unbunchers = [
            Unbuncher(partial(self.count, name), partial(self._on_bunching, name))
            for name in config.gyros
        ]
        gyros = {name: gyro_of(each) for name, each in config.gyros.items()}
        self.bank = GyroBank(gyros, acceleration_rad_s2, self)

    def take(self, name: str, payload: bytes) -> Iterator[Batch]:
        source = configured(self._inputs, name, "gyros")
        unit = self.bank.inputs[source.number]
        for readings in source.read(payload):
            for even in self._unbunchers[source.number].take(readings):
                batches = unit.take(even)
                if self._watcher:
                    batches = _shown(batches, partial(self._watcher.on_samples, source.number))
                yield from self.bank.choose(source.number, batches)
        # Only now, with the attitude on its way.
        self._tally.count_arrival(source.topic, readings.seq, readings.t_ns.item(-1))

    def switch(self, name: str, is_enabled: bool) -> None:
        number = self._inputs[name].number
        self.bank.inputs[number].is_enabled = is_enabled
        if is_enabled:
            self.bank.unit_of(number).trust_all_axes()

    def count(self, name: str, event: str, times: int) -> None:
        self._tally.count(f"gyro/{name}", event, times)

    def on_fault(self, name: str, fault: str | None) -> None:
        self._tally.faults.pop(f"gyro/{name}", None)
        if fault:
            self._tally.faults[f"gyro/{name}"] = fault
        self._tell(
            Level.RED if fault else Level.GREEN, f"gyros.{name}: {fault or 'it is sound again'}"
        )

    def on_takeover(self, name: str, before: str, cause: str) -> None:
        self._tell(Level.YELLOW, f"gyros.{name} takes over from gyros.{before}, which {cause}")

    def _on_bunching(self, name: str, rate_hz: float) -> None:
        self._tell(Level.YELLOW, bunching_news(f"gyros.{name}", rate_hz))
        if self._watcher:
            self._watcher.on_bunching(self._inputs[name].number, rate_hz)


def _shown(batches: Iterable[Batch], show: Callable[[Batch], None]) -> Iterator[Batch]:
    for batch in batches:
        show(batch)
        yield batch
