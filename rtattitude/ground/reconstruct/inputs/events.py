"""The times of `--at`."""

from collections.abc import Iterator

import numpy as np

from rtattitude.arrays import Ints
from rtattitude.errors import InputError
from rtattitude.formats.tables.fits_events import fits_times, is_fits
from rtattitude.formats.tables.reader import TextTable
from rtattitude.formats.tables.times import TIME_NAMES, TimeColumn, TimeFormat
from rtattitude.ground.reconstruct.request import Events

# Unsorted times have the whole history read again for each batch.
_BATCH = 400_000


def event_times(events: Events | Ints) -> Iterator[Ints]:
    """In batches, in the order in which they were given."""
    if not isinstance(events, Events):
        yield from (events[first : first + _BATCH] for first in range(0, len(events), _BATCH))
        return
    given = TimeFormat.from_options(events.time_format, events.epoch, ("--at-format", "--at-epoch"))
    if is_fits(events.path):
        yield from fits_times(events.path, events.column, given, _BATCH)
        return
    table = TextTable(events.path)
    columns = [table.named(events.column)] if events.column else table.matching(TIME_NAMES)
    if len(columns) != 1 and table.width > 1:
        raise InputError(
            f"{events.path}: say which column has the times, with --at-column. {table.listing}"
        )
    time, waiting = TimeColumn(table, columns[0] if columns else 0, given), []
    for block in table.blocks([time.column]):
        waiting.append(time.read(block))
        if sum(map(len, waiting)) >= _BATCH:
            yield np.concatenate(waiting)
            waiting = []
    if waiting:
        yield np.concatenate(waiting)
