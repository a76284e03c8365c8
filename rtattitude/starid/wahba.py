"""One frame's attitude by Davenport's q-method, and Shuster's TASTE test of its stars.

As in section 2.1.2 of Stephenson (2016), on Herschel's star tracker, but with a weight per star.
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.camera import Lens
from rtattitude.geometry.matrix import inverted
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.geometry.vector import Vector, chord, row
from rtattitude.starid.pose import PAIR_VARIANCE, measured_ray

# A star is bad if it alone adds this to TASTE: χ² with two degrees of freedom, p = 0.0003.
BAD_STAR = 16.0
_MOST_REMOVED = 5  # or a fifth of the stars, if that is more
_NO_ROTATION = 1e-15  # rad


class WahbaFit(NamedTuple):
    q_icrs_from_camera: Quaternion
    covariance: Floats  # rad², about the camera's axes
    taste: float  # χ² with 2n - 3 degrees of freedom
    worst: int  # the star whose removal would lower TASTE most,
    worst_share: float  # and by how much


@kernel
def q_method(pairs: Floats, lens: Lens) -> WahbaFit:
    """The best attitude for two or more stars."""
    seen, weights = np.empty((len(pairs), 3)), np.empty(len(pairs))
    profile, information = np.zeros((3, 3)), np.zeros((3, 3))
    for star in range(len(pairs)):
        ray = measured_ray(pairs, star, lens)
        # Off the axis a pixel spans a smaller angle: by cos² radially, and by cos across.
        weights[star] = lens.focal_px**2 / (pairs[star, PAIR_VARIANCE] * ray[2] ** 3)
        for i in range(3):
            seen[star, i] = ray[i]
            information[i, i] += weights[star]
            for j in range(3):
                profile[i, j] += weights[star] * pairs[star, i] * ray[j]
                information[i, j] -= weights[star] * ray[i] * ray[j]
    q, covariance = _best_rotation(profile), inverted(information)

    # From the residuals, not as 1 - λ, which cancels to a few digits for arcsecond errors.
    taste, worst, worst_share = 0.0, 0, 0.0
    for star in range(len(pairs)):
        ray = row(seen, star)
        misfit = weights[star] * chord(quaternion.rotate(q, ray), row(pairs, star)) ** 2
        share = misfit / max(1.0 - leverage(covariance, ray, weights[star]), 0.05)
        taste += misfit
        if share > worst_share:
            worst, worst_share = star, share
    return WahbaFit(q, covariance, taste, worst, worst_share)


@inner_kernel
def leverage(covariance: Floats, ray: Vector, weight: float) -> float:
    """The share of a star's own error, per axis, that the fit takes up."""
    across = 0.0
    for i in range(3):
        across += covariance[i, i]
        for j in range(3):
            across -= ray[i] * covariance[i, j] * ray[j]
    return weight * across / 2


@kernel
def without_bad_stars(pairs: Floats, lens: Lens) -> tuple[Floats, WahbaFit]:
    """Drop the worst star for as long as it spoils a fit that the others agree on."""
    pairs, attitude = pairs.copy(), q_method(pairs, lens)
    for _ in range(max(_MOST_REMOVED, len(pairs) // 5)):
        others = (attitude.taste - attitude.worst_share) / (2 * len(pairs) - 5)
        if len(pairs) < 3 or attitude.worst_share < BAD_STAR * max(others, 1.0):
            break
        for star in range(attitude.worst, len(pairs) - 1):
            for column in range(pairs.shape[1]):
                pairs[star, column] = pairs[star + 1, column]
        pairs = pairs[:-1]
        attitude = q_method(pairs, lens)
    return pairs, attitude


@kernel
def _best_rotation(profile: Floats) -> Quaternion:
    """The leading eigenvector of Davenport's matrix. Unlike QUEST, it has no trouble at 180°."""
    trace = profile[0, 0] + profile[1, 1] + profile[2, 2]
    davenport = np.empty((4, 4))
    davenport[3, 3] = trace
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        davenport[i, 3] = davenport[3, i] = profile[k, j] - profile[j, k]
        davenport[i, i] = 2 * profile[i, i] - trace
        davenport[j, k] = davenport[k, j] = profile[j, k] + profile[k, j]
    return _leading_eigenvector(davenport)


@kernel
def _leading_eigenvector(matrix: Floats) -> Quaternion:
    """By Jacobi's rotations, which keep full precision when two eigenvalues are close."""
    vectors = np.zeros((4, 4))
    for i in range(4):
        vectors[i, i] = 1.0
    for _ in range(10):
        largest_sine = 0.0
        for p in range(3):
            for q in range(p + 1, 4):
                if abs(matrix[p, q]) <= _NO_ROTATION * abs(matrix[q, q] - matrix[p, p]):
                    continue
                cotangent = (matrix[q, q] - matrix[p, p]) / (2 * matrix[p, q])
                tangent = math.copysign(1.0, cotangent) / (
                    abs(cotangent) + math.sqrt(cotangent**2 + 1)
                )
                cosine = 1.0 / math.sqrt(1.0 + tangent**2)
                sine = tangent * cosine
                largest_sine = max(largest_sine, abs(sine))
                for k in range(4):
                    a, b = matrix[k, p], matrix[k, q]
                    matrix[k, p], matrix[k, q] = cosine * a - sine * b, sine * a + cosine * b
                    a, b = vectors[k, p], vectors[k, q]
                    vectors[k, p], vectors[k, q] = cosine * a - sine * b, sine * a + cosine * b
                for k in range(4):
                    a, b = matrix[p, k], matrix[q, k]
                    matrix[p, k], matrix[q, k] = cosine * a - sine * b, sine * a + cosine * b
        if largest_sine < 1e-9:
            break
    top = 0
    for i in range(1, 4):
        top = i if matrix[i, i] > matrix[top, top] else top
    return quaternion.normalised(
        (vectors[0, top], vectors[1, top], vectors[2, top], vectors[3, top])
    )
