"""Chandra's photographic method (`asp_calc_photo`; Aspect Toolbook, 2000).

Over an interval the gyro takes the motion out of each star's centroids, and they are stacked into
one photograph, which is laid on the catalogue. Three intervals overlap at each instant, and each
counts from fully at its middle to nothing at its ends.
"""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.compiled import kernel
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.matrix import add_rotated, inverted, put
from rtattitude.geometry.quaternion import Quaternion, quaternion_at
from rtattitude.geometry.vector import ZERO, cross, plus, row, scaled, times, unit, vector_at
from rtattitude.ground.reconstruct.methods.dead_reckoning import GyroPath, walk_about
from rtattitude.ground.reconstruct.passes.frames import Frames
from rtattitude.sensors.camera.lens import K1, LOG_FOCAL
from rtattitude.sensors.extrinsics import mount_of

CENTROID = np.dtype(
    [
        ("t_ns", "i8"),
        ("star", "i8"),
        ("ray", "f8", 3),  # in body axes
        ("place", "f8", 3),  # where the catalogue has it appear
        ("white_rad2", "f8"),
        ("repeating_rad2", "f8"),
    ]
)

_OVERLAP, _LEAST_STARS = 3, 2
# A photograph has a row of weighted sums for each star.
_STACKED = np.dtype([("ray", "f8", 3), ("place", "f8", 3), ("weight", "f8"), ("repeating", "f8")])


class _Exposed(NamedTuple):
    centroids: Array
    nodes: Ints  # of each centroid
    stars: Ints  # numbered from zero
    gyro: GyroPath


def centroids_of(frames: Frames, steps: Array, is_used: Array) -> Array:
    """The inliers of the frames that were used."""
    centroids = np.zeros(len(frames.named), CENTROID)
    return centroids[: _gather(frames, steps, is_used, centroids)]


def photograph(
    nodes: Array, wanted: range, gyro: GyroPath, centroids: Array, interval_s: float
) -> Array:
    """Replaces the attitude and covariance of the `wanted` nodes. Returns where it could."""
    t_ns = nodes["t_ns"]
    places = np.searchsorted(t_ns, centroids["t_ns"]).clip(max=len(nodes) - 1)
    centroids, places = (each[t_ns[places] == centroids["t_ns"]] for each in (centroids, places))
    stars = np.unique(centroids["star"], return_inverse=True)[1]
    exposed = _Exposed(centroids, places, stars, gyro)

    step_ns = round(interval_s * 1e9 / _OVERLAP)
    half_ns = _OVERLAP * step_ns // 2
    earliest, latest = t_ns[wanted.start] - half_ns, t_ns[wanted.stop - 1] + half_ns
    middles_ns = np.arange(earliest // step_ns, latest // step_ns + 1) * step_ns
    edges_ns = middles_ns[:, None] + [1 - half_ns, half_ns]
    seen = np.searchsorted(centroids["t_ns"], edges_ns)
    covered = np.searchsorted(t_ns, edges_ns).clip(wanted.start, wanted.stop)
    weights = _blend(nodes, exposed, middles_ns, half_ns, seen, covered)
    return weights[wanted.start : wanted.stop] > 0


@kernel
def _gather(frames: Frames, steps: Array, is_used: Array, centroids: Array) -> int:
    model, count = frames.model, 0
    for k, step in enumerate(steps):
        mean = frames.estimates[k]["mean"]
        lens = camera.adjusted(model.lens, mean[LOG_FOCAL], mean[K1])
        mount = mount_of(model.q_body_from_camera, mean)
        for star in frames.named[frames.starts[k] : frames.starts[k + is_used[k]]]:
            centroid, count = centroids[count], count + star["is_inlier"]
            ray = camera.back_project(lens, star["x_px"], star["y_px"])
            white_px2 = model.white * star["stated_px2"]
            centroid["t_ns"], centroid["star"] = step["t_ns"], star["star"] * 256 + step["rank"]
            put(centroid["ray"], quaternion.rotate(mount, ray))
            put(centroid["place"], vector_at(star["direction"], 0))
            centroid["white_rad2"] = white_px2 / lens.focal_px**2
            centroid["repeating_rad2"] = (star["total_px2"] - white_px2) / lens.focal_px**2
    return count


@kernel
def _blend(
    nodes: Array, exposed: _Exposed, middles_ns: Ints, half_ns: int, seen: Ints, covered: Ints
) -> Floats:
    """Returns each node's total weight."""
    gyro, weights = exposed.gyro, np.zeros(len(nodes))
    rotvecs, covariances = np.zeros((len(nodes), 3)), np.zeros((len(nodes), 3, 3))
    for k, middle_ns in enumerate(middles_ns):
        if seen[k, 0] == seen[k, 1]:
            continue
        first = exposed.nodes[seen[k, 0]]
        back = quaternion.inverse(quaternion_at(gyro.q_start_from_body[first], 0))
        near = quaternion.multiply(quaternion_at(nodes[first]["q"], 0), back)
        stack, shares = _stack(exposed, seen[k, 0], seen[k, 1])
        stars, q_icrs_from_start, covariance = _lay_on_catalogue(stack, near)
        walks = gyro.walk_rad2[first : first + len(shares)]
        for here in range(covered[k, 0], covered[k, 1] if stars >= _LEAST_STARS else 0):
            weight = 1.0 - abs(nodes[here]["t_ns"] - middle_ns) / half_ns
            q_start_from_here = quaternion_at(gyro.q_start_from_body[here], 0)
            q = quaternion.multiply(q_icrs_from_start, q_start_from_here)
            rotvec = quaternion.rotvec_between(quaternion_at(nodes[here]["q"], 0), q)
            put(rotvecs[here], plus(row(rotvecs, here), rotvec, weight))
            # The intervals share most of their stars, so their errors are taken as one.
            add_rotated(covariances[here], near, covariance, near, weight)
            walk_rad2 = walk_about(walks, shares, gyro.walk_rad2[here])
            for axis in range(3):
                covariances[here, axis, axis] += weight * walk_rad2
            weights[here] += weight

    for here, node in enumerate(nodes):
        if weights[here] > 0.0:
            rotvec = scaled(row(rotvecs, here), 1 / weights[here])
            put(node["q"], quaternion.perturbed(quaternion_at(node["q"], 0), rotvec))
            for i in range(3):
                put(node["covariance"][i], scaled(row(covariances[here], i), 1 / weights[here]))
    return weights


@kernel
def _stack(exposed: _Exposed, first: int, stop: int) -> tuple[Array, Floats]:
    """The photograph, as weighted sums; and each node's share in it, from the first's on."""
    most = 0
    for k in range(first, stop):
        most = max(most, exposed.stars[k])
    stack = np.zeros(most + 1, _STACKED)
    shares = np.zeros(exposed.nodes[stop - 1] - exposed.nodes[first] + 1)
    for k in range(first, stop):
        centroid, sums, node = exposed.centroids[k], stack[exposed.stars[k]], exposed.nodes[k]
        q = quaternion_at(exposed.gyro.q_start_from_body[node], 0)
        weight = 1 / centroid["white_rad2"]
        ray = quaternion.rotate(q, vector_at(centroid["ray"], 0))
        for i in range(3):
            sums["ray"][i] += weight * ray[i]
            sums["place"][i] += weight * centroid["place"][i]
        sums["weight"] += weight
        sums["repeating"] += weight * centroid["repeating_rad2"]
        shares[node - exposed.nodes[first]] += 1 / (stop - first)
    return stack, shares


@kernel
def _lay_on_catalogue(stack: Array, near: Quaternion) -> tuple[int, Quaternion, Floats]:
    """How many stars it has, q_icrs_from_start, and its covariance in the start's axes."""
    information, gradient, stars = np.zeros((3, 3)), ZERO, 0
    for sums in stack:
        if sums["weight"] > 0.0:
            # Stacking shrinks only the part of a star's error that changes from frame to frame.
            weight = sums["weight"] / (1.0 + sums["repeating"])
            ray = unit(vector_at(sums["ray"], 0))
            place = quaternion.rotate(quaternion.inverse(near), unit(vector_at(sums["place"], 0)))
            gradient, stars = plus(gradient, cross(ray, place), weight), stars + 1
            for i in range(3):
                for j in range(3):
                    information[i, j] += weight * ((i == j) - ray[i] * ray[j])
    covariance = inverted(information)
    return stars, quaternion.perturbed(near, times(covariance, gradient)), covariance
