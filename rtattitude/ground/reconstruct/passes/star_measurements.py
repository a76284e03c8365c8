"""Named stars as the smoother's fixes, and as each star's account."""

import math

import numpy as np

from rtattitude.arrays import Array, Floats, Record
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.camera import POSE_SIZE
from rtattitude.geometry.matrix import cholesky, solve_lower
from rtattitude.geometry.quaternion import quaternion_at
from rtattitude.geometry.vector import scaled
from rtattitude.ground.reconstruct.passes.frames import CameraModel, Named
from rtattitude.ground.reconstruct.passes.preintegration import put
from rtattitude.ground.reconstruct.records import STEP
from rtattitude.navigation.fusion import GATE
from rtattitude.sensors.camera.measurement import condense, weighed_variance
from rtattitude.sensors.camera.noise import (
    RESIDUAL_X,
    RESIDUAL_Y,
    STAR,
    STATED_VARIANCE,
    TOTAL_VARIANCE,
)
from rtattitude.starid.pose import PAIR_COLUMNS, Pose, step_between

# The columns of the stars' account, which are sums. The offset is a vector in ICRS axes.
SEEN, REJECTED, OFFSET, OFFSET2, VARIANCE, WEIGHED, FAINTER, FAINTER2 = 0, 1, 2, 5, 6, 7, 8, 9
ACCOUNT_COLUMNS = 10


def as_steps(named: Named, camera_model: CameraModel, repeating_factor: float) -> Array:
    """One for each frame. It has no stars if none was named, or if they contradict the history.

    The factor is on the errors that repeat from frame to frame.
    """
    steps = np.zeros(len(named.frames), STEP)
    _condense_all(named, camera_model, repeating_factor, steps)
    return steps


@kernel
def pose_of(q: Floats, lens: Floats, camera_model: CameraModel) -> Pose:
    return Pose(quaternion_at(q, 0), camera.adjusted(camera_model.lens, lens[0], lens[1]))


@kernel
def _condense_all(
    named: Named, camera_model: CameraModel, repeating_factor: float, steps: Array
) -> None:
    for k in range(len(steps)):
        frame, step, count = named.frames[k], steps[k], 0
        pairs = np.empty((frame["count"], PAIR_COLUMNS))
        table = np.empty((frame["count"], named.residuals.shape[1]))
        for row in range(frame["first"], frame["first"] + frame["count"]):
            for column in range(PAIR_COLUMNS):
                pairs[count, column] = named.pairs[row, column]
            for column in range(table.shape[1]):
                table[count, column] = named.residuals[row, column]
            count += named.is_kept[row]
        if count == 0:
            continue
        pose = pose_of(frame["q"], frame["lens"], camera_model)
        repeating, lower, values = condense(pairs[:count], pose, table, camera_model.white)
        if not _nis(frame, pose, camera_model, lower, values) <= GATE:
            continue
        mount, step["stars"] = camera_model.q_body_from_camera, count
        put(step["q"], quaternion.multiply(pose.q_icrs_from_camera, quaternion.inverse(mount)))
        put(step["lens"], (frame["lens"][0], frame["lens"][1]))
        # The weights say which stars to trust. The frame's own variance is what they then give.
        variance = _white_share(table[:count], camera_model.white) + repeating * repeating_factor
        step["repeating_share"], scale = repeating * repeating_factor / variance, variance**-0.5
        for i in range(POSE_SIZE):
            about_body = quaternion.rotate(mount, (lower[0, i], lower[1, i], lower[2, i]))
            put(step["rows"][i], scaled(about_body, scale))
            step["rows"][i, 3], step["rows"][i, 4] = lower[3, i] * scale, lower[4, i] * scale
            step["values"][i] = values[i] * scale


@inner_kernel
def _white_share(table: Floats, white: float) -> float:
    total = weights = 0.0
    for star in range(len(table)):
        weight = 1.0 / weighed_variance(table[star])
        total, weights = total + white * table[star, STATED_VARIANCE] * weight**2, weights + weight
    return total / weights


@kernel
def _nis(
    frame: Record, pose: Pose, camera_model: CameraModel, lower: Floats, values: Floats
) -> float:
    """χ² of the frame against the history that it was named from."""
    shift = step_between(pose, pose_of(frame["prior_q"], frame["prior_lens"], camera_model))
    misses, spread = values.copy(), np.zeros((POSE_SIZE, POSE_SIZE))
    for i in range(POSE_SIZE):
        spread[i, i] += 1.0
        for a in range(POSE_SIZE):
            misses[i] -= lower[a, i] * shift[a]
            through = 0.0
            for b in range(POSE_SIZE):
                through += lower[b, i] * frame["prior_covariance"][b, a]
            for j in range(POSE_SIZE):
                spread[i, j] += through * lower[a, j]
    total = 0.0
    for sigmas in solve_lower(cholesky(spread), misses):
        total += sigmas**2
    return total


@kernel
def add_to_account(account: Floats, named: Named, steps: Array, camera_model: CameraModel) -> None:
    """`account` has a row for each star of the chart."""
    for k in range(len(steps)):
        frame = named.frames[k]
        q, lens = pose_of(frame["q"], frame["lens"], camera_model)
        for row in range(frame["first"], frame["first"] + frame["count"] * (steps[k]["stars"] > 0)):
            residual, fainter_mag = named.residuals[row], named.fainter_mag[row]
            sums = account[int(residual[STAR])]
            x, y = (
                lens.parity * residual[RESIDUAL_X] / lens.focal_px,
                residual[RESIDUAL_Y] / lens.focal_px,
            )
            sums[SEEN] += 1
            sums[REJECTED] += not named.is_kept[row]
            for i, part in enumerate(quaternion.rotate(q, (x, y, 0.0))):
                sums[OFFSET + i] += part
            sums[OFFSET2] += x * x + y * y
            sums[VARIANCE] += residual[TOTAL_VARIANCE] / lens.focal_px**2
            if not math.isnan(fainter_mag):
                sums[WEIGHED] += 1
                sums[FAINTER] += fainter_mag
                sums[FAINTER2] += fainter_mag**2
