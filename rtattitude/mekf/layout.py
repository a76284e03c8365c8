"""The error state, declared as blocks (theory.md, "State"). All offsets derive from these."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats


class Block(NamedTuple):
    """Some states, each a random walk. A prior of zero freezes them, and they then take no room."""

    name: str
    size: int
    prior_sigma: float = 0.0
    walk_rts: float = 0.0  # the process noise, in a root second
    while_off_sigma: float = 0.0  # how far it may move between a checkpoint and the next start


# Every filter begins with these. Their priors and noise are in `GYRO_TERMS`, since they change with
# the gyro in use. The true rate is (I - S) (reading - bias), and S is kept row by row.
CORE = (
    Block("attitude", 3),
    Block("gyro_bias", 3),
    Block("gyro_scale_and_misalignment", 9),
    Block("gyro_bias_per_degree", 3),
)
ATTITUDE, BIAS, SCALE, THERMAL, CORE_SIZE = accumulate((block.size for block in CORE), initial=0)

# A measurement depends only on its sensor's *local* states: the attitude, and then its own
# blocks. Those are its mount, its clock's offset and drift, and any intrinsics, such as a lens.
MOUNT, TIME_OFFSET, DRIFT, INTRINSICS, LOCAL_SIZE = 3, 6, 7, 8, 13
FROZEN = -1

# How each state changes with time: its process noise, and the state that is its rate, if any.
DYNAMICS = np.dtype([("walk", "f8"), ("rate_state", "i8")])


class Layout:
    """The core, and then each aiding sensor's blocks, by rank.

    The covariance is `width` wide. Beyond its square are the errors' sensitivities to the consider
    parameters, of which each sensor has its own. Any `spare` columns come last.
    """

    def __init__(
        self, blocks: Sequence[Sequence[Block]] = (), considered: Sequence[int] = (), spare: int = 0
    ) -> None:
        # Where each sensor's local states are. The last row is for one that has none of its own.
        self.states = np.full((len(blocks) + 1, LOCAL_SIZE), FROZEN)
        self.states[:, :MOUNT] = range(ATTITUDE, BIAS)
        free = [block for block in CORE for _ in range(block.size)]
        for states, own in zip(self.states, blocks, strict=False):
            for local, block in enumerate((b for b in own for _ in range(b.size)), MOUNT):
                if block.prior_sigma:
                    states[local] = len(free)
                    free.append(block)
        self.size = len(free)
        self.prior_variances: Floats = np.array([block.prior_sigma for block in free]) ** 2
        self.dynamics = np.array([(block.walk_rts**2, FROZEN) for block in free], DYNAMICS)
        for offset, drift in self.states[:, TIME_OFFSET:INTRINSICS].tolist():
            if FROZEN not in (offset, drift):
                self.dynamics["rate_state"][offset] = drift
        self.first_considered = np.array([*accumulate(considered, initial=self.size)])
        self.width = self.first_considered.item(-1) + spare
