"""The four pointings of a gyro calibration (NASA TM-100336, section V B).

Acquire one bright star, slew to a second with no more roll than need be, roll a quarter turn, and
slew back. Each of the four needs a doublet.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import erfa
import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array, Floats
from rtattitude.geometry.angles import attitude_of, direction_of, ra_dec_roll_deg, wrapped_deg
from rtattitude.ground.plan.stars.selection import ROLLS_DEG

# A slew much shorter than the limit shows the gyro little. Each is worth this much stray roll.
_SHORT_SLEW_DEG = 10.0


class Anchor(NamedTuple):
    ra_deg: float
    dec_deg: float
    is_guided: Array  # at each of ROLLS_DEG


class Circuit(NamedTuple):
    cost_deg: float  # the stray roll, and a share for a short slew
    anchors: tuple[int, int, int, int]
    rolls_deg: list[float]


def circuits(anchors: Sequence[Anchor], longest_slew_deg: float) -> list[Circuit]:
    """One for each pair of stars near enough, best first."""
    found = []
    for (a, first), (b, second) in itertools.combinations(enumerate(anchors), 2):
        ends = direction_of(*first[:2]), direction_of(*second[:2])
        slew_deg = math.degrees(erfa.sepp(*ends))
        if 0 < slew_deg <= longest_slew_deg and first.is_guided.any() and second.is_guided.any():
            stray_deg, rolls = _best_rolls(first, second, ends)
            cost_deg = stray_deg + _SHORT_SLEW_DEG * (1 - slew_deg / longest_slew_deg)
            found.append(Circuit(cost_deg, (a, b, b, a), rolls))
    return sorted(found)


def _best_rolls(
    first: Anchor, second: Anchor, ends: tuple[Floats, Floats]
) -> tuple[float, list[float]]:
    """Each leg takes the guided roll nearest to its ideal, from each start and either way round."""
    slew = Rotation.align_vectors(ends[1], ends[0])[0]
    carried_deg = ra_dec_roll_deg(slew * attitude_of(*first[:2], 0.0))[2]
    starts = np.tile(ROLLS_DEG[first.is_guided], 2)
    quarters = np.repeat([90.0, -90.0], len(starts) // 2)
    path, stray_deg = [starts], np.zeros(len(starts))
    for anchor, step_deg in ((second, carried_deg), (second, quarters), (first, -carried_deg)):
        choices = ROLLS_DEG[anchor.is_guided]
        residuals = abs(wrapped_deg(choices - (path[-1] + step_deg)[:, None]))
        path.append(choices[residuals.argmin(axis=1)])
        stray_deg += residuals.min(axis=1)
    best = stray_deg.argmin()
    return float(stray_deg[best]), [float(rolls[best]) for rolls in path]
