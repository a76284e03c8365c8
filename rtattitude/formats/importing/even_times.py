"""A gyro's table with its even clock recovered, if its rows were stamped in bunches."""

import logging
from collections.abc import Iterable, Iterator

import numpy as np

from rtattitude.formats.importing.sheet import Sheet, Values, out_of_order
from rtattitude.mekf import tuning
from rtattitude.sensors.gyro.bunching import Unbuncher, bunching_news
from rtattitude.sensors.gyro.clock import Readings

_ROWS_AT_ONCE = 50

log = logging.getLogger(__name__)


def evenly(sheet: Sheet, blocks: Iterable[Values]) -> Iterator[Values]:
    """Their times don't fall. Any that are equal, and yet not in bunches, are an error."""
    crowded: list[int] = []  # lines that may be a repeat, since the clock was last known to be even

    def refuse(*_: object) -> None:
        raise sheet.table.fault(crowded[0], out_of_order(0))

    unbuncher = Unbuncher(
        refuse, lambda rate_hz: log.warning("%s", bunching_news(sheet.sensor, rate_hz))
    )
    last_ns = 0
    for t_ns, numbers, lines in blocks:
        is_crowded, last_ns = np.diff(t_ns, prepend=last_ns) < tuning.LEAST_SAMPLE_STEP, t_ns[-1]
        values, parts = np.column_stack([numbers, lines]), list[Readings]()
        for first in range(0, len(t_ns), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            crowded = (crowded if unbuncher.is_judging else []) or lines[rows][
                is_crowded[rows]
            ].tolist()
            parts += unbuncher.take(Readings(unbuncher.seq + 1, t_ns[rows], values[rows]))
        yield from _joined(parts)
    yield from _joined(unbuncher.flush())


def _joined(parts: list[Readings]) -> Iterator[Values]:
    if parts:
        values = np.vstack([part.values for part in parts])
        t_ns = np.concatenate([part.t_ns for part in parts])
        yield Values(t_ns, values[:, :-1], values[:, -1].astype(np.int64))
