"""A joint: the body is its outer frame, turned by an encoder's angle (theory.md, "Joints")."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtattitude.arrays import Floats, Ints
from rtattitude.geometry.vector import Vector
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import Block


@dataclass(frozen=True)
class Joint:
    name: str = ""  # none, for the sensors that are on the body itself
    axis: Vector = (0.0, 0.0, 0.0)
    zero_rad: float = 0.0  # the angle at which the encoder reads zero
    zero_error_rad: float = 0.0
    late_ns: int = 0

    @property
    def blocks(self) -> tuple[Block, Block]:
        owner, tilt_rad = f"joints.{self.name}", tuning.JOINT_TILT_PRIOR * bool(self.name)
        moved_rad = tuning.MOUNT_WHILE_OFF
        return (
            Block("joint_zero", 1, self.zero_error_rad, while_off_sigma=moved_rad, owner=owner),
            Block("joint_tilt", 2, tilt_rad, while_off_sigma=moved_rad, owner=owner),
        )

    @cached_property
    def axes(self) -> Floats:
        """In the body: about which each of those states turns the outer frame."""
        if not self.name:
            return np.zeros((3, 3))
        return np.vstack([np.negative(self.axis), np.linalg.svd([self.axis])[2][1:]])

    def angles_at(self, t_ns: Ints, read_ns: Ints, read_rad: Floats) -> Floats | None:
        """None unless the encoder was read before and after them, with no long silence between."""
        reach_ns = tuning.ENCODER_REACH
        if not len(read_ns) or t_ns[0] < read_ns[0] - reach_ns or t_ns[-1] > read_ns[-1] + reach_ns:
            return None
        first, last = np.searchsorted(read_ns, t_ns[[0, -1]]).tolist()
        near = slice(max(first - 1, 0), last + 1)
        if np.diff(near_ns := read_ns[near] - t_ns[0]).max(initial=0) > tuning.COMPANION_AGE:
            return None
        steps_rad = (np.diff(read_rad[near]) + math.pi) % math.tau - math.pi  # it may wrap
        unwrapped_rad = np.cumsum(np.concatenate([read_rad[near][:1], steps_rad]))
        return np.interp(t_ns - t_ns[0], near_ns, unwrapped_rad) + self.zero_rad
