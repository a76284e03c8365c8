"""A fix's innovation as a rotation of the body, whatever its sensor's rows mean."""

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.compiled import kernel
from rtattitude.geometry.matrix import inverted
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import FROZEN, LOCAL_SIZE, TIME_OFFSET
from rtattitude.mekf.records import ATTITUDE_ROWS
from rtattitude.mekf.update import departure_from


@kernel
def innovate(
    auxiliary: Array,
    mean: Floats,
    covariance: Floats,
    measurements: Array,
    states: Ints,
    out: Array,
) -> None:
    """Fill in one `INNOVATION`, which is zero. An axis that isn't sensed has a sigma of `LOST`."""
    measurement, innovation = measurements[0], out[0]
    jacobian, sigma = measurement["jacobian"], measurement["sigma"]
    information = np.empty((3, 3))
    for i in range(3):
        for j in range(3):
            information[i, j] = (i == j) / tuning.LOST**2
            for row in range(ATTITUDE_ROWS):
                information[i, j] += jacobian[row, i] * jacobian[row, j] / sigma[row] ** 2

    # The rows are solved for a rotation, and all that they depend on goes with them.
    own, departure = inverted(information), departure_from(measurement, auxiliary[0], mean, states)
    local, scatter = np.zeros((3, LOCAL_SIZE)), np.zeros((3, 3))
    for i in range(3):
        for row in range(ATTITUDE_ROWS):
            share = 0.0
            for j in range(3):
                share += own[i, j] * jacobian[row, j] / sigma[row] ** 2
            innovation["rotvec_rad"][i] += share * measurement["residual"][row]
            for k in range(LOCAL_SIZE):
                local[i, k] += share * jacobian[row, k]
                innovation["rotvec_rad"][i] -= share * jacobian[row, k] * departure[k]
            for k in range(3):
                scatter[i, k] += share * measurement["scatter"][row, k]

    for i in range(3):
        for j in range(3):
            innovation["own"][i, j] = own[i, j] + (i == j) * measurement["curvature_rad"][i] ** 2
            innovation["per_jitter"][i, j] = local[i, TIME_OFFSET] * local[j, TIME_OFFSET]
            for k in range(3):
                innovation["per_scatter"][i, j] += scatter[i, k] * scatter[j, k]
            for a in range(LOCAL_SIZE):
                for b in range(LOCAL_SIZE if states[a] != FROZEN else 0):
                    if states[b] != FROZEN:
                        known = covariance[states[a], states[b]]
                        innovation["predicted"][i, j] += local[i, a] * known * local[j, b]
