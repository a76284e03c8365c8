"""The vehicle's level acceleration, from GPS, which an accelerometer takes for a tilt."""

import math

from rtattitude.mekf import tuning


class WindTracker:
    """A critically damped alpha-beta filter (Benedict and Bordner 1962), on east and north.

    What it gives is the rate of its own velocity. So its errors, and those of GPS, are those of a
    velocity that comes and goes, like the swing's.
    """

    def __init__(self) -> None:
        self._t_ns: int | None = None
        self._velocity = self._acceleration = 0j

    def acceleration(self, t_ns: int, east_m_s: float, north_m_s: float) -> complex:
        """The mean since the last call, as east + i north."""
        measured, before = complex(east_m_s, north_m_s), self._velocity
        step_s, self._t_ns = (t_ns - (self._t_ns or t_ns)) * 1e-9, t_ns
        if not 0 < step_s < tuning.WIND_TIME:
            self._velocity, self._acceleration = measured, 0j
            return 0j
        kept, predicted = math.exp(-step_s / tuning.WIND_TIME), before + self._acceleration * step_s
        self._velocity = predicted + (1 - kept**2) * (measured - predicted)
        self._acceleration += (1 - kept) ** 2 * (measured - predicted) / step_s
        return (self._velocity - before) / step_s
