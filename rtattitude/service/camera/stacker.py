"""Stacks a camera's frames for as long as single ones show too few stars."""

from typing import NamedTuple

from rtattitude.arrays import Floats
from rtattitude.detection.finder import Finder
from rtattitude.detection.stack import Stack
from rtattitude.detection.stars import X, Y
from rtattitude.detection.streaks.smear import Smear
from rtattitude.geometry import quaternion
from rtattitude.geometry.camera import Lens, are_on_sensor, carried_all
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.service.camera.frames import Frame
from rtattitude.starid.match import MOST_STARS

# Sixteen frames reach 1.5 magnitudes deeper than one. While lost it goes on to forty, and 2.
_LEAST_FRAMES, _USUAL_FRAMES, _MOST_FRAMES = 3, 16, 40
# By the time that the sky has slid this share of the width, little of the first frame is left.
_MOST_SLIDE = 0.3


class Stacked(NamedTuple):
    t_ns: int
    stars: Floats
    frames: int


class Stacker:
    def __init__(self, lens: Lens, longest_ns: int) -> None:
        self._lens, self._longest_ns = lens, longest_ns
        self._finder = Finder(MOST_STARS)
        self._stack: Stack | None = None
        self._run = 0
        self._taken: list[tuple[int, Quaternion]] = []

    def clear(self) -> None:
        self._stack = None

    def add(
        self,
        frame: Frame,
        q_start_from_camera: Quaternion,
        run: int,
        smear: Smear | None,
        is_lost: bool,
    ) -> Stacked | None:
        if len(self._taken) >= _USUAL_FRAMES and not is_lost:
            self._stack = None
        if self._stack is None or run != self._run or frame.t_ns <= self._taken[-1][0]:
            self._stack, self._run, self._taken = Stack(self._lens), run, []
        self._taken.append((frame.t_ns, q_start_from_camera))
        first_ns, first = self._taken[0]
        self._stack.add(frame.pixels, quaternion.between(q_start_from_camera, first))

        x, y, _ = quaternion.rotvec_between(first, q_start_from_camera)
        has_slid = max(abs(x), abs(y)) * self._lens.focal_px > _MOST_SLIDE * self._lens.width_px
        stack = self._stack
        if stack.frames == _MOST_FRAMES or frame.t_ns - first_ns >= self._longest_ns or has_slid:
            self._stack = None
        elif stack.frames != _USUAL_FRAMES:
            return None
        if stack.frames < _LEAST_FRAMES:
            return None
        pixels, (left, top) = stack.mean()
        smear = smear and smear._replace(x0_px=float(left), y0_px=float(top))
        stars = self._finder.search_frame(pixels, (left, top), smear)
        # At the middle frame, what the gyro's bias did before and after cancels.
        middle_ns, middle = self._taken[stack.frames // 2]
        stars[:, X : Y + 1] = carried_all(self._lens, quaternion.between(middle, first), stars)
        stars = stars[are_on_sensor(self._lens, stars, -0.5)]
        # A few nanoseconds keep it apart from that frame's own stars, and from any other stack's.
        return Stacked(middle_ns + stack.frames, stars, stack.frames)
