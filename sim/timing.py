"""When things happen."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from rtattitude.bus.packets import Message

from .rng import stream
from .scenario import ClockTruth, Scenario


class Due(NamedTuple):
    """A packet that reaches the bus `arrival_s` after the start. It is made only when needed."""

    arrival_s: float
    make: Callable[[], Message]


def ticks(rate_hz: float, first_s: float, duration_s: float) -> Iterator[tuple[int, float]]:
    """Sequence numbers and times."""
    for seq in range(math.floor((duration_s - first_s) * rate_hz + 1e-9) + 1):
        yield seq, round(first_s + seq / rate_hz, 9)


def stamp_ns(start_ns: int, t_s: float) -> int:
    return start_ns + round(t_s * 1e9)


def sensor_stamp_ns(scenario: Scenario, name: str, clock: ClockTruth, seq: int, t_s: float) -> int:
    """Its jitter is that of a wait for the processor: exponential, and here less its mean."""
    late_s = clock.time_offset_s + clock.clock_drift_ppm * 1e-6 * t_s
    if clock.stamp_jitter_s:
        wait = stream(scenario.seed, name, "jitter", seq).exponential()
        late_s += clock.stamp_jitter_s * (wait - 1)
    return stamp_ns(scenario.start_ns, t_s + late_s)
