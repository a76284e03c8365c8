"""From the body at a fix's stamp to a sensor at its exposure (theory.md, "Extrinsics")."""

import numpy as np

from rtattitude.arrays import Array, Floats, Record
from rtattitude.compiled import kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.matrix import copy, put
from rtattitude.geometry.quaternion import Quaternion, quaternion_at
from rtattitude.geometry.vector import AXES, dot, vector_at
from rtattitude.mekf.layout import ATTITUDE, INTRINSICS, MOUNT, TIME_OFFSET
from rtattitude.mekf.records import ATTITUDE_ROWS, MOST_ROWS


@kernel
def mount_of(configured: Quaternion, local_mean: Floats) -> Quaternion:
    """q_body_from_sensor."""
    rotation = quaternion.from_rotation_vector(vector_at(local_mean, MOUNT))
    return quaternion.multiply(rotation, configured)


@kernel
def sensor_pose(configured: Quaternion, estimate: Record) -> tuple[Quaternion, Floats]:
    """The sensor at its exposure against the body at the stamp, and the Jacobian of a rotation in
    the sensor's axes by the attitude, the mount and the time offset.

    The mount's error is a small rotation of its estimate, like the attitude's. A Jacobian that
    changed with that estimate would seem to tell the two apart where nothing can.
    """
    mount, motion = mount_of(configured, estimate["mean"]), estimate["motion"]
    lag = quaternion.from_rotation_vector(vector_at(motion["lag_rad"], 0))
    lag = quaternion.perturbed(lag, vector_at(motion["blur_rad"], 0))
    pose, jacobian = quaternion.multiply(lag, mount), np.zeros((3, INTRINSICS))
    for i, axis in enumerate(AXES):
        at_stamp, in_body = quaternion.rotate(pose, axis), quaternion.rotate(mount, axis)
        put(jacobian[i, MOUNT:], in_body)
        put(jacobian[i, ATTITUDE:], at_stamp)
        jacobian[i, TIME_OFFSET] = -dot(at_stamp, vector_at(motion["sensitivity_rad_s"], 0))
    return pose, jacobian


@kernel
def predict_poses(configured: Quaternion, estimates: Array, measurements: Array) -> None:
    """Start each measurement at what its `LOCAL` predicts of the sensor."""
    for k, estimate in enumerate(estimates):
        pose, measurement = sensor_pose(configured, estimate)[0], measurements[k]
        put(measurement["q"], quaternion.multiply(quaternion_at(estimate["q"], 0), pose))
        copy(measurement["mean"], estimate["mean"])
        measurement["jitter_s2"], measurement["scatter2"] = (
            estimate["jitter_s2"],
            estimate["scatter2"],
        )
        put(measurement["curvature_rad"], vector_at(estimate["motion"]["curvature_rad"], 0))
        for row in range(MOST_ROWS):
            measurement["sigma"][row] = 1.0


@kernel
def refer_to_body(configured: Quaternion, estimates: Array, measurements: Array) -> None:
    """Take each measurement from the sensor's attitude to the body's, by the chain rule."""
    for k, estimate in enumerate(estimates):
        (pose, chain), measurement = sensor_pose(configured, estimate), measurements[k]
        q_icrs_from_sensor = quaternion_at(measurement["q"], 0)
        put(measurement["q"], quaternion.multiply(q_icrs_from_sensor, quaternion.inverse(pose)))
        for row in range(ATTITUDE_ROWS):
            slope = vector_at(measurement["jacobian"][row], 0)
            for j in range(INTRINSICS):
                measurement["jacobian"][row, j] = dot(slope, vector_at(chain[:, j], 0))
