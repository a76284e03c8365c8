"""From a star's catalogue direction to where it appears, and back. All vectors are in ICRS axes.

The steps and formulas are those of the IAU's SOFA routines (Ldsun, Ab, Atioq), compiled here so
that they can run per star and per gyro packet.
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.compiled import kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import IDENTITY, Quaternion, quaternion_at
from rtattitude.geometry.vector import ZERO, Vector, dot, norm, plus, scaled, unit, vector_at

EARTH_RATE_RAD_S = 7.292115146706979e-5
_SUN_SCHWARZSCHILD_AU = 1.97412574336e-8
# The refraction series diverges at the horizon. Like SOFA, hold it at its value 2.9° above.
_LEAST_SINE_ELEVATION = 0.05


class Sky(NamedTuple):
    """All that moves a star's image, for one observer at one instant."""

    years: float  # since the catalogue's epoch
    position_au: Vector  # from the Sun
    velocity_c: Vector  # barycentric
    pole: Vector  # the Earth's axis
    q_icrs_from_enu: Quaternion  # the local east, north and up
    refraction_a: float  # the bend is a tan z + b tan³ z
    refraction_b: float


# Stars stay where the catalogue has them.
CATALOGUE_SKY = Sky(0.0, ZERO, ZERO, (0.0, 0.0, 1.0), IDENTITY, 0.0, 0.0)


class Pointing(NamedTuple):
    ra_deg: float
    dec_deg: float
    roll_deg: float
    az_deg: float
    el_deg: float


def flattened(sky: Sky) -> Floats:
    """For a row of a table, or a list in a packet."""
    return np.hstack(sky)


@kernel
def unflattened(flat: Floats) -> Sky:
    position, velocity, pole = vector_at(flat, 1), vector_at(flat, 4), vector_at(flat, 7)
    return Sky(flat[0], position, velocity, pole, quaternion_at(flat, 10), flat[14], flat[15])


@kernel
def later(sky: Sky, elapsed_s: float) -> Sky:
    """The sky once the Earth has turned. Within a minute nothing else changes by 2 mas."""
    spin = quaternion.from_rotation_vector(scaled(sky.pole, EARTH_RATE_RAD_S * elapsed_s))
    horizon = quaternion.multiply(spin, sky.q_icrs_from_enu)
    return Sky(
        sky.years,
        sky.position_au,
        sky.velocity_c,
        sky.pole,
        horizon,
        sky.refraction_a,
        sky.refraction_b,
    )


@kernel
def place_of_date(sky: Sky, direction: Vector, motion_rad_yr: Vector, parallax: float) -> Vector:
    return unit(plus(plus(direction, motion_rad_yr, sky.years), sky.position_au, -parallax))


@kernel
def apparent(sky: Sky, direction: Vector) -> Vector:
    """Where light from `direction` seems to come from."""
    if sky.velocity_c == ZERO:
        return direction
    return _refracted(sky, _aberrated(sky, _deflected(sky, direction)))


@kernel
def catalogue_direction(sky: Sky, seen: Vector) -> Vector:
    """`apparent` undone. Each pass shrinks the error at least tenfold, and mostly far more."""
    direction = seen
    for _ in range(6):
        residual = plus(seen, apparent(sky, direction), -1.0)
        direction = unit(plus(direction, residual, 1.0))
        if norm(residual) < 1e-9:
            break
    return direction


@kernel
def apparent_sun(sky: Sky) -> Vector:
    """Its centre. The parallax of the observer's place is under 9″, and is left out."""
    return _refracted(sky, _aberrated(sky, scaled(unit(sky.position_au), -1.0)))


@kernel
def sun_angle_deg(sky: Sky, q_icrs_from_body: Quaternion) -> float:
    """From +X."""
    ahead, across, up = quaternion.rotate(quaternion.inverse(q_icrs_from_body), apparent_sun(sky))
    return math.degrees(math.atan2(math.hypot(across, up), ahead))


@kernel
def pointing(sky: Sky, q_icrs_from_body: Quaternion) -> Pointing:
    """What is seen along +X, as a catalogue position, and where +X points over the horizon."""
    ahead = quaternion.rotate(q_icrs_from_body, (1.0, 0.0, 0.0))
    to_catalogue = quaternion.shortest_arc(ahead, catalogue_direction(sky, ahead))
    ra, dec, roll = quaternion.ra_dec_roll_deg(quaternion.multiply(to_catalogue, q_icrs_from_body))
    east, north, up = quaternion.rotate(quaternion.inverse(sky.q_icrs_from_enu), ahead)
    azimuth = quaternion.compass_deg(math.atan2(east, north))
    return Pointing(ra, dec, roll, azimuth, math.degrees(math.atan2(up, math.hypot(east, north))))


@kernel
def _deflected(sky: Sky, direction: Vector) -> Vector:
    distance_au = norm(sky.position_au)
    from_sun = scaled(sky.position_au, 1.0 / distance_au)
    cosine = dot(direction, from_sun)
    bend = _SUN_SCHWARZSCHILD_AU / distance_au / max(1.0 + cosine, 1e-6)
    return plus(direction, plus(from_sun, direction, -cosine), bend)


@kernel
def _aberrated(sky: Sky, direction: Vector) -> Vector:
    inverse_lorentz = math.sqrt(1.0 - dot(sky.velocity_c, sky.velocity_c))
    boost = 1.0 + dot(direction, sky.velocity_c) / (1.0 + inverse_lorentz)
    return unit(plus(scaled(direction, inverse_lorentz), sky.velocity_c, boost))


@kernel
def _refracted(sky: Sky, direction: Vector) -> Vector:
    if sky.refraction_a == 0.0:
        return direction
    up = quaternion.rotate(sky.q_icrs_from_enu, (0.0, 0.0, 1.0))
    sine = dot(direction, up)
    toward_zenith = plus(up, direction, -sine)  # of length cos(elevation)
    sine = max(sine, _LEAST_SINE_ELEVATION)
    # The series is in the observed zenith distance; the divisor is Newton's step to it.
    cubic = sky.refraction_b * dot(toward_zenith, toward_zenith) / sine**2
    bend = (sky.refraction_a + cubic) / (1.0 + (sky.refraction_a + 3 * cubic) / sine**2)
    return unit(plus(direction, toward_zenith, bend / sine))
