"""Tells a packet with a bad time stamp from a clock that has really stepped."""

from typing import NamedTuple

# A time this far ahead of all others is a stray, like one that is too old to use.
LEAP_NS = 3600 * 10**9
_STEP_SPAN_NS = 500_000_000


class _Run(NamedTuple):
    first_ns: int
    last_ns: int
    packets: int


class Strays:
    """Each sensor's current run of packets that keep to a time of their own."""

    def __init__(self) -> None:
        self._runs: dict[int | None, _Run] = {}

    def clear(self) -> None:
        self._runs.clear()

    def end(self, sensor: int | None) -> None:
        self._runs.pop(sensor, None)

    def persist(self, sensor: int | None, t_ns: int, packets: int) -> bool:
        """Note a stray. True once there have been this many in rising order, over half a second."""
        run = self._runs.get(sensor)
        run = (
            _Run(run.first_ns, t_ns, run.packets + 1)
            if run and t_ns > run.last_ns
            else _Run(t_ns, t_ns, 1)
        )
        self._runs[sensor] = run
        return run.packets >= packets and t_ns - run.first_ns >= _STEP_SPAN_NS
