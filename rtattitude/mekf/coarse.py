"""What a coarse sensor's update adds to the usual one (theory.md, "Coarse sensors")."""

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.compiled import kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.matrix import put
from rtattitude.geometry.quaternion import Quaternion, quaternion_at
from rtattitude.geometry.vector import AXES, Vector, scaled, vector_at
from rtattitude.mekf.layout import BIAS, FIELD_ERROR, THERMAL, VELOCITY_AFTER, VELOCITY_BEFORE
from rtattitude.mekf.propagation import forget, transport
from rtattitude.mekf.update import update


@kernel
def fuse_coarse(
    auxiliary: Array,
    mean: Floats,
    covariance: Floats,
    measurements: Array,
    states: Ints,
    first_considered: int,
) -> tuple[float, int]:
    """As `update`, whose arguments it takes."""
    variance, follows_on = measurements[0]["velocity_variance"], measurements[0]["follows_on"]
    renew_velocity(mean, covariance, states, variance, follows_on)
    widen_field(covariance, states, measurements[0]["field_step"])
    return update_coarse(auxiliary, mean, covariance, measurements, states, first_considered)


@kernel
def renew_velocity(
    mean: Floats, covariance: Floats, states: Ints, variance: float, follows_on: float
) -> None:
    """An accelerometer's window ends at a new velocity, and may start at the last one's."""
    for axis in range(2 if variance else 0):
        before, after = states[VELOCITY_BEFORE + axis], states[VELOCITY_AFTER + axis]
        forget(covariance, before, before + 1)
        mean[before], covariance[before, before] = 0.0, variance
        if follows_on:
            mean[before] = mean[after]
            for j in range(covariance.shape[1]):
                covariance[before, j] = covariance[after, j]
            for i in range(len(covariance)):
                covariance[i, before] = covariance[i, after]
        forget(covariance, after, after + 1)
        mean[after], covariance[after, after] = 0.0, variance


@kernel
def widen_field(covariance: Floats, states: Ints, step: Floats) -> None:
    """Process noise of that sigma and direction, for the error of a magnetometer's field."""
    for i in range(3):
        for j in range(3 if step[i] else 0):
            covariance[states[FIELD_ERROR + i], states[FIELD_ERROR + j]] += step[i] * step[j]


@kernel
def update_coarse(
    auxiliary: Array,
    mean: Floats,
    covariance: Floats,
    measurements: Array,
    states: Ints,
    first_considered: int,
) -> tuple[float, int]:
    """The attitude's covariance keeps its heading axis upright while the estimate tilts.

    Otherwise a heading that is hardly known, as near a magnetic pole, would tip into the axes that
    are measured, and seem to be measured too.
    """
    aux, about = auxiliary[0], quaternion_at(measurements[0]["q"], 0)
    path_rad, zenith = vector_at(aux["path_rad"], 0), vector_at(measurements[0]["zenith"], 0)
    _reframe(covariance, quaternion_at(aux["q"], 0), about, zenith)
    result = update(auxiliary, mean, covariance, measurements, states, first_considered)
    _reframe(covariance, about, quaternion_at(aux["q"], 0), zenith)
    # One such fix takes out only a part of what the gyro's nonlinearity has added up to.
    put(aux["path_rad"], scaled(path_rad, measurements[0]["path_kept"]))
    return result


@kernel
def _reframe(covariance: Floats, q_old: Quaternion, q_new: Quaternion, zenith: Vector) -> None:
    old_up = quaternion.rotate(quaternion.inverse(q_old), zenith)
    new_up = quaternion.rotate(quaternion.inverse(q_new), zenith)
    turn, jacobian = quaternion.shortest_arc(new_up, old_up), np.zeros((BIAS, THERMAL))
    for i, axis in enumerate(AXES):
        put(jacobian[i], quaternion.rotate(turn, axis))
    transport(covariance, jacobian)
