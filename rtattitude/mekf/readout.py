"""Everything that is published about a state, in one call: this is on the gyro's path."""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Record
from rtattitude.compiled import exact_kernel, kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.matrix import add_rotated, put
from rtattitude.geometry.quaternion import Quaternion, quaternion_at
from rtattitude.geometry.vector import Vector, plus, vector_at
from rtattitude.mekf.clock_prior import Clock, mixed_clock
from rtattitude.mekf.layout import ATTITUDE, BIAS, FROZEN, SCALE
from rtattitude.mekf.scale_prior import PUBLISHED_DRIFT, PUBLISHED_OFFSET, mixed_estimate
from rtattitude.sky.astrometry import Pointing, Sky, later, pointing, sun_angle_deg

READOUT = np.dtype(
    [
        ("q", "f8", 4),
        ("cov_rad2", "f8", (3, 3)),
        ("rate_rad_s", "f8", 3),
        ("bias_rad_s", "f8", 3),
        ("sun_angle_deg", "f8"),
        ("pointing", "f8", len(Pointing._fields)),
    ]
)


class OutputEstimate(NamedTuple):
    """The filter's state, with the mixture priors and the consider parameters taken in."""

    q_icrs_from_body: Quaternion
    covariance: Floats
    bias_rad_s: Vector
    clock: Clock  # the first sensor's


@kernel
def read_out(
    auxiliary: Array, mean: Floats, covariance: Floats, sky: Sky, elapsed_s: float, out: Array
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
    body: Array, mount: Quaternion, mount_rad2: Floats, sky: Sky, elapsed_s: float, out: Array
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
    state, wide = aux["offset_state"], Clock(0.0, 0.0, 0.0, 0.0, 0.0)
    with_offset, with_drift = mixed[PUBLISHED_OFFSET], mixed[PUBLISHED_DRIFT]
    if state != FROZEN:
        wide = Clock(
            mean[state] + shift[PUBLISHED_OFFSET],
            mean[state + 1] + shift[PUBLISHED_DRIFT],
            with_offset[PUBLISHED_OFFSET],
            with_offset[PUBLISHED_DRIFT],
            with_drift[PUBLISHED_DRIFT],
        )
    clock = mixed_clock(wide, aux["offset_prior_s"], aux["drift_prior"], aux["age_s"])
    # Each state follows the clock by its regression on it.
    determinant = wide.offset_s2 * wide.drift2 - wide.cross_s**2
    scale = 1 / determinant if determinant > 0.0 else 0.0
    by_offset, by_drift, stated = np.empty(SCALE), np.empty(SCALE), np.empty((3, 3))
    for i in range(SCALE):
        by_offset[i] = (with_offset[i] * wide.drift2 - with_drift[i] * wide.cross_s) * scale
        by_drift[i] = (with_drift[i] * wide.offset_s2 - with_offset[i] * wide.cross_s) * scale
        shift[i] += by_offset[i] * (clock.offset_s - wide.offset_s)
        shift[i] += by_drift[i] * (clock.drift - wide.drift)
    for i in range(3):
        for j in range(i + 1):
            both = by_offset[i] * by_drift[j] + by_drift[i] * by_offset[j]
            total = mixed[i, j] + both * (clock.cross_s - wide.cross_s)
            total += by_offset[i] * by_offset[j] * (clock.offset_s2 - wide.offset_s2)
            total += by_drift[i] * by_drift[j] * (clock.drift2 - wide.drift2)
            for k in range(len(mean), covariance.shape[1]):
                total += covariance[i, k] * covariance[j, k]
            stated[i, j] = stated[j, i] = total * (1 + aux["allowance"])
        stated[i, i] += aux["suspected_rad2"][i]
    q = quaternion.perturbed(quaternion_at(aux["q"], 0), vector_at(shift, ATTITUDE))
    return OutputEstimate(
        q, stated, plus(vector_at(mean, BIAS), vector_at(shift, BIAS), 1.0), clock
    )


@exact_kernel
def _point(q: Quaternion, sky: Sky, elapsed_s: float, readout: Record) -> None:
    agreement = 0.0
    for i in range(4):
        agreement += readout["q"][i] * q[i]
    for i in range(4):
        readout["q"][i] = -q[i] if agreement < 0.0 else q[i]
    now = later(sky, elapsed_s)
    for i, angle in enumerate(pointing(now, q)):
        readout["pointing"][i] = angle
    readout["sun_angle_deg"] = sun_angle_deg(now, q)
