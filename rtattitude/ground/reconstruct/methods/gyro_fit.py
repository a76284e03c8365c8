"""Herschel's reconstruction: the gyro's angles, fitted to star attitudes in a moving window.

After Stephenson (2016), section 2.2, with an offset and a drift about each axis. Two things differ.
The gyro is integrated as a rotation, so the body may turn by any angle within a window, where
Herschel's had to keep within half a degree. And the axes are fitted together (equation 44), with
the gyro's own noise added to the uncertainty.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import chdtrc

from rtattitude.arrays import Array, Floats, Ints, Record
from rtattitude.compiled import kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.matrix import add_rotated, inverted, put
from rtattitude.geometry.quaternion import IDENTITY, quaternion_at
from rtattitude.geometry.vector import AXES, ZERO, Vector, dot, plus, row, times, vector_at
from rtattitude.ground.reconstruct.methods.dead_reckoning import GyroPath, walk_about
from rtattitude.mekf.layout import BIAS
from rtattitude.mekf.update import attitudes_alone

_LEAST_FIXES, _LEAST_STARS = 3, 3


class Attitudes(NamedTuple):
    """Those fixes that are whole attitudes."""

    nodes: Ints
    q: Floats
    covariance: Floats  # in body axes
    information: Floats
    repeating_share: Floats


def attitudes_of(steps: Array, nodes: Array) -> Attitudes:
    """With each lens and mount as the smoother has found it."""
    is_whole = (steps["stars"] == 0) | (steps["stars"] >= _LEAST_STARS)
    is_whole &= np.count_nonzero(steps["jacobian"].any(axis=2), axis=1) >= 3
    is_whole &= steps["is_coarse"] == 0
    fixes = steps[places := np.flatnonzero(is_whole)]
    rotvecs, information = attitudes_alone(fixes, nodes["local"][places])
    covariance: Array = np.linalg.inv(information)
    q = np.empty((0, 4))
    if len(places):
        q = (Rotation.from_quat(fixes["q"]) * Rotation.from_rotvec(rotvecs)).as_quat()
    share = fixes["repeating_share"].copy()
    return Attitudes(places, np.ascontiguousarray(q), covariance, information, share)


def combined_p(p_values: Floats) -> Floats:
    """Over the last axis, by Fisher's method (equations 48 and 49)."""
    statistic = -2 * np.log(np.maximum(p_values, 1e-300)).sum(axis=-1)
    return chdtrc(2 * p_values.shape[-1], statistic)


def fit_windows(
    nodes: Array, wanted: range, gyro: GyroPath, fixes: Attitudes, window_s: float
) -> Array:
    """Replaces the attitude, bias and covariance of the `wanted` nodes. Returns where it could."""
    fixes_s, t_s = gyro.t_s[fixes.nodes], gyro.t_s[wanted.start : wanted.stop]
    first = np.searchsorted(fixes_s, t_s - window_s / 2)
    stop = np.searchsorted(fixes_s, t_s + window_s / 2, "right")
    is_fitted = stop - first >= _LEAST_FIXES
    is_fitted[is_fitted] = fixes_s[stop[is_fitted] - 1] > fixes_s[first[is_fitted]]
    places, first, stop = np.array(wanted)[is_fitted], first[is_fitted], stop[is_fitted]
    chi2 = _fit_all(nodes, places, first, stop, gyro, fixes)
    p_values = chdtrc((stop - first - 2)[:, None], chi2)
    nodes["p_values"][places] = np.column_stack([p_values, combined_p(p_values)])
    return is_fitted


@kernel
def _fit_all(
    nodes: Array, places: Ints, first: Ints, stop: Ints, gyro: GyroPath, fixes: Attitudes
) -> Floats:
    chi2 = np.empty((len(places), 3))
    for k, place in enumerate(places):
        put(chi2[k], _fit(nodes[place], place, first[k], stop[k], gyro, fixes))
    return chi2


@kernel
def _fit(
    node: Record, here: int, first: int, stop: int, gyro: GyroPath, fixes: Attitudes
) -> Vector:
    """Returns χ² about each of the body's axes."""
    q_start_from_here = quaternion_at(gyro.q_start_from_body[here], 0)
    anchor = quaternion.multiply(quaternion_at(node["q"], 0), quaternion.inverse(q_start_from_here))
    # For each fix, in its own axes: residual = Jacobian @ (offset in the start's axes, drift).
    jacobians, residuals = np.empty((stop - first, 6, 3)), np.empty((stop - first, 3))
    information, gradient = np.zeros((6, 6)), np.zeros(6)
    for k in range(stop - first):
        there, weight = fixes.nodes[first + k], fixes.information[first + k]
        q_start_from_there = quaternion_at(gyro.q_start_from_body[there], 0)
        expected = quaternion.multiply(anchor, q_start_from_there)
        back = quaternion.inverse(q_start_from_there)
        put(residuals[k], quaternion.rotvec_between(expected, quaternion_at(fixes.q[first + k], 0)))
        for j in range(3):
            drift = plus(row(gyro.per_bias_s[there].T, j), row(gyro.per_bias_s[here].T, j), -1.0)
            put(jacobians[k, j], quaternion.rotate(back, AXES[j]))
            put(jacobians[k, 3 + j], quaternion.rotate(back, drift))
        for i in range(6):
            weighed = times(weight, row(jacobians[k], i))
            gradient[i] += dot(weighed, row(residuals, k))
            for j in range(6):
                information[i, j] += dot(weighed, row(jacobians[k], j))
    covariance = inverted(information)
    answer = np.dot(covariance, gradient)

    chi2, stated = np.zeros(3), np.zeros((3, 3))
    for k in range(stop - first):
        residual, own = row(residuals, k), fixes.covariance[first + k]
        for i in range(6):
            residual = plus(residual, row(jacobians[k], i), -answer[i])
        for i in range(3):
            chi2[i] += residual[i] ** 2 / own[i, i]
        share = fixes.repeating_share[first + k] / (stop - first)
        add_rotated(stated, IDENTITY, own, IDENTITY, share)
    walk_rad2 = _walk(gyro, fixes.nodes[first:stop], here)

    q_icrs_from_start = quaternion.perturbed(anchor, (answer[0], answer[1], answer[2]))
    q = quaternion.multiply(q_icrs_from_start, q_start_from_here)
    put(node["q"], q)
    for i in range(3):
        node["core"][BIAS + i] += answer[3 + i]
        node["bias_variance"][i] = covariance[3 + i, 3 + i]
        put(node["covariance"][i], ZERO)
        stated[i, i] += walk_rad2
    add_rotated(node["covariance"], anchor, covariance, anchor, 1.0)
    add_rotated(node["covariance"], q, stated, q, 1.0)
    return vector_at(chi2, 0)


@kernel
def _walk(gyro: GyroPath, fixes: Ints, here: int) -> float:
    """What the gyro's noise leaves in a straight line through the fixes."""
    mean_s, spread_s2 = 0.0, 0.0
    for fix in fixes:
        mean_s += gyro.t_s[fix] / len(fixes)
    for fix in fixes:
        spread_s2 += (gyro.t_s[fix] - mean_s) ** 2
    weights, walk_rad2 = np.empty(len(fixes)), np.empty(len(fixes))
    for k, fix in enumerate(fixes):
        lever = (gyro.t_s[here] - mean_s) * (gyro.t_s[fix] - mean_s) / spread_s2
        weights[k], walk_rad2[k] = 1 / len(fixes) + lever, gyro.walk_rad2[fix]
    return walk_about(walk_rad2, weights, gyro.walk_rad2[here])
