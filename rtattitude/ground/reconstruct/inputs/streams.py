"""Each kind of packet in a log, as records that can be had back by time."""

from typing import Any

import numpy as np

from rtattitude.arrays import Array, Ints, taken
from rtattitude.bus.bulk_readers import read_star_packets
from rtattitude.bus.coarse_packets import COARSE_PACKETS
from rtattitude.bus.packets import AIDING_PACKETS, AttitudePacket, decode
from rtattitude.config.settings import CameraConfig
from rtattitude.detection.stars import FLUX, SIGMA
from rtattitude.errors import InputError
from rtattitude.formats.logs.bundle import START, Bundle
from rtattitude.ground.reconstruct.inputs.stamps import StampFaults, Stamps
from rtattitude.ground.reconstruct.pieces.scratch import Scratch
from rtattitude.ground.reconstruct.pieces.spool import Timetable
from rtattitude.ground.reconstruct.records import Flag
from rtattitude.sensors.aiding import AidingSensor
from rtattitude.sensors.coarse.windows import READING
from rtattitude.sensors.gyro.conditioner import FLAG_NAMES
from rtattitude.service.estimator.coarse_lines import readings_of
from rtattitude.service.priors import late_ns
from rtattitude.service.sensors import (
    LEAST_SIGMA_PX,
    centroid_table,
    distortion_of,
    lens_of,
    read_stars,
    temperature_of,
)
from rtattitude.service.tally import Tally
from rtattitude.starid.match import MOST_STARS

# Orders are two apart, since the clock can step in the middle of a gyro packet.
ORDER_STEP = 2

STAMP = [("t_ns", "i8"), ("order", "i8")]
LIST = np.dtype(
    [
        *STAMP,
        ("seq", "i8"),
        ("exposure_s", "f8"),
        ("searched_px2", "f8"),
        ("temperature_c", "f8"),
        *((name, "i4") for name in ("count", "guided", "stacked", "copied")),
        ("stars", "f4", (MOST_STARS, 4)),  # a centroid table
        ("stamp_s2", "f8"),
    ]
)
ONBOARD = np.dtype(
    [*STAMP, ("q", "f8", 4), ("covariance", "f8", (3, 3)), ("bias", "f8", 3), ("flags", "i8")]
)

_MODE_FLAGS = {"coasting": Flag.COASTING, "stars_only": Flag.NO_GYRO, "coarse": Flag.COARSE}


class Stream:
    """One topic. `tally` hears of its malformed packets."""

    def __init__(
        self,
        topic: str,
        scratch: Scratch,
        tally: Tally,
        dtype: np.dtype[Any],
        is_steady: bool = False,
        late_ns: int = 0,
    ) -> None:
        self.topic, self._tally, self._late_ns = topic, tally, late_ns
        self.table, self.stamps = Timetable(scratch, dtype), Stamps(is_steady)
        self.verdicts = StampFaults()
        self.ignored: list[range] = []  # orders

    def take(self, bundle: Bundle, rows: Ints, orders: Ints) -> None:
        """These rows of the bundle are this topic's."""
        records = []
        for row, order in zip(rows.tolist(), orders.tolist(), strict=True):
            try:
                records.append(self._read(bundle.payload(row), order))
            except InputError as error:
                self._tally.reject(self.topic, str(error))
        self._enter(np.array(records, self.table.dtype))

    def finish(self) -> None:
        self.table.finish()
        self.verdicts = self.stamps.verdicts()
        self.ignored += self.verdicts.strays

    def between(self, start_ns: int, end_ns: int, orders: range) -> Array:
        rows = self.table.between(start_ns, end_ns)
        if not len(rows):
            return rows
        order = rows["order"]
        is_kept = (order >= orders.start) & (order < orders.stop)
        least, most = order.min(), order.max()
        for ignored in self.ignored:
            if ignored.start <= most and ignored.stop > least:
                is_kept &= (order < ignored.start) | (order >= ignored.stop)
        return self._once(rows if is_kept.all() else taken(rows, is_kept))

    def _read(self, payload: bytes, order: int) -> tuple[Any, ...]:
        raise NotImplementedError

    def _enter(self, records: Array) -> None:
        records["t_ns"] -= self._late_ns
        seqs = records["seq"] if "seq" in (records.dtype.names or ()) else np.full(len(records), -1)
        self.stamps.watch(records["order"], records["t_ns"], records["t_ns"], seqs)
        self.table.add(records)

    def _once(self, rows: Array) -> Array:
        """Of those with the same time, the first to arrive."""
        is_first = np.diff(rows["t_ns"], prepend=-(2**62)) > 0
        return rows if is_first.all() else taken(rows, is_first)


class ReadingStream(Stream):
    """Of any precise sensor but a camera."""

    def __init__(self, topic: str, sensor: AidingSensor, scratch: Scratch, tally: Tally) -> None:
        dtype = np.dtype([*STAMP, ("seq", "i8"), *sensor.READING.descr])
        super().__init__(topic, scratch, tally, dtype, late_ns=sensor.late_ns)
        self._sensor, self._packet = sensor, AIDING_PACKETS[topic.partition("/")[0]]

    def _read(self, payload: bytes, order: int) -> tuple[Any, ...]:
        packet = decode(self._packet, payload)
        return packet.t_ns, order, seq_of(packet.seq), *self._sensor.values_in(packet)


class CoarseStream(Stream):
    """Of a coarse sensor or an encoder: a record for each reading."""

    def __init__(self, topic: str, late_ns: int, scratch: Scratch, tally: Tally) -> None:
        dtype = np.dtype([*READING.descr, ("order", "i8")])
        super().__init__(topic, scratch, tally, dtype, late_ns=late_ns)
        self._packet = COARSE_PACKETS[topic.partition("/")[0]]

    def take(self, bundle: Bundle, rows: Ints, orders: Ints) -> None:
        packets, heads = [], []
        for row, order in zip(rows.tolist(), orders.tolist(), strict=True):
            try:
                packet = decode(self._packet, bundle.payload(row))
            except InputError as error:
                self._tally.reject(self.topic, str(error))
                continue
            packets.append(listed := packet.listed())
            heads.append((order, listed.t_ns[0], listed.t_ns[-1], seq_of(packet.seq)))
        if packets:
            orders, first_ns, last_ns, seqs = np.array(heads).T
            self.stamps.watch(orders, first_ns - self._late_ns, last_ns - self._late_ns, seqs)
            readings = readings_of(packets, self._late_ns)
            records = np.zeros(len(readings), self.table.dtype)
            records[list(READING.names or ())] = readings
            records["order"] = orders.repeat([len(each.t_ns) for each in packets])
            self.table.add(records)


class OnboardStream(Stream):
    """The live attitude. Unless all of it is wanted, it is kept only now and then."""

    _KEPT_EVERY = 50

    def __init__(self, scratch: Scratch, tally: Tally, is_wanted: bool) -> None:
        super().__init__("attitude", scratch, tally, ONBOARD)
        self._every = 1 if is_wanted else self._KEPT_EVERY
        self._seen = 0

    def take(self, bundle: Bundle, rows: Ints, orders: Ints) -> None:
        kept = slice(-self._seen % self._every, None, self._every)
        self._seen += len(rows)
        super().take(bundle, rows[kept], orders[kept])

    def _read(self, payload: bytes, order: int) -> tuple[Any, ...]:
        packet = decode(AttitudePacket, payload)
        covariance, named = np.reshape(packet.cov_rad2, (3, 3)), packet.gyro_flags or ()
        if not (covariance.diagonal() > 0).all():
            raise InputError("cov_rad2 must be above zero along its diagonal")
        flags = sum(1 << bit for bit, name in enumerate(FLAG_NAMES) if name in named)
        bias = packet.bias_rad_s if len(packet.bias_rad_s) == 3 else [0.0] * 3
        return (
            packet.t_ns,
            order,
            packet.q,
            covariance,
            bias,
            flags | _MODE_FLAGS.get(packet.mode, 0),
        )


class ListStream(Stream):
    def __init__(self, name: str, settings: CameraConfig, scratch: Scratch, tally: Tally) -> None:
        super().__init__(f"stars/{name}", scratch, tally, LIST, late_ns=late_ns(settings))
        self._lens, self._distortion = lens_of(settings), distortion_of(settings)

    def take(self, bundle: Bundle, rows: Ints, orders: Ints) -> None:
        lists = np.zeros(len(rows), LIST)
        read_star_packets(
            bundle.data, np.ascontiguousarray(bundle.table[rows, START:]), self._lens, lists
        )
        for k in np.flatnonzero(lists["count"] < 0).tolist():
            try:
                lists[k] = self._read(bundle.payload(rows[k]), 0)
            except InputError as error:
                self._tally.reject(self.topic, str(error))
        lists["order"], sigmas_px = orders, lists["stars"][..., SIGMA]
        lists["searched_px2"][lists["searched_px2"] < 0] = (
            self._lens.width_px * self._lens.height_px
        )
        np.maximum(sigmas_px, LEAST_SIGMA_PX, out=sigmas_px)
        if self._distortion:
            stars, is_star = lists["stars"], np.arange(MOST_STARS) < lists["count"][:, None]
            listed = stars[is_star].astype(np.float64)
            temperatures_c = lists["temperature_c"].repeat(is_star.sum(axis=1))
            stars[is_star, :2] = self._distortion.corrected(listed, listed[:, FLUX], temperatures_c)
        self._enter(lists if (lists["count"] >= 0).all() else taken(lists, lists["count"] >= 0))

    def _read(self, payload: bytes, order: int) -> tuple[Any, ...]:
        packet, listed = read_stars(payload)
        stars, padded = centroid_table(listed, self._lens), np.zeros((MOST_STARS, 4))
        padded[: len(stars)] = stars
        seq = packet.seq if packet.guided is None else packet.frame_seq
        kinds = bool(packet.guided), bool(packet.stacked), bool(packet.copied)
        stamp_s2 = (packet.time_sigma_s or 0.0) ** 2
        facts = packet.exposure_s, packet.searched_px2 or -1, temperature_of(packet)
        return packet.t_ns, order, seq_of(seq), *facts, len(stars), *kinds, padded, stamp_s2

    def _once(self, rows: Array) -> Array:
        """A camera's windows may make a list twice, and then the longer one stands."""
        if (np.diff(rows["t_ns"]) == 0).any():
            rows = taken(rows, np.lexsort((-rows["count"], rows["t_ns"])))
        return super()._once(rows)


def seq_of(seq: int | None) -> int:
    return seq if seq is not None and 0 <= seq < 2**63 else -1
