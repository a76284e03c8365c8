"""The attitude that one matched frame gives by itself, with its full uncertainty."""

import math

from rtattitude.arrays import Floats
from rtattitude.compiled import inner_kernel
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.camera import DEFAULT_MOUNT, FOCAL, K1
from rtattitude.geometry.quaternion import IDENTITY, Quaternion
from rtattitude.geometry.vector import ARCSEC, ZERO, Vector, chord, row
from rtattitude.identify.pose import PAIR_X, PAIR_Y, Belief
from rtattitude.identify.wahba import Attitude
from rtattitude.sky.astrometry import Sky, pointing

# At the default mount: q; RA, Dec and roll in degrees; three sigmas and the stars' rms in arcsec.
# It is a plain tuple because numba hands those to Python far faster than named ones.
Summary = tuple[Quaternion, Vector, Vector, float]
NO_SUMMARY: Summary = (IDENTITY, ZERO, ZERO, 0.0)


@inner_kernel
def summarise(pairs: Floats, belief: Belief, attitude: Attitude, sky: Sky) -> Summary:
    lens, joint = belief.pose.lens, belief.covariance
    q = attitude.q_icrs_from_camera
    squares = 0.0
    for pair in range(len(pairs)):
        ray = camera.back_project(lens, pairs[pair, PAIR_X], pairs[pair, PAIR_Y])
        squares += chord(quaternion.rotate(q, ray), row(pairs, pair)) ** 2

    # The stated sigmas count for ten degrees of freedom against what the residuals show.
    scale = (attitude.taste + 10) / (2 * len(pairs) - 5 + 10)
    known_lens = attitude.covariance
    about_x, about_y, about_z = (
        math.sqrt(scale * (known_lens[0, 0] + _variance_from_lens(joint, 0))) / ARCSEC,
        math.sqrt(scale * (known_lens[1, 1] + _variance_from_lens(joint, 1))) / ARCSEC,
        math.sqrt(scale * (known_lens[2, 2] + _variance_from_lens(joint, 2))) / ARCSEC,
    )
    q_icrs_from_body = quaternion.multiply(q, quaternion.inverse(DEFAULT_MOUNT))
    where = pointing(sky, q_icrs_from_body)
    angles_deg, rms_arcsec = (
        (where.ra_deg, where.dec_deg, where.roll_deg),
        math.sqrt(squares / len(pairs)) / ARCSEC,
    )
    return q_icrs_from_body, angles_deg, (about_z, about_x, about_y), rms_arcsec


@inner_kernel
def _variance_from_lens(joint: Floats, axis: int) -> float:
    """The q-method takes the lens as known, but stars off to one side trade it for attitude."""
    ff, kk, fk = joint[FOCAL, FOCAL], joint[K1, K1], joint[FOCAL, K1]
    with_f, with_k = joint[axis, FOCAL], joint[axis, K1]
    return (kk * with_f**2 - 2 * fk * with_f * with_k + ff * with_k**2) / (ff * kk - fk**2)
