"""Everything that is published about a state, in one call: this is on the gyro's path."""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.compiled import exact_kernel, kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import Quaternion, quaternion_at
from rtattitude.geometry.vector import Vector, dot, plus, vector_at
from rtattitude.mekf.layout import BIAS, OFFSET_PRIOR, RATE, SUSPECTED, TURN, Q, first_offset
from rtattitude.mekf.scale_prior import NARROWED_OFFSET, narrowed
from rtattitude.mekf.time_offset_prior import weighed_offset
from rtattitude.sky.astrometry import later, pointing, unflattened

# Where each part starts. The angles are those of `Pointing`, in its order.
OUT_Q, OUT_COVARIANCE, OUT_RATE, OUT_BIAS, OUT_ANGLES, OUT_SIZE = 0, 4, 13, 16, 19, 24


class Believed(NamedTuple):
    """The filter's state, with the chance weighed in that the config is simply right."""

    q_icrs_from_body: Quaternion
    covariance: Floats
    bias_rad_s: Vector
    offset_s: float  # the first sensor's
    offset_s2: float


@kernel
def read_out(
    track: Floats, mean: Floats, covariance: Floats, sky: Floats, elapsed_s: float, out: Floats
) -> None:
    """Overwrite `out`. The quaternion takes the sign nearer to the one that was there."""
    believed = believe(track, mean, covariance)
    for i in range(3):
        out[OUT_RATE + i], out[OUT_BIAS + i] = track[RATE + i], believed.bias_rad_s[i]
        for j in range(3):
            out[OUT_COVARIANCE + 3 * i + j] = believed.covariance[i, j]
    _point(believed.q_icrs_from_body, sky, elapsed_s, out)


@exact_kernel
def read_out_frame(
    body: Floats, mount: Quaternion, mount_rad2: Floats, sky: Floats, elapsed_s: float, out: Floats
) -> None:
    """The same for an instrument, from the body's readout and the covariance of its own mount."""
    axes = (
        quaternion.rotate(mount, (1.0, 0.0, 0.0)),
        quaternion.rotate(mount, (0.0, 1.0, 0.0)),
        quaternion.rotate(mount, (0.0, 0.0, 1.0)),
    )
    for i in range(3):
        out[OUT_RATE + i] = dot(axes[i], vector_at(body, OUT_RATE))
        out[OUT_BIAS + i] = dot(axes[i], vector_at(body, OUT_BIAS))
        for j in range(i + 1):
            total = mount_rad2[i, j]
            for k in range(3):
                total += axes[i][k] * dot(vector_at(body, OUT_COVARIANCE + 3 * k), axes[j])
            out[OUT_COVARIANCE + 3 * i + j] = out[OUT_COVARIANCE + 3 * j + i] = total
    _point(quaternion.multiply(quaternion_at(body, OUT_Q), mount), sky, elapsed_s, out)


@kernel
def believe(track: Floats, mean: Floats, covariance: Floats) -> Believed:
    size, (shift, own) = len(mean), narrowed(track, mean, covariance)
    filtered_s = mean[first_offset(size)] + shift[NARROWED_OFFSET]
    ties, variance = own[NARROWED_OFFSET], own[NARROWED_OFFSET, NARROWED_OFFSET]
    offset_s, offset_s2 = weighed_offset(filtered_s, variance, track[OFFSET_PRIOR])
    per_variance, stated = 1 / variance if variance > 0.0 else 0.0, np.empty((3, 3))
    for i in range(3):
        for j in range(i + 1):
            total = own[i, j] + ties[i] * ties[j] * per_variance**2 * (offset_s2 - variance)
            for k in range(size, covariance.shape[1]):
                total += covariance[i, k] * covariance[j, k]  # what repeating star errors leave
            stated[i, j] = stated[j, i] = total
        stated[i, i] += track[SUSPECTED + i]
    gradient = (offset_s - filtered_s) * per_variance
    turn = plus(vector_at(shift, TURN), vector_at(ties, TURN), gradient)
    bias = plus(
        plus(vector_at(mean, BIAS), vector_at(shift, BIAS), 1.0), vector_at(ties, BIAS), gradient
    )
    return Believed(
        quaternion.perturbed(quaternion_at(track, Q), turn), stated, bias, offset_s, offset_s2
    )


@exact_kernel
def _point(q: Quaternion, sky: Floats, elapsed_s: float, out: Floats) -> None:
    agreement = 0.0
    for i in range(4):
        agreement += out[OUT_Q + i] * q[i]
    for i in range(4):
        out[OUT_Q + i] = -q[i] if agreement < 0.0 else q[i]
    for i, angle in enumerate(pointing(later(unflattened(sky), elapsed_s), q)):
        out[OUT_ANGLES + i] = angle
