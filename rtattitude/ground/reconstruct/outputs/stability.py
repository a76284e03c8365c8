"""Finds the stretches in which the pointing holds still (Chandra's stable intervals)."""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Ints, Record
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.matrix import put
from rtattitude.geometry.quaternion import quaternion_at
from rtattitude.geometry.vector import ARCSEC, plus, vector_at

HOLD = np.dtype(
    [
        ("start_ns", "i8"),
        ("stop_ns", "i8"),
        ("rows", "i8"),
        ("q", "f8", 4),  # of its first row; the sums are of turns from there
        ("sum", "f8", 3),
        ("squares", "f8", 3),
    ]
)

# About the boresight a turn moves only the edge of the field, so it may be this many times larger.
ROLL_ALLOWANCE = 10.0


class StableInterval(NamedTuple):
    start_ns: int
    stop_ns: int
    jitter_arcsec: float  # rms per axis, across the boresight


class Stability:
    """A hold lasts until a row is further than the tolerance from the mean of those before it."""

    def __init__(self, tolerance_rad: float, least_ns: int) -> None:
        self._tolerance_rad, self._least_ns = tolerance_rad, least_ns
        self._open = np.zeros(1, HOLD)
        self.holds: list[StableInterval] = []

    def add(self, t_ns: Ints, q: Floats, is_good: Array) -> None:
        ended = np.zeros((t_ns[-1] - t_ns[0]) // self._least_ns + 2, HOLD)
        count = _scan(t_ns, q, is_good, self._tolerance_rad, self._least_ns, self._open, ended)
        self.holds += map(_summary, ended[:count])

    def end(self) -> None:
        hold = self._open[0]
        if hold["rows"] and hold["stop_ns"] - hold["start_ns"] >= self._least_ns:
            self.holds.append(_summary(hold))
        self._open = np.zeros(1, HOLD)


def _summary(hold: Record) -> StableInterval:
    variance = hold["squares"] / hold["rows"] - (hold["sum"] / hold["rows"]) ** 2
    jitter_arcsec = math.sqrt(max(variance[1:].mean(), 0.0)) / ARCSEC
    return StableInterval(int(hold["start_ns"]), int(hold["stop_ns"]), jitter_arcsec)


@kernel
def _scan(
    t_ns: Ints,
    q: Floats,
    is_good: Array,
    tolerance_rad: float,
    least_ns: int,
    going: Array,
    ended: Array,
) -> int:
    hold, count = going[0], 0
    for k in range(len(t_ns)):
        if hold["rows"] and not (is_good[k] and _extend(hold, t_ns[k], q[k], tolerance_rad)):
            if hold["stop_ns"] - hold["start_ns"] >= least_ns:
                ended[count] = hold
                count += 1
            hold["rows"] = 0
        if is_good[k] and not hold["rows"]:
            hold["start_ns"], hold["stop_ns"], hold["rows"] = t_ns[k], t_ns[k], 1
            put(hold["q"], quaternion_at(q[k], 0))
            put(hold["sum"], (0.0, 0.0, 0.0))
            put(hold["squares"], (0.0, 0.0, 0.0))
    return count


@inner_kernel
def _extend(hold: Record, t_ns: int, q: Floats, tolerance_rad: float) -> bool:
    rotvec = quaternion.rotvec_between(quaternion_at(hold["q"], 0), quaternion_at(q, 0))
    x, y, z = plus(rotvec, vector_at(hold["sum"], 0), -1.0 / hold["rows"])
    if y * y + z * z > tolerance_rad**2 or abs(x) > ROLL_ALLOWANCE * tolerance_rad:
        return False
    hold["stop_ns"], hold["rows"] = t_ns, hold["rows"] + 1
    for i in range(3):
        hold["sum"][i] += rotvec[i]
        hold["squares"][i] += rotvec[i] ** 2
    return True
