"""Where a source falls on an array: the calibration equation of Bayard and Kang (2003), and its
derivatives.

    (I + M) y = z(C T R G A₀ ℓ)

ℓ is the source, A₀ the attitude as the manoeuvre began, and G the gyro's turn since. R takes the
body to the telescope, T that to the instrument, and C is its scan mirror. z is the tangent along Z
and then along Y, and y is the centroid in radians along the same. The paper has the noisy y on both
sides. Here the equation is solved for y, which makes the noise additive and a slit a missing row.

After the 37 states come any nuisances, which are estimated only to carry their uncertainty.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array, Floats
from rtattitude.ground.calibrate.focal_plane.states import (
    ALIGNMENT,
    ALPHA,
    BETA,
    DRIFT,
    DRIFT2,
    FRAME,
    GYRO,
    PLATE,
)


class Manoeuvre(NamedTuple):
    """Each field has a row for each centroid."""

    t_s: Floats  # since the survey's first
    places_rad: Floats  # y, with NaN along a slit
    sigmas_rad: Floats
    is_science: Array
    mirror_rad: Floats
    sensor_from_telescope: Floats  # as configured
    body_from_icrs: Floats  # G A₀, by the gyro's nominal rate
    sources: Floats  # apparent directions
    turns: Floats  # of the body, about its axes, for each state from the gyro's on
    attitude_rad2: Floats  # the covariance of all their attitudes' errors, three rows each


class Prediction(NamedTuple):
    places_rad: Floats
    per_state: Floats
    per_turn: Floats  # of the body


def predict(manoeuvre: Manoeuvre, x: Floats, mirror_axis: Floats) -> Prediction:
    science, t_s = manoeuvre.is_science[:, None], manoeuvre.t_s[:, None]
    mirror_rad = manoeuvre.mirror_rad[:, None] * science
    axis = Rotation.from_rotvec([-x[ALPHA], 0.0, 0.0]).apply(mirror_axis)
    c, per_c = _turning((1 + x[BETA]) * mirror_rad * axis)
    t, per_t = _turning(x[FRAME] * science)
    drift, per_drift = _turning(x[DRIFT] * t_s + x[DRIFT2] * t_s**2 / 2)
    r, per_r = _turning(x[None, ALIGNMENT])
    g, per_g = _turning(manoeuvre.turns @ x[GYRO.start :])
    from_telescope = c @ t @ manoeuvre.sensor_from_telescope
    from_body = from_telescope @ drift @ r
    rays = np.einsum("nij,nj->ni", from_body @ g @ manoeuvre.body_from_icrs, manoeuvre.sources)

    tangents = rays[:, :0:-1] / rays[:, :1]
    places = _solve_plate(tangents, x[PLATE], mirror_rad[:, 0], science)
    per_tangent = np.linalg.inv(_stretch(places, x[PLATE], mirror_rad[:, 0], science))
    w, v = tangents.T
    per_eta = per_tangent @ np.array([[-v, 1 + w * w, -w * v], [w, w * v, -1 - v * v]]).transpose(
        2, 0, 1
    )

    per_state = np.empty((len(rays), 2, len(x)))
    per_state[..., PLATE] = (
        -per_tangent @ plate_terms(places, mirror_rad[:, 0]) * science[..., None]
    )
    per_state[..., ALPHA] = (
        per_eta @ per_c @ np.cross(axis, [1.0, 0.0, 0.0]) * (1 + x[BETA]) * mirror_rad
    )
    per_state[..., BETA] = per_eta @ per_c @ axis * mirror_rad
    per_state[..., FRAME] = per_eta @ c @ per_t * science[..., None]
    per_state[..., ALIGNMENT] = per_eta @ from_telescope @ drift @ per_r
    per_state[..., DRIFT] = per_eta @ from_telescope @ per_drift * t_s[..., None]
    per_state[..., DRIFT2] = per_state[..., DRIFT] * t_s[..., None] / 2
    per_state[..., GYRO.start :] = per_eta @ from_body @ per_g @ manoeuvre.turns
    return Prediction(places, per_state, per_eta @ from_body @ g)


def plate_terms(places_rad: Floats, mirror_rad: Floats) -> Floats:
    """M y, for a unit of each of the plate's states: equations 3.2 to 3.4."""
    (w, v), none = places_rad.T, np.zeros(len(places_rad))
    linear = np.array([[w, none, v, none], [none, v, none, w]])
    constant = [[w, none, v], [none, v, w]]
    quadratic = [[w * w, v * v, w * v, none, none, none], [none, none, none, w * w, v * v, w * v]]
    parts = constant, linear * mirror_rad, linear * mirror_rad**2, quadratic
    return np.concatenate(parts, axis=1).transpose(2, 0, 1)


def frame_at(place_rad: Floats, x: Floats, instrument_from_telescope: Floats) -> Rotation:
    """Telescope from a frame that is centred on this place, and lies along the grid there."""
    place, at_rest, is_science = place_rad[None], np.zeros(1), np.ones((1, 1), bool)
    w, v = (place + plate_terms(place, at_rest) @ x[PLATE])[0]
    stretch = _stretch(place, x[PLATE], at_rest, is_science)[0]
    twist = np.arctan2(stretch[0, 1] - stretch[1, 0], stretch[0, 0] + stretch[1, 1])
    own = Rotation.align_vectors([[1.0, v, w]], [[1.0, 0.0, 0.0]])[0] * Rotation.from_rotvec(
        [twist, 0, 0]
    )
    return (
        Rotation.from_matrix(instrument_from_telescope).inv() * Rotation.from_rotvec(x[FRAME]) * own
    )


def body_from_telescope(x: Floats, t_s: float) -> Rotation:
    return Rotation.from_rotvec(x[ALIGNMENT]) * Rotation.from_rotvec(
        x[DRIFT] * t_s + x[DRIFT2] * t_s**2 / 2
    )


def _turning(rotvecs_rad: Floats) -> tuple[Floats, Floats]:
    """The matrices into axes that are so turned, and the further turn for a change in each."""
    angles = np.maximum(np.linalg.norm(rotvecs_rad, axis=1), 1e-6)[:, None, None]
    cross = np.cross(np.eye(3), rotvecs_rad[:, None, :])
    first, second = 2 * (np.sin(angles / 2) / angles) ** 2, (angles - np.sin(angles)) / angles**3
    return Rotation.from_rotvec(-rotvecs_rad).as_matrix(), np.eye(
        3
    ) - first * cross + second * cross @ cross


def _stretch(places_rad: Floats, plate: Floats, mirror_rad: Floats, science: Array) -> Floats:
    """The derivative of (I + M) y. That is quadratic, so a central difference is exact."""
    columns = (
        (plate_terms(places_rad + step, mirror_rad) - plate_terms(places_rad - step, mirror_rad))
        @ plate
        for step in 1e-3 * np.eye(2)
    )
    return np.eye(2) + np.stack(list(columns), axis=2) / 2e-3 * science[..., None]


def _solve_plate(tangents: Floats, plate: Floats, mirror_rad: Floats, science: Array) -> Floats:
    places = tangents.copy()
    for _ in range(6):
        residuals = tangents - places - plate_terms(places, mirror_rad) @ plate * science
        places += np.linalg.solve(
            _stretch(places, plate, mirror_rad, science), residuals[..., None]
        )[..., 0]
    return places
