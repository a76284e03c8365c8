"""An error that changes slowly and smoothly: a sum of sines, with periods spread over a range."""

import math

import numpy as np

from rtattitude.arrays import Floats

_SINES = 12


class SlowSines:
    def __init__(
        self, rms: float, periods_s: tuple[float, float], axes: int, rng: np.random.Generator
    ) -> None:
        least, most = map(math.log, periods_s)
        self._rates_rad_s = math.tau / np.exp(rng.uniform(least, most, (axes, _SINES)))
        self._phases = rng.uniform(0, math.tau, (axes, _SINES))
        self._amplitude = rms * math.sqrt(2 / _SINES)

    def at(self, t_s: Floats) -> Floats:
        """A row for each time."""
        angles = t_s[:, None, None] * self._rates_rad_s + self._phases
        return self._amplitude * np.sin(angles).sum(axis=2)
