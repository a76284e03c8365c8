"""The error state, declared as blocks (theory.md, "State"). All offsets derive from these."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats


class Block(NamedTuple):
    """Some states, each a random walk. A prior of zero freezes them, and they then take no room.

    With a `memory_s` each is a first-order Gauss-Markov process instead, that keeps to its prior.
    """

    name: str
    size: int
    prior_sigma: float = 0.0
    walk_rts: float = 0.0  # the process noise, in a root second
    while_off_sigma: float = 0.0  # how far it may move between a checkpoint and the next start
    memory_s: float = 0.0
    owner: str = ""  # blocks of one name and one owner, such as a joint, are the same states

    @property
    def dynamics(self) -> tuple[float, float, int]:
        decay = 1 / self.memory_s if self.memory_s else 0.0
        return self.walk_rts**2 + 2 * decay * self.prior_sigma**2, decay, FROZEN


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
MOUNT, TIME_OFFSET, DRIFT, INTRINSICS, LOCAL_SIZE = 3, 6, 7, 8, 24
# A coarse sensor's intrinsics begin with its joint and its delay, and then come those of its kind.
JOINT, DELAY, OF_KIND = INTRINSICS, INTRINSICS + 3, INTRINSICS + 4
# An accelerometer's begin with its level velocity, at the start of a window and at the end.
VELOCITY_BEFORE, VELOCITY_AFTER = OF_KIND, OF_KIND + 2
FIELD_ERROR = OF_KIND + 9  # a magnetometer's last three, after its hard and soft iron
FROZEN = -1

# How each state changes with time: its process noise, its decay, and any state that is its rate.
DYNAMICS = np.dtype([("walk", "f8"), ("decay_per_s", "f8"), ("rate_state", "i8")])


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
        places: dict[tuple[str | int, str, int], int] = {}
        for rank, own in enumerate(blocks):
            for local, block in enumerate((b for b in own for _ in range(b.size)), MOUNT):
                if block.prior_sigma:
                    key = block.owner or rank, block.name, local
                    self.states[rank, local] = places.setdefault(key, len(free))
                    free += [block] * (places[key] == len(free))
        self.size = len(free)
        self.prior_variances: Floats = np.array([block.prior_sigma for block in free]) ** 2
        self.dynamics = np.array([block.dynamics for block in free], DYNAMICS)
        for offset, drift in self.states[:, TIME_OFFSET:INTRINSICS].tolist():
            if FROZEN not in (offset, drift):
                self.dynamics["rate_state"][offset] = drift
        self.first_considered = np.array([*accumulate(considered, initial=self.size)])
        self.width = self.first_considered.item(-1) + spare
