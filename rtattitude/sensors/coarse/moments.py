"""The means over a window, in axes that don't turn with the body (theory.md, "Windows").

Every coarse model is linear in these. So a window is as good as its readings fused one by one,
however fast the body turns, and costs one update.
"""

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.compiled import kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import Quaternion, quaternion_at
from rtattitude.geometry.vector import AXES, ZERO, Vector, chord, plus, scaled, vector_at
from rtattitude.mekf.layout import ATTITUDE, DELAY, JOINT, MOUNT, OF_KIND
from rtattitude.mekf.preintegration import corrected_rate, sample_after
from rtattitude.sensors.exposure import SampledMotion, rotation
from rtattitude.sensors.extrinsics import mount_of

# R is the sensor's pose at a reading: from its axes to east, north and up.
MOMENTS = np.dtype(
    [
        ("seen", "f8", 3),  # R values
        ("pose", "f8", (3, 3)),  # R
        ("by_matrix", "f8", (3, 3, 3)),  # R M Rᵀ reference, by the entries of M
        ("jacobian", "f8", (3, OF_KIND)),  # of a small rotation of R, by the local states
        ("scatter2", "f8"),  # of one reading on one axis, from the steps between them
        ("unmeasured_s", "f8"),  # from a reading to the nearest time that the gyro covers
    ]
)


@kernel
def window_moments(
    readings: Array,
    samples: Array,
    mean: Floats,
    times_ns: tuple[int, int, int],
    estimates: Array,
    q_icrs_from_enu: Quaternion,
    configured: Quaternion,
    joint_axes: Floats,
    reference: Vector,
) -> Array:
    """The times are that of the `LOCAL`, and the span that the gyro's samples cover."""
    out, estimate, share = np.zeros(1, MOMENTS), estimates[0], 1 / len(readings)
    moments, local, (now_ns, start_ns, end_ns) = out[0], estimate["mean"], times_ns
    path = SampledMotion(samples, mean, start_ns, end_ns, vector_at(estimate["rate"], 0))
    body = quaternion.between(q_icrs_from_enu, quaternion_at(estimate["q"], 0))
    mount, jacobian, joint_rad = mount_of(configured, local), moments["jacobian"], ZERO
    for i, axis in enumerate(AXES):
        _add(jacobian[:, ATTITUDE + i], quaternion.rotate(body, axis), 1.0)
        joint_rad = plus(joint_rad, vector_at(joint_axes[i], 0), local[JOINT + i])

    later = ZERO
    for k in range(len(readings) - 1, -1, -1):
        t_ns = readings[k]["t_ns"] - round(local[DELAY] * 1e9)
        body, now_ns = quaternion.perturbed(body, rotation(path, now_ns, t_ns)), t_ns
        back = scaled(vector_at(joint_axes[0], 0), readings[k]["angle_rad"])
        outer = quaternion.perturbed(quaternion.perturbed(body, joint_rad), back)
        sensor, rate = quaternion.multiply(outer, mount), path.rate
        if start_ns < t_ns <= end_ns:
            rate = corrected_rate(
                vector_at(samples[sample_after(samples, t_ns - 1)]["rate"], 0), mean
            )
        seen = quaternion.rotate(sensor, vector_at(readings[k]["values"], 0))
        expected = quaternion.rotate(quaternion.inverse(sensor), reference)

        _add(moments["seen"], seen, share)
        _add(jacobian[:, DELAY], quaternion.rotate(body, rate), -share)
        for i, axis in enumerate(AXES):
            _add(jacobian[:, MOUNT + i], quaternion.rotate(outer, axis), share)
            _add(
                jacobian[:, JOINT + i], quaternion.rotate(body, vector_at(joint_axes[i], 0)), share
            )
            column = quaternion.rotate(sensor, axis)
            _add(moments["pose"][:, i], column, share)
            for j in range(3):
                _add(moments["by_matrix"][:, i, j], column, share * expected[j])
        if k < len(readings) - 1:
            moments["scatter2"] += chord(seen, later) ** 2 / (6 * (len(readings) - 1))
        moments["unmeasured_s"] += max(start_ns - t_ns, t_ns - end_ns, 0) * 1e-9 * share
        later = seen
    return out


@kernel
def _add(total: Floats, vector: Vector, share: float) -> None:
    for i in range(3):
        total[i] += share * vector[i]
