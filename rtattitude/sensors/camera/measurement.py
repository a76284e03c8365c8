"""A star camera's measurement model, live and in the smoother (theory.md, "Star camera")."""

import math
from typing import Any, NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Record
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.stars import SIGMA, X, Y
from rtattitude.detection.streaks.smear import Smear, streak_at
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.camera import FOCAL, POSE_SIZE, Lens
from rtattitude.geometry.matrix import cholesky, put, solve_lower
from rtattitude.geometry.quaternion import Quaternion, quaternion_at
from rtattitude.geometry.vector import ARCSEC, Vector, plus, row, scaled, vector_at
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import INTRINSICS, TIME_OFFSET, Block
from rtattitude.mekf.records import ROW_KNOTS
from rtattitude.mekf.shared_noise import Scatter
from rtattitude.sensors.aiding import AidingSensor
from rtattitude.sensors.camera import lens as optical
from rtattitude.sensors.camera.lens import K1, K2, LOG_FOCAL, PARAMETERS, FullLens, optics_of
from rtattitude.sensors.extrinsics import mount_of, sensor_pose
from rtattitude.sky.astrometry import Sky
from rtattitude.starid.association import associate
from rtattitude.starid.chart import Chart
from rtattitude.starid.pose import (
    K1_SIGMA,
    PAIR_COLUMNS,
    PAIR_DETECTION,
    PAIR_STAR,
    PAIR_VARIANCE,
    PAIR_X,
    PAIR_Y,
    Pose,
    PoseEstimate,
    in_camera,
    residual_px,
)
from rtattitude.starid.wahba import leverage, q_method

NAMED_STAR = np.dtype(
    [
        ("direction", "f8", 3),  # apparent, in ICRS axes
        # As the plain lens would have put it, at the middle row's time.
        ("x_px", "f8"),
        ("y_px", "f8"),
        # What the true lens adds to that.
        ("lens_x_px", "f8"),
        ("lens_y_px", "f8"),
        ("detection", "i8"),
        ("star", "i8"),  # in the chart
        ("is_inlier", "i8"),
        ("stated_px2", "f8"),  # the variance that came with the centroid
        ("catalogue_px2", "f8"),
        ("total_px2", "f8"),
        # Against the frame's own fit, and scaled up for the star's share in that.
        ("residual_x_px", "f8"),
        ("residual_y_px", "f8"),
    ]
)


class StarCamera(AidingSensor):
    """Its stars must be named before they can be linearised, so it has a `StarFix` of its own."""

    gives_attitude = is_verified = True
    repeating_errors = PARAMETERS
    scatter = Scatter("seeing_arcsec", ARCSEC, tuning.USUAL_SEEING)

    @classmethod
    def intrinsics_of(cls, settings: Any) -> tuple[Block, ...]:
        focal = camera.focal_sigma(settings.fov_deg, settings.fov_error_deg)
        focal *= "fov" not in settings.freeze
        k1 = (settings.k1_error or K1_SIGMA) * ("k1" not in settings.freeze)
        focal_walk = tuning.FOCAL_WALK_IN_AN_HOUR / 60
        is_uncalibrated = k1 > 0 and settings.lens is None
        k2 = min(
            tuning.K2_PER_TANGENT * math.tan(math.radians(settings.fov_deg) / 2),
            tuning.MOST_K2_PRIOR,
        )
        return (
            Block("log_focal_length", 1, focal, focal_walk, tuning.FOCAL_WHILE_OFF),
            Block("k1", 1, k1, 0.0, tuning.K1_WHILE_OFF),
            Block("k2", 1, k2 * is_uncalibrated),
            Block("lens_centre", 2, tuning.CENTRE_PRIOR * is_uncalibrated),
        )

    def describe(self, settings: Any, mean: Floats, sigmas: Floats) -> dict[str, Any]:
        (log_focal, k1, k2, *centre), half_px = mean.tolist(), settings.width_px / 2
        focal_sigma, k1_sigma, k2_sigma, *centre_sigmas = sigmas.tolist()
        fov_rad = 2 * math.atan(math.tan(math.radians(settings.fov_deg) / 2) / math.exp(log_focal))
        return {
            "fov_deg": math.degrees(fov_rad),
            "fov_sigma_deg": math.degrees(focal_sigma * math.sin(fov_rad)),
            "k1": settings.k1 + k1,
            "k1_sigma": k1_sigma,
            "k2": k2,
            "k2_sigma": k2_sigma,
            "decentre_px": [each * half_px for each in centre],
            "decentre_sigma_px": [each * half_px for each in centre_sigmas],
        }


class CameraModel(NamedTuple):
    """A camera as kernels take it. The last two are its `StarNoise`."""

    q_body_from_camera: Quaternion  # as configured
    lens: Lens  # likewise
    chart: Chart
    colour: float
    line_time_s: float
    white: float
    repeating_px2: float


@kernel
def predicted_pose(q_body_from_camera: Quaternion, lens: Lens, estimate: Record) -> PoseEstimate:
    """With the plain lens, from a `LOCAL` and the camera as configured. It has the shared noise."""
    mount, chain = sensor_pose(q_body_from_camera, estimate)
    jacobian, mean = np.zeros((POSE_SIZE, len(estimate["mean"]))), estimate["mean"]
    for i in range(3):
        for j in range(INTRINSICS):
            jacobian[i, j] = chain[i, j]
    jacobian[FOCAL, LOG_FOCAL] = jacobian[FOCAL + 1, K1] = 1.0
    # Out to the corners, an error in k2 is all but one in those two: Chebyshev's economisation.
    corner2 = 1 + (lens.height_px / lens.width_px) ** 2
    jacobian[FOCAL, K2], jacobian[FOCAL + 1, K2] = -5 / 16 * corner2**2, 5 / 4 * corner2
    covariance, curvature = np.zeros((POSE_SIZE, POSE_SIZE)), estimate["motion"]["curvature_rad"]
    for i in range(POSE_SIZE):
        covariance[i, i] = 1e-16 * (i >= FOCAL)  # a fit must invert it, even with a frozen lens
        for b in range(len(mean)):
            through = 0.0
            for a in range(len(mean)):
                through += jacobian[i, a] * estimate["covariance"][a, b]
            for j in range(POSE_SIZE):
                covariance[i, j] += through * jacobian[j, b]
    for i in range(3):
        covariance[i, i] += estimate["scatter2"] * (i < 2)
        for j in range(3):
            covariance[i, j] += (
                estimate["jitter_s2"] * chain[i, TIME_OFFSET] * chain[j, TIME_OFFSET]
            )
            for axis in range(3):
                covariance[i, j] += chain[i, axis] * chain[j, axis] * curvature[axis] ** 2
    q = quaternion.multiply(quaternion_at(estimate["q"], 0), mount)
    return PoseEstimate(Pose(q, camera.adjusted(lens, mean[LOG_FOCAL], mean[K1])), covariance)


@kernel
def unroll(stars: Floats, model: CameraModel, estimate: Record, unrolled_rad_s: Vector) -> None:
    """For a rolling shutter: move each star to where it was in the middle row's exposure.

    They have been moved already, by the lens as configured, for a steady rate in camera axes.
    That may be zero.
    """
    back = quaternion.inverse(mount_of(model.q_body_from_camera, estimate["mean"]))
    lags, last_px = estimate["motion"]["row_lags_rad"], model.lens.height_px - 1
    lens = optics_of(model.lens, estimate["mean"]).plain
    for star in stars[: len(stars) if model.line_time_s else 0]:
        place = star[Y] / last_px * (ROW_KNOTS - 1)
        knot = min(max(int(place), 0), ROW_KNOTS - 2)
        lag = plus(scaled(row(lags, knot), knot + 1 - place), row(lags, knot + 1), place - knot)
        late_s = (star[Y] - last_px / 2) * model.line_time_s
        due = streak_at(Smear(lens, quaternion.rotate(back, lag), 0.0, 0.0), star[X], star[Y])
        done = streak_at(
            Smear(model.lens, scaled(unrolled_rad_s, late_s), 0.0, 0.0), star[X], star[Y]
        )
        star[X], star[Y] = star[X] + done[0] - due[0], star[Y] + done[1] - due[1]


@kernel
def name_stars(
    stars: Floats,
    searched_px2: float,
    model: CameraModel,
    sky: Sky,
    prior: PoseEstimate,
    least_log_odds: float,
    nearby: Floats,
    measurement: Record,
) -> Array:
    """A `NAMED_STAR` for each of a centroid table's that can be. See `associate`.

    The measurement is moved to the pose at which they were named.
    """
    widened, optics = stars.copy(), optics_of(model.lens, measurement["mean"])
    for k in range(len(stars)):
        widened[k, X], widened[k, Y] = optical.as_plain(optics, stars[k, X], stars[k, Y])
        widened[k, SIGMA] = math.sqrt(model.white * stars[k, SIGMA] ** 2 + model.repeating_px2)
    chart, colour = model.chart, model.colour
    found = associate(widened, searched_px2, chart, sky, colour, prior, least_log_odds, nearby)
    (q, lens), pairs = found.pose, found.pairs
    put(measurement["q"], q)
    measurement["mean"][LOG_FOCAL] = math.log(lens.focal_px / model.lens.focal_px)
    measurement["mean"][K1] = lens.k1 - model.lens.k1

    named = np.empty(len(pairs), NAMED_STAR)
    for k, star in enumerate(named):
        detection, total_px2 = int(pairs[k, PAIR_DETECTION]), pairs[k, PAIR_VARIANCE]
        put(star["direction"], row(pairs, k))
        star["x_px"] = pairs[k, PAIR_X]
        star["y_px"] = pairs[k, PAIR_Y]
        star["lens_x_px"] = stars[detection, X] - widened[detection, X]
        star["lens_y_px"] = stars[detection, Y] - widened[detection, Y]
        star["total_px2"] = total_px2
        star["detection"], star["star"] = detection, pairs[k, PAIR_STAR]
        star["is_inlier"], star["stated_px2"] = found.is_inlier[k], stars[detection, SIGMA] ** 2
        star["catalogue_px2"] = total_px2 - widened[detection, SIGMA] ** 2 - found.scatter_px**2
    _measure_residuals(named, pairs, found.pose)
    return named


@kernel
def linearise_stars(
    named: Array, model: CameraModel, repeating_factor: float, measurement: Record
) -> Floats:
    """Compress the inliers' pixel residuals into eight rows, with no loss. Returns their pairs.

    One star leaves six of the rows zero. The factor is on the errors that repeat.
    """
    white = repeating = weights = 0.0
    for star in named:
        weight, own_px2 = star["is_inlier"] / weighing_px2(star), model.white * star["stated_px2"]
        white, weights = white + own_px2 * weight**2, weights + weight
        repeating += (star["total_px2"] - own_px2) * weight**2 * repeating_factor
    pairs = _inlier_pairs(named, True)
    if not len(pairs):
        return pairs
    optics, q = optics_of(model.lens, measurement["mean"]), quaternion_at(measurement["q"], 0)
    information, gradient = np.zeros((PARAMETERS, PARAMETERS)), np.zeros(PARAMETERS)
    _accumulate(
        named, Pose(q, optics.plain), optics, np.empty((2, PARAMETERS)), information, gradient
    )
    lower = cholesky(information)
    residual = solve_lower(lower, gradient)
    # The weights say which stars to trust. The noise is what the stars then give: a sandwich.
    measurement["repeating_share"] = max(repeating, 0.0) / (white + repeating)
    for i in range(PARAMETERS):
        for k in range(PARAMETERS):
            measurement["jacobian"][i, k if k < FOCAL else LOG_FOCAL + k - FOCAL] = lower[k, i]
        measurement["residual"][i] = residual[i]
        measurement["sigma"][i] = math.sqrt((white + repeating) / weights)
    for i in range(3):  # seeing is a rotation about the image's two axes
        put(measurement["scatter"][i], (lower[0, i], lower[1, i], 0.0))
    return pairs


@inner_kernel
def _accumulate(
    named: Array,
    pose: Pose,
    optics: FullLens,
    jacobian: Floats,
    information: Floats,
    gradient: Floats,
) -> None:
    """The normal equations: Σ w Jᵀ J and Σ w Jᵀ e. `jacobian` is room for one star's."""
    for star in named:
        if not star["is_inlier"]:
            continue
        ray, weight = in_camera(pose, vector_at(star["direction"], 0)), 1 / weighing_px2(star)
        x_px, y_px = optical.project(optics, ray)
        residual_x = star["x_px"] + star["lens_x_px"] - x_px
        residual_y = star["y_px"] + star["lens_y_px"] - y_px
        optical.pixel_jacobian(optics, ray, jacobian)
        for i in range(PARAMETERS):
            of_x, of_y = weight * jacobian[0, i], weight * jacobian[1, i]
            gradient[i] += of_x * residual_x + of_y * residual_y
            for j in range(PARAMETERS):
                information[i, j] += of_x * jacobian[0, j] + of_y * jacobian[1, j]


@inner_kernel
def weighing_px2(star: Record) -> float:
    """A star with a close neighbour is off by the same amount in every frame, so it counts less."""
    return star["total_px2"] + tuning.CATALOGUE_ERROR_REPEATS * star["catalogue_px2"]


@kernel
def _inlier_pairs(named: Array, are_weighed: bool) -> Floats:
    pairs, count = np.empty((len(named), PAIR_COLUMNS)), 0
    for star in named:
        pair, count = pairs[count], count + star["is_inlier"]
        put(pair, vector_at(star["direction"], 0))
        pair[PAIR_X], pair[PAIR_Y] = star["x_px"], star["y_px"]
        pair[PAIR_DETECTION], pair[PAIR_STAR] = star["detection"], star["star"]
        pair[PAIR_VARIANCE] = weighing_px2(star) if are_weighed else star["total_px2"]
    return pairs[:count]


@kernel
def _measure_residuals(named: Array, pairs: Floats, pose: Pose) -> None:
    """Against the frame's own attitude if it can be, so that the filter's error is not noise."""
    inliers, lens, covariance = _inlier_pairs(named, False), pose.lens, np.zeros((3, 3))
    if len(inliers) >= tuning.LEAST_NOISE_STARS:
        attitude = q_method(inliers, lens)
        pose, covariance = Pose(attitude.q_icrs_from_camera, lens), attitude.covariance
    for k, star in enumerate(named):
        ray = camera.back_project(lens, star["x_px"], star["y_px"])
        taken = leverage(covariance, ray, star["is_inlier"] * lens.focal_px**2 / star["total_px2"])
        left = max(1.0 - taken, tuning.LEAST_RESIDUAL_SHARE) ** 0.5
        x, y = residual_px(pairs, k, pose)
        star["residual_x_px"], star["residual_y_px"] = x / left, y / left
