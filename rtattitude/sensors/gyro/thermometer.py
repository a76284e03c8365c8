"""How fast a gyro warms, which moves its bias (theory.md, "Propagation")."""

import math

import numpy as np

from rtattitude.arrays import EMPTY, Array, Floats, Ints
from rtattitude.compiled import exact_kernel
from rtattitude.mekf import tuning

_MEMORY = np.dtype([("t_ns", "i8"), ("smoothed_c", "f8"), ("read_c", "f8")])


class Thermometer:
    """A thermometer's steps and noise are not the gyro's, so its readings are smoothed."""

    def __init__(self) -> None:
        self._has_read = False
        self.restart()

    def restart(self) -> None:
        self._memory = np.array([(0, math.nan, math.nan)], _MEMORY)

    def warming_c_s(self, t_ns: Ints, temperatures_c: Floats) -> Floats:
        """Over each sample. The last temperature holds for any more, and a wild one is ignored."""
        if len(temperatures_c):
            self._has_read = True
        elif not self._has_read:
            return EMPTY
        warming = np.zeros(len(t_ns))
        _smooth(self._memory, t_ns, temperatures_c, warming)
        return warming


@exact_kernel
def _smooth(memories: Array, t_ns: Ints, temperatures_c: Floats, warming: Floats) -> None:
    memory = memories[0]
    for k in range(len(t_ns)):
        read_c = (
            temperatures_c[min(k, len(temperatures_c) - 1)] if len(temperatures_c) else math.nan
        )
        step_s, memory["t_ns"] = (t_ns[k] - memory["t_ns"]) * 1e-9, t_ns[k]
        if tuning.COLDEST_GYRO <= read_c <= tuning.HOTTEST_GYRO:
            memory["read_c"] = read_c
        if math.isnan(memory["smoothed_c"]):
            memory["smoothed_c"] = memory["read_c"]
        elif step_s > 0.0:
            behind_c = memory["read_c"] - memory["smoothed_c"]
            warming[k] = behind_c / max(tuning.THERMOMETER_MEMORY, step_s)
            memory["smoothed_c"] += warming[k] * step_s
