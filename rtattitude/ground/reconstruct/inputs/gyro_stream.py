"""A gyro's packets in a log, as samples that can be had back by time."""

import logging
import math
from collections.abc import Iterable
from functools import partial

import numpy as np

from rtattitude.arrays import Array, Floats, Ints, taken
from rtattitude.bus.bulk_readers import read_gyro_packets
from rtattitude.config.settings import GyroConfig
from rtattitude.errors import InputError
from rtattitude.formats.logs.bundle import START, Bundle
from rtattitude.ground.reconstruct.inputs.streams import STAMP, Stream, seq_of
from rtattitude.ground.reconstruct.pieces.scratch import Scratch
from rtattitude.sensors.gyro.bunching import BunchWatch, Unbuncher, bunching_news
from rtattitude.sensors.gyro.clock import Readings
from rtattitude.service.estimator.gyro_input import GyroInput
from rtattitude.service.tally import Tally

log = logging.getLogger(__name__)


class GyroStream(Stream):
    def __init__(self, name: str, settings: GyroConfig, scratch: Scratch, tally: Tally) -> None:
        self._channels, self._takes_counts = len(settings.axes), bool(settings.rad_per_count)
        # A count is stored bit for bit, in the place of a rate.
        own = ("is_counted", "i4"), ("temperature_c", "f4"), ("values", "f8", self._channels)
        super().__init__(f"gyro/{name}", scratch, tally, np.dtype([*STAMP, *own]), is_steady=True)
        self._input, self._watch, self._order = GyroInput(name, 0, settings), BunchWatch(), 0
        self._unbuncher = Unbuncher(_pass_over, partial(_tell_of_bunching, name))

    def take(self, bundle: Bundle, rows: Ints, orders: Ints) -> None:
        sizes, seqs, is_counted, temperatures_c, t_ns, values = read_gyro_packets(
            bundle.data, bundle.table[rows, START:], self._channels
        )
        is_even = not (self._watch.suspects(t_ns, False) or self._unbuncher.is_active)
        is_read = (sizes > 0) & (self._takes_counts | ~is_counted) & is_even
        of_packets = orders.repeat(sizes), is_counted.repeat(sizes), temperatures_c.repeat(sizes)
        samples = self._samples(t_ns, values, *of_packets)
        if not is_read.all():
            samples = taken(samples, is_read.repeat(sizes))
        self.table.add(samples)
        ends = sizes[is_read].cumsum()
        first_ns, last_ns = samples["t_ns"][ends - sizes[is_read]], samples["t_ns"][ends - 1]
        packets = [np.column_stack([orders[is_read], first_ns, last_ns, seqs[is_read]])]
        for row, order in zip(rows[~is_read].tolist(), orders[~is_read].tolist(), strict=True):
            self._order = order
            try:
                for readings in self._input.read(bundle.payload(row)):
                    packets += self._take_each(self._unbuncher.take(readings))
            except InputError as error:
                self._tally.reject(self.topic, str(error))
        merged = np.vstack(packets)
        self.stamps.watch(*merged[merged[:, 0].argsort(kind="stable")].T)

    def finish(self) -> None:
        self._take_each(self._unbuncher.flush())
        super().finish()

    def _take_each(self, parts: Iterable[Readings]) -> list[Ints]:
        packets = []
        for seq, t_ns, values, is_rest, read_c in parts:
            facts = (
                self._order + is_rest,
                values.dtype.kind == "i",
                math.nan if read_c is None else read_c,
            )
            self.table.add(self._samples(t_ns, values.view(np.float64), *facts))
            packets.append(np.array([facts[0], t_ns[0], t_ns[-1], -1 if is_rest else seq_of(seq)]))
        return packets

    def _samples(
        self,
        t_ns: Ints,
        values: Array,
        orders: Ints | int,
        is_counted: Array | bool,
        read_c: Floats | float,
    ) -> Array:
        samples = np.empty(len(t_ns), self.table.dtype)
        samples["t_ns"], samples["order"], samples["values"] = t_ns, orders, values
        samples["is_counted"], samples["temperature_c"] = is_counted, np.clip(read_c, -1e9, 1e9)
        return samples


def _pass_over(*_: object) -> None:
    """Samples that are dropped show as gaps."""


def _tell_of_bunching(name: str, rate_hz: float) -> None:
    log.warning("%s", bunching_news(f"gyros.{name}", rate_hz))
