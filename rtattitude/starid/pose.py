"""A camera's attitude and lens, and their least-squares fit to identified stars."""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.camera import FOCAL, K1, POSE_SIZE, Lens
from rtattitude.geometry.matrix import inverted, put
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.geometry.vector import Vector, row

# The columns of a pair table. The first three are the star's apparent direction in ICRS axes.
PAIR_X, PAIR_Y, PAIR_VARIANCE, PAIR_DETECTION, PAIR_STAR = range(3, 8)
PAIR_COLUMNS = 8

# Most lenses are within 1 % of a pinhole at the edge, and few are beyond 3 %.
K1_SIGMA = 0.012


class Pose(NamedTuple):
    q_icrs_from_camera: Quaternion
    lens: Lens


class PoseEstimate(NamedTuple):
    """A pose, and the covariance of its five errors: turns about x, y, z; log focal length; k1."""

    pose: Pose
    covariance: Floats


@kernel
def in_camera(pose: Pose, direction_icrs: Vector) -> Vector:
    return quaternion.rotate(quaternion.inverse(pose.q_icrs_from_camera), direction_icrs)


@inner_kernel
def corrected(pose: Pose, step: Floats) -> Pose:
    return Pose(
        quaternion.perturbed(pose.q_icrs_from_camera, (step[0], step[1], step[2])),
        camera.adjusted(pose.lens, step[FOCAL], step[K1]),
    )


@kernel
def step_between(start: Pose, end: Pose) -> Floats:
    """The step for which `corrected(start, step)` is `end`."""
    step = np.empty(POSE_SIZE)
    put(step, quaternion.rotvec_between(start.q_icrs_from_camera, end.q_icrs_from_camera))
    step[FOCAL] = math.log(end.lens.focal_px / start.lens.focal_px)
    step[K1] = end.lens.k1 - start.lens.k1
    return step


@kernel
def measured_ray(pairs: Floats, pair: int, lens: Lens) -> Vector:
    return camera.back_project(lens, pairs[pair, PAIR_X], pairs[pair, PAIR_Y])


@inner_kernel
def residual_px(pairs: Floats, pair: int, pose: Pose) -> tuple[float, float]:
    """Measured less predicted."""
    x, y = camera.project(pose.lens, in_camera(pose, row(pairs, pair)))
    return pairs[pair, PAIR_X] - x, pairs[pair, PAIR_Y] - y


@kernel
def normal_equations(pairs: Floats, pose: Pose) -> tuple[Floats, Floats]:
    """Σ Hᵀ R⁻¹ H and Σ Hᵀ R⁻¹ r over the stars' pixel residuals r at `pose`."""
    information, gradient = np.zeros((POSE_SIZE, POSE_SIZE)), np.zeros(POSE_SIZE)
    _accumulate(pairs, pose, information, gradient)
    return information, gradient


@inner_kernel
def _accumulate(pairs: Floats, pose: Pose, information: Floats, gradient: Floats) -> None:
    for pair in range(len(pairs)):
        ray = in_camera(pose, row(pairs, pair))
        x, y = camera.project(pose.lens, ray)
        of_x, of_y = camera.pixel_gradients(pose.lens, ray)
        residual_x, residual_y = pairs[pair, PAIR_X] - x, pairs[pair, PAIR_Y] - y
        weight = 1.0 / pairs[pair, PAIR_VARIANCE]
        for i in range(POSE_SIZE):
            gradient[i] += weight * (of_x[i] * residual_x + of_y[i] * residual_y)
            for j in range(POSE_SIZE):
                information[i, j] += weight * (of_x[i] * of_x[j] + of_y[i] * of_y[j])


@kernel
def fit(pairs: Floats, prior: PoseEstimate, start: Pose) -> PoseEstimate:
    """The most probable pose, by Gauss–Newton steps from `start`."""
    prior_information = inverted(prior.covariance)
    pose, covariance, step = start, prior.covariance, np.empty(POSE_SIZE)
    for _ in range(8):
        information, gradient = normal_equations(pairs, pose)
        to_prior = step_between(pose, prior.pose)
        for i in range(POSE_SIZE):
            for j in range(POSE_SIZE):
                information[i, j] += prior_information[i, j]
                gradient[i] += prior_information[i, j] * to_prior[j]
        covariance = inverted(information)
        for i in range(POSE_SIZE):
            step[i] = 0.0
            for j in range(POSE_SIZE):
                step[i] += covariance[i, j] * gradient[j]
        pose = corrected(pose, step)
        # The error that a step leaves is of the order of its square, except that k1 is linear.
        size = max(abs(step[0]), abs(step[1]), abs(step[2]), abs(step[FOCAL]))
        if size * (size + abs(step[K1])) * pose.lens.width_px < 2e-3:
            break
    return PoseEstimate(pose, covariance)


@kernel
def pose_prior(
    pose: Pose, attitude_sigma_rad: float, focal_sigma: float, k1_sigma: float
) -> PoseEstimate:
    covariance = np.zeros((POSE_SIZE, POSE_SIZE))
    for axis in range(3):
        covariance[axis, axis] = attitude_sigma_rad**2
    covariance[FOCAL, FOCAL], covariance[K1, K1] = focal_sigma**2, k1_sigma**2
    return PoseEstimate(pose, covariance)


@kernel
def widened(estimate: PoseEstimate, sigma_px: float) -> PoseEstimate:
    """For the next frame: turned by about this much at the image's edge, and the lens less sure."""
    lens, covariance = estimate.pose.lens, estimate.covariance
    wide = pose_prior(estimate.pose, sigma_px / lens.focal_px, 0.0, 0.0)
    wide.covariance[2, 2] = (2 * sigma_px / lens.width_px) ** 2
    for i in range(FOCAL, POSE_SIZE):
        for j in range(FOCAL, POSE_SIZE):
            wide.covariance[i, j] = 2 * covariance[i, j]
    return wide
