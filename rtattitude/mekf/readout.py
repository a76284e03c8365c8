"""Everything that is published about a state, in one call: this is on the gyro's path."""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Record
from rtattitude.compiled import exact_kernel, kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.matrix import add_rotated, put
from rtattitude.geometry.quaternion import Quaternion, quaternion_at
from rtattitude.geometry.vector import Vector, plus, vector_at
from rtattitude.mekf.layout import ATTITUDE, BIAS, FROZEN
from rtattitude.mekf.scale_prior import PUBLISHED_OFFSET, mixed_estimate
from rtattitude.mekf.time_offset_prior import mixed_offset
from rtattitude.sky.astrometry import Pointing, later, pointing, unflattened

READOUT = np.dtype(
    [
        ("q", "f8", 4),
        ("cov_rad2", "f8", (3, 3)),
        ("rate_rad_s", "f8", 3),
        ("bias_rad_s", "f8", 3),
        ("pointing", "f8", len(Pointing._fields)),
    ]
)


class OutputEstimate(NamedTuple):
    """The filter's state, with the mixture priors and the consider parameters taken in."""

    q_icrs_from_body: Quaternion
    covariance: Floats
    bias_rad_s: Vector
    offset_s: float  # the first sensor's
    offset_s2: float


@kernel
def read_out(
    auxiliary: Array, mean: Floats, covariance: Floats, sky: Floats, elapsed_s: float, out: Array
) -> None:
    """Overwrite one `READOUT`. The quaternion takes the sign nearer to the one that was there."""
    estimate, readout = output_estimate(auxiliary, mean, covariance), out[0]
    put(readout["rate_rad_s"], vector_at(auxiliary[0]["rate"], 0))
    put(readout["bias_rad_s"], estimate.bias_rad_s)
    for i in range(3):
        put(readout["cov_rad2"][i], vector_at(estimate.covariance[i], 0))
    _point(estimate.q_icrs_from_body, sky, elapsed_s, readout)


@kernel
def read_out_frame(
    body: Array, mount: Quaternion, mount_rad2: Floats, sky: Floats, elapsed_s: float, out: Array
) -> None:
    """The same for an instrument, from the body's readout and the covariance of its own mount."""
    back, given, readout = quaternion.inverse(mount), body[0], out[0]
    put(readout["rate_rad_s"], quaternion.rotate(back, vector_at(given["rate_rad_s"], 0)))
    put(readout["bias_rad_s"], quaternion.rotate(back, vector_at(given["bias_rad_s"], 0)))
    total = mount_rad2.copy()
    add_rotated(total, back, given["cov_rad2"], back, 1.0)
    for i in range(3):
        for j in range(3):
            readout["cov_rad2"][i, j] = total[max(i, j), min(i, j)]
    _point(quaternion.multiply(quaternion_at(given["q"], 0), mount), sky, elapsed_s, readout)


@kernel
def output_estimate(auxiliary: Array, mean: Floats, covariance: Floats) -> OutputEstimate:
    aux, (shift, mixed) = auxiliary[0], mixed_estimate(auxiliary, mean, covariance)
    filtered_s = 0.0 if aux["offset_state"] == FROZEN else mean[aux["offset_state"]]
    filtered_s += shift[PUBLISHED_OFFSET]
    cross, variance = mixed[PUBLISHED_OFFSET], mixed[PUBLISHED_OFFSET, PUBLISHED_OFFSET]
    offset_s, offset_s2 = mixed_offset(filtered_s, variance, aux["offset_prior_s"])
    per_variance, stated = 1 / variance if variance > 0.0 else 0.0, np.empty((3, 3))
    for i in range(3):
        for j in range(i + 1):
            total = mixed[i, j] + cross[i] * cross[j] * per_variance**2 * (offset_s2 - variance)
            for k in range(len(mean), covariance.shape[1]):
                total += covariance[i, k] * covariance[j, k]
            stated[i, j] = stated[j, i] = total
        stated[i, i] += aux["suspected_rad2"][i]
    factor = (offset_s - filtered_s) * per_variance
    rotvec = plus(vector_at(shift, ATTITUDE), vector_at(cross, ATTITUDE), factor)
    bias = plus(vector_at(mean, BIAS), vector_at(shift, BIAS), 1.0)
    bias = plus(bias, vector_at(cross, BIAS), factor)
    q = quaternion.perturbed(quaternion_at(aux["q"], 0), rotvec)
    return OutputEstimate(q, stated, bias, offset_s, offset_s2)


@exact_kernel
def _point(q: Quaternion, sky: Floats, elapsed_s: float, readout: Record) -> None:
    agreement = 0.0
    for i in range(4):
        agreement += readout["q"][i] * q[i]
    for i in range(4):
        readout["q"][i] = -q[i] if agreement < 0.0 else q[i]
    for i, angle in enumerate(pointing(later(unflattened(sky), elapsed_s), q)):
        readout["pointing"][i] = angle
