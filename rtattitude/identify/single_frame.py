"""The attitude that one matched frame gives by itself, with its full uncertainty."""

import math
from typing import NamedTuple

from rtattitude.arrays import Floats
from rtattitude.compiled import kernel
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.camera import FOCAL, K1
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.geometry.vector import Vector, chord, row
from rtattitude.identify.match import Match
from rtattitude.identify.pose import PAIR_X, PAIR_Y
from rtattitude.identify.wahba import q_method


class SingleFrame(NamedTuple):
    q_icrs_from_camera: Quaternion
    sigma_rad: Vector  # about the camera's axes
    rms_rad: float


@kernel
def single_frame(match: Match) -> SingleFrame:
    pairs, lens, joint = match.pairs, match.belief.pose.lens, match.belief.covariance
    attitude = q_method(pairs, lens)
    q = attitude.q_icrs_from_camera
    squares = 0.0
    for pair in range(len(pairs)):
        ray = camera.back_project(lens, pairs[pair, PAIR_X], pairs[pair, PAIR_Y])
        squares += chord(quaternion.rotate(q, ray), row(pairs, pair)) ** 2

    # The stated sigmas count for ten degrees of freedom against what the residuals show.
    scale = (attitude.taste + 10) / (2 * len(pairs) - 5 + 10)
    known_lens = attitude.covariance
    sigma_rad = (
        math.sqrt(scale * (known_lens[0, 0] + _variance_from_lens(joint, 0))),
        math.sqrt(scale * (known_lens[1, 1] + _variance_from_lens(joint, 1))),
        math.sqrt(scale * (known_lens[2, 2] + _variance_from_lens(joint, 2))),
    )
    return SingleFrame(q, sigma_rad, math.sqrt(squares / len(pairs)))


@kernel
def _variance_from_lens(joint: Floats, axis: int) -> float:
    """The q-method takes the lens as known, but stars off to one side trade it for attitude."""
    ff, kk, fk = joint[FOCAL, FOCAL], joint[K1, K1], joint[FOCAL, K1]
    with_f, with_k = joint[axis, FOCAL], joint[axis, K1]
    return (kk * with_f**2 - 2 * fk * with_f * with_k + ff * with_k**2) / (ff * kk - fk**2)
