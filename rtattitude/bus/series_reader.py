"""Reads the usual magnetometer and accelerometer packets straight from their msgpack bytes.

They may come as often as the gyro's. As in `quick_readers`, what is unusual is left to the models.
"""

import math

from rtattitude.arrays import Array
from rtattitude.bus.coarse_packets import MOST_VALUE
from rtattitude.bus.msgpack_kernels import (
    FAILED,
    array_length,
    key_code,
    map_length,
    read_key,
    read_number,
    read_whole,
)
from rtattitude.bus.packets import VERSION
from rtattitude.compiled import inner_kernel
from rtattitude.sky.constants import LATEST_NS

_V, _SEQ, _T_NS, _FIELD, _FORCE = map(key_code, b"v seq t_ns field_nt force_m_s2".split())


@inner_kernel
def read_series(data: bytes, is_field: bool, readings: Array, first: int) -> tuple[int, int, int]:
    """Into `readings` from `first` on, where there must be room for `MOST_ITEMS`.

    Returns how many, or zero; seq, or -1; and the last time.
    """
    keys, at = map_length(data)
    version, seq, times, samples, t_ns = -1, -1, 0, 0, 0
    for _ in range(keys):
        key, at = read_key(data, at)
        if key == _V:
            version, at = read_whole(data, at)
        elif key == _SEQ:
            seq, at = read_whole(data, at)
        elif key == _T_NS:
            times, at = array_length(data, at)
            for k in range(first, first + times):
                earlier_ns, (t_ns, at) = t_ns, read_whole(data, at)
                readings[k]["t_ns"], readings[k]["sigma_rad"] = t_ns, 0.0
                at = at if earlier_ns <= t_ns < LATEST_NS else FAILED
        elif key == (_FIELD if is_field else _FORCE):
            samples, at = array_length(data, at)
            for k in range(first, first + samples):
                axes, at = array_length(data, at)
                for axis in range(3):
                    value, at = read_number(data, at)
                    readings[k]["values"][axis] = value
                    at = at if axes == 3 and math.fabs(value) <= MOST_VALUE else FAILED
        else:
            at = FAILED
    is_whole = at == len(data) and version == VERSION and times == samples
    return (times if is_whole else 0), seq, t_ns
