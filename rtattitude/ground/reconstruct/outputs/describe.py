"""A history's rows in the terms that users read: angles on the sky, and sigmas."""

import math

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.compiled import kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.matrix import add_rotated
from rtattitude.geometry.quaternion import Quaternion, quaternion_at
from rtattitude.geometry.vector import ARCSEC, vector_at
from rtattitude.ground.reconstruct.inputs.skies import Skies, sky_at
from rtattitude.sky.astrometry import pointing

NAMES = (
    *("qx", "qy", "qz", "qw"),
    *("ra_deg", "dec_deg", "roll_deg", "az_deg", "el_deg"),
    *("sigma_x_arcsec", "sigma_y_arcsec", "sigma_z_arcsec"),
    *("correlation_yz", "correlation_xz", "correlation_xy"),
    *("rate_x_deg_s", "rate_y_deg_s", "rate_z_deg_s"),
)
_Q, _ANGLES, _SIGMAS, _CORRELATIONS, _RATES = 0, 4, 9, 12, 15


@kernel
def described(t_ns: Ints, carried: Array, skies: Skies, q_body_from_frame: Quaternion) -> Floats:
    """A row for each of `NAMES`, about that frame's axes."""
    table, covariance = np.empty((_RATES + 3, len(t_ns))), np.empty((3, 3))
    back = quaternion.inverse(q_body_from_frame)
    for row in range(len(t_ns)):
        q = quaternion.multiply(quaternion_at(carried[row]["q"], 0), q_body_from_frame)
        for i, part in enumerate(q):
            table[_Q + i, row] = part
        for i, angle in enumerate(pointing(sky_at(skies, t_ns[row]), q)):
            table[_ANGLES + i, row] = angle

        covariance.fill(0.0)
        add_rotated(covariance, back, carried[row]["covariance"], back, 1.0)
        rate = quaternion.rotate(back, vector_at(carried[row]["rate"], 0))
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            table[_SIGMAS + i, row] = math.sqrt(covariance[i, i]) / ARCSEC
            spread = math.sqrt(covariance[j, j] * covariance[k, k])
            table[_CORRELATIONS + i, row] = covariance[j, k] / spread
            table[_RATES + i, row] = math.degrees(rate[i])
    return table
