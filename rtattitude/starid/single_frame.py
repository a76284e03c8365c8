"""The attitude that one matched frame gives by itself, with its full uncertainty."""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.camera import DEFAULT_MOUNT, FOCAL, K1, POSE_SIZE
from rtattitude.geometry.quaternion import IDENTITY, Quaternion
from rtattitude.geometry.vector import ARCSEC, ZERO, Vector, chord, plus, row, vector_at
from rtattitude.sky.astrometry import Sky, pointing
from rtattitude.starid.evidence import pixel_covariance
from rtattitude.starid.pose import (
    PAIR_VARIANCE,
    PAIR_X,
    PAIR_Y,
    Pose,
    PoseEstimate,
    in_camera,
    measured_ray,
    residual_px,
)
from rtattitude.starid.wahba import WahbaFit


class FrameAttitude(NamedTuple):
    """At the default mount."""

    q_icrs_from_body: Quaternion
    ra_dec_roll_deg: Vector
    sigma_arcsec: Vector
    rms_arcsec: float  # of the stars' residuals


NO_ATTITUDE = FrameAttitude(IDENTITY, ZERO, ZERO, 0.0)

_MOST_WITH_LONE_STARS = 15
_LEAST_FOR_MISFIT, _MISFIT_SIGMAS = 8, 2.5
# A quadratic error over the image, with its mean taken out, is about its own rms at the centre.
_MISFIT_SHARE = 1.0


@inner_kernel
def summarise(
    pairs: Floats, estimate: PoseEstimate, attitude: WahbaFit, sky: Sky, misfit_px: float
) -> FrameAttitude:
    lens, joint = estimate.pose.lens, estimate.covariance
    q = attitude.q_icrs_from_camera
    squares = 0.0
    for pair in range(len(pairs)):
        ray = measured_ray(pairs, pair, lens)
        squares += chord(quaternion.rotate(q, ray), row(pairs, pair)) ** 2

    # Residuals larger than the stated sigmas are believed. Smaller ones may be luck, so against
    # those the sigmas count for ten degrees of freedom.
    freedom = max(2 * len(pairs) - 5, 1)
    scale = max(attitude.taste / freedom, (attitude.taste + 10) / (freedom + 10))
    lone_rad2 = _variance_from_lone_stars(pairs, estimate)

    def sigma_arcsec(axis: int) -> float:
        variance = attitude.covariance[axis, axis] + _variance_from_lens(joint, axis)
        misfit_rad = _MISFIT_SHARE * misfit_px / (lens.width_px / 2 if axis == 2 else lens.focal_px)
        return math.sqrt(scale * variance + lone_rad2[axis] + misfit_rad**2) / ARCSEC

    q_icrs_from_body = quaternion.multiply(q, quaternion.inverse(DEFAULT_MOUNT))
    where = pointing(sky, q_icrs_from_body)
    angles_deg = (where.ra_deg, where.dec_deg, where.roll_deg)
    sigmas = sigma_arcsec(2), sigma_arcsec(0), sigma_arcsec(1)
    rms_arcsec = math.sqrt(squares / len(pairs)) / ARCSEC
    return FrameAttitude(q_icrs_from_body, angles_deg, sigmas, rms_arcsec)


@kernel
def misfit_px(pairs: Floats, pose: Pose) -> float:
    """The rms of what neighbouring stars' residuals share, or zero if chance could give it.

    That is the mark of a lens model that doesn't fit. Unlike noise, it doesn't average away.
    """
    if len(pairs) < _LEAST_FOR_MISFIT:
        return 0.0
    room, total, weights = np.empty((6, len(pairs))), 0.0, 1e-300
    residual_x, residual_y, neighbours = room[3], room[4], room[5]
    _find_nearest(pairs, room, neighbours)
    for pair in range(len(pairs)):
        residual_x[pair], residual_y[pair] = residual_px(pairs, pair, pose)
    for i in range(len(pairs)):
        nearest = int(neighbours[i])
        weight = 1 / (pairs[i, PAIR_VARIANCE] * pairs[nearest, PAIR_VARIANCE])
        shared = residual_x[i] * residual_x[nearest] + residual_y[i] * residual_y[nearest]
        total, weights = total + weight * shared / 2, weights + weight
    return math.sqrt(total / weights) if total > _MISFIT_SIGMAS * math.sqrt(0.8 * weights) else 0.0


@inner_kernel
def _find_nearest(pairs: Floats, room: Floats, nearest: Floats) -> None:
    """Each star's nearest other. With no branch, it runs on many stars at once."""
    x, y, least2 = room[0], room[1], room[2]
    for i in range(len(pairs)):
        x[i], y[i], least2[i], nearest[i] = pairs[i, PAIR_X], pairs[i, PAIR_Y], math.inf, i
    for j in range(len(pairs)):
        other_x, other_y, own = x[j], y[j], (least2[j], nearest[j])
        for i in range(len(pairs)):
            gap2 = (x[i] - other_x) ** 2 + (y[i] - other_y) ** 2
            nearest[i] += (gap2 < least2[i]) * (j - nearest[i])
            least2[i] = min(least2[i], gap2)
        least2[j], nearest[j] = own


@inner_kernel
def _variance_from_lens(joint: Floats, axis: int) -> float:
    """The q-method takes the lens as known, but stars off to one side trade it for attitude."""
    ff, kk, fk = joint[FOCAL, FOCAL], joint[K1, K1], joint[FOCAL, K1]
    with_f, with_k = joint[axis, FOCAL], joint[axis, K1]
    return (kk * with_f**2 - 2 * fk * with_f * with_k + ff * with_k**2) / (ff * kk - fk**2)


@inner_kernel
def _variance_from_lone_stars(pairs: Floats, estimate: PoseEstimate) -> Vector:
    """Variances that keep within three sigma the answer that there would be without any one star.

    A star far from the others is checked by none of them. If it is a false one that chanced to lie
    in the gate, it bends the fit and leaves no residual to show for it.
    """
    lone_rad2, pose, covariance = ZERO, estimate.pose, estimate.covariance
    for pair in range(len(pairs) if len(pairs) <= _MOST_WITH_LONE_STARS else 0):
        of_x, of_y = camera.pixel_gradients(pose.lens, in_camera(pose, row(pairs, pair)))
        taken, variance = pixel_covariance(of_x, of_y, covariance), pairs[pair, PAIR_VARIANCE]
        if taken.xx + taken.yy < 0.7 * variance:
            continue
        # The residual, over the covariance that the fit leaves it.
        xx = variance - taken.xx
        yy = variance - taken.yy
        residual_x, residual_y = residual_px(pairs, pair, pose)
        determinant = max(xx * yy - taken.xy**2, 1e-9 * variance**2)
        gradient_x = (yy * residual_x + taken.xy * residual_y) / determinant
        gradient_y = (xx * residual_y + taken.xy * residual_x) / determinant
        shift = ZERO
        for k in range(POSE_SIZE):
            gradient = of_x[k] * gradient_x + of_y[k] * gradient_y
            shift = plus(shift, vector_at(covariance[k], 0), gradient)
        lone_rad2 = plus(lone_rad2, (shift[0] ** 2, shift[1] ** 2, shift[2] ** 2), 1 / 9)
    return lone_rad2
