"""The planets and the Moon, to within a degree. They are here only to get in the way."""

import math

import erfa
import numpy as np

from rtattitude.arrays import Floats

from .earth import Earth

MOON_RADIUS_RAD = math.radians(0.26)
MOON_MAGNITUDE = -11.0  # gibbous

_EARTH = 3
# By ERFA's numbers, each with a typical magnitude.
_PLANETS = {1: 0.0, 2: -4.2, 4: 0.5, 5: -2.3, 6: 0.7, 7: 5.7, 8: 7.8}


class SolarSystem:
    def __init__(self, earth: Earth) -> None:
        self._earth = earth

    def planets(self, t_s: float, axis: Floats, radius_rad: float) -> tuple[Floats, Floats]:
        """The directions and magnitudes of those near an axis."""
        earth, *others = erfa.plan94(*self._earth.julian_date(t_s), [_EARTH, *_PLANETS])["p"]
        directions = erfa.pn(np.array(others) - earth)[1]
        near = directions @ axis > math.cos(radius_rad)
        return directions[near], np.array(list(_PLANETS.values()))[near]

    def moon(self, t_s: float) -> Floats:
        return erfa.pn(erfa.moon98(*self._earth.julian_date(t_s))["p"])[1]
