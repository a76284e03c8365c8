"""The quick readers, over many packets at once. What they decline is left to the definitions."""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.bus.msgpack_kernels import MOST_ITEMS
from rtattitude.bus.quick_readers import read_gyro, read_stars
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.stars import FLUX, X, Y
from rtattitude.geometry import camera
from rtattitude.geometry.camera import Lens


class GyroPackets(NamedTuple):
    sizes: Ints  # zero for one that was declined
    seqs: Ints  # or -1
    is_counted: Array
    temperatures_c: Floats  # or NaN
    t_ns: Ints  # of all the samples
    values: Floats  # a count is stored bit for bit


def read_gyro_packets(data: bytes, bounds: Ints, channels: int) -> GyroPackets:
    """`bounds` has the start and end of each payload."""
    count, most = len(bounds), int(np.ptp(bounds, axis=1).sum()) // 5 + MOST_ITEMS
    sizes, seqs = np.empty((2, count), np.int64)
    t_ns, values = np.empty(most, np.int64), np.empty((most, channels))
    packets = GyroPackets(sizes, seqs, np.empty(count, bool), np.empty(count), t_ns, values)
    samples = _read_gyros(data, np.ascontiguousarray(bounds), packets, values.view(np.int64))
    return packets._replace(t_ns=t_ns[:samples], values=values[:samples])


@inner_kernel
def _read_gyros(data: bytes, bounds: Ints, out: GyroPackets, counts: Ints) -> int:
    first = 0
    for k in range(len(bounds)):
        payload = data[bounds[k, 0] : bounds[k, 1]]
        size, seq, is_counted, out.temperatures_c[k] = read_gyro(
            payload, out.t_ns[first:], out.values[first:], counts[first:]
        )
        out.sizes[k], out.seqs[k], out.is_counted[k], first = size, seq, is_counted, first + size
    return first


@kernel
def read_star_packets(data: bytes, bounds: Ints, lens: Lens, lists: Array) -> None:
    """Fills in a record for each, with its brightest stars first. Its count is -1 if declined."""
    table, order = np.empty((MOST_ITEMS, 4)), np.empty(MOST_ITEMS, np.int64)
    for k in range(len(bounds)):
        out = lists[k]
        count, head, out["temperature_c"] = read_stars(data[bounds[k, 0] : bounds[k, 1]], table)
        (
            seq,
            out["t_ns"],
            out["exposure_s"],
            out["searched_px2"],
            guided,
            stacked,
            frame_seq,
            copied,
        ) = head
        out["seq"], out["guided"] = seq if guided < 0 else frame_seq, guided > 0
        out["stacked"], out["copied"] = stacked > 0, copied > 0
        out["count"] = min(count, len(out["stars"]))
        for star in range(count):
            if not camera.is_on_sensor(lens, table[star, X], table[star, Y], 1.5):
                out["count"] = -1
            place = star
            while place and table[order[place - 1], FLUX] < table[star, FLUX]:
                order[place] = order[place - 1]
                place -= 1
            order[place] = star
        for star in range(out["count"]):
            for column in range(4):
                out["stars"][star, column] = table[order[star], column]
