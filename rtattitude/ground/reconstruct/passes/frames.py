"""Runs the live camera model over a window's frames at once, from the smoothed attitude."""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Ints, Record
from rtattitude.compiled import kernel
from rtattitude.detection.stars import FLUX, SIGMA
from rtattitude.geometry import quaternion
from rtattitude.geometry.median import median
from rtattitude.geometry.vector import ZERO, norm
from rtattitude.ground.reconstruct.inputs.skies import Skies, sky_at
from rtattitude.mekf import tuning
from rtattitude.mekf.records import MEASUREMENT
from rtattitude.sensors import extrinsics
from rtattitude.sensors.camera.measurement import (
    NAMED_STAR,
    CameraModel,
    linearise_stars,
    name_stars,
    predicted_pose,
    unroll,
)
from rtattitude.starid.association import least_log_odds_after
from rtattitude.starid.chart import MAGNITUDE
from rtattitude.starid.direct import gate_radius_px
from rtattitude.starid.pose import PAIR_COLUMNS
from rtattitude.starid.view import stars_in_view

# The stars in view are looked up again once they may have moved this far, or after this long.
_VIEW_STARS, _VIEW_MARGIN_PX, _VIEW_NS = 170, 40.0, 10**9


class Frames(NamedTuple):
    """The first four have a row for each frame, and the next two one for each named star."""

    estimates: Array
    measurements: Array
    gates_px: Floats
    starts: Ints  # of each one's stars, and then the end of the last's
    named: Array
    fainter_mag: Floats  # than the catalogue has it, against the frame's other stars
    model: CameraModel


def name_frames(
    lists: Array,
    estimates: Array,
    is_known: Array,
    model: CameraModel,
    skies: Skies,
) -> Frames:
    count, most = len(lists), int(lists["count"].sum())
    by_frame = np.zeros(count, MEASUREMENT), np.zeros(count), np.zeros(count + 1, np.int64)
    frames = Frames(estimates, *by_frame, np.empty(most, NAMED_STAR), np.empty(most), model)
    extrinsics.predict_poses(model.q_body_from_camera, estimates, frames.measurements)
    _name_all(lists, is_known, skies, frames)
    used = slice(frames.starts[-1])
    return frames._replace(named=frames.named[used], fainter_mag=frames.fainter_mag[used])


@kernel
def linearise_frames(frames: Frames, repeating_factor: float) -> Ints:
    """Finish the measurements. Returns how many stars each has."""
    model, counts = frames.model, np.empty(len(frames.measurements), np.int64)
    for k, measurement in enumerate(frames.measurements):
        named = frames.named[frames.starts[k] : frames.starts[k + 1]]
        counts[k] = len(linearise_stars(named, model, repeating_factor, measurement))
    extrinsics.refer_to_body(model.q_body_from_camera, frames.estimates, frames.measurements)
    return counts


@kernel
def _name_all(lists: Array, is_known: Array, skies: Skies, frames: Frames) -> None:
    view, view_q, view_ns = np.empty((0, PAIR_COLUMNS)), (0.0, 0.0, 0.0, 1.0), -(2**62)
    model, unidentified, single_matched = frames.model, 0, False
    for k, listed in enumerate(lists):
        first = frames.starts[k + 1] = frames.starts[k]
        if listed["count"] == 0 or not is_known[k]:
            continue
        prior = predicted_pose(model.q_body_from_camera, model.lens, frames.estimates[k])
        (q, lens), sky = prior.pose, sky_at(skies, listed["t_ns"])
        moved_rad = norm(quaternion.rotvec_between(view_q, q))
        is_old = listed["t_ns"] - view_ns > _VIEW_NS
        if is_old or moved_rad * math.hypot(lens.focal_px, lens.width_px) > _VIEW_MARGIN_PX:
            view = stars_in_view(model.chart, sky, prior.pose, _VIEW_MARGIN_PX, _VIEW_STARS)
            view_q, view_ns = q, listed["t_ns"]
        stars = _centroid_table(listed, bool(listed["stacked"] and single_matched))
        unroll(stars, model, frames.estimates[k], ZERO)

        log_odds, out = least_log_odds_after(unidentified), frames.measurements[k]
        named = name_stars(stars, listed["searched_px2"], model, sky, prior, log_odds, view, out)
        fainter = frames.fainter_mag[first : first + len(named)]
        for i, star in enumerate(named):
            frames.named[first + i], flux = star, max(stars[star["detection"], FLUX], 1e-30)
            fainter[i] = -2.5 * math.log10(flux) - model.chart.stars[star["star"], MAGNITUDE]
        zero_point = median(fainter[:25]) if len(named) > 2 else math.nan
        for i in range(len(named)):
            fainter[i] -= zero_point
        frames.starts[k + 1], frames.gates_px[k] = first + len(named), gate_radius_px(prior)
        unidentified = 0 if len(named) else unidentified + 1
        single_matched = single_matched if listed["stacked"] else len(named) > 0


@kernel
def _centroid_table(listed: Record, is_fused_twice: bool) -> Floats:
    stars = np.empty((listed["count"], 4))
    for star in range(len(stars)):
        for column in range(4):
            stars[star, column] = listed["stars"][star, column]
        stars[star, SIGMA] *= tuning.STACKED_VARIANCE**0.5 if is_fused_twice else 1.0
    return stars
