"""Lays a camera's recent star lists over each other, through the gyro.

Stars near the limit show in some frames and not in others, among false detections that never
repeat. Together the lists have enough real stars for a blind solve, when none has alone. This is
the photographic method of Chandra's aspect pipeline, for cameras that keep their pixels.
"""

from collections.abc import Sequence

import numpy as np

from rtattitude.arrays import Floats, Ints
from rtattitude.compiled import inner_kernel
from rtattitude.detection.stars import FLUX, SIGMA, X, Y, brightest_first
from rtattitude.geometry.camera import Lens, are_on_sensor, carried_all
from rtattitude.geometry.quaternion import Quaternion

_SAME_STAR_PX = 1.5
_LEAST_SIGHTINGS = 3


def pooled(lens: Lens, lists: Sequence[tuple[Quaternion, Floats]]) -> Floats:
    """Each list is a centroid table, after its q_now_from_then. The result is one for now."""
    stars = np.vstack([table for _, table in lists])
    places = np.vstack([carried_all(lens, q, table) for q, table in lists])
    on_sensor = are_on_sensor(lens, places, -0.5)
    stars, places = stars[on_sensor], places[on_sensor]

    star = np.empty(len(places), np.int64)
    count = _link(places, places[:, X].argsort(), star)
    sightings = np.bincount(star, minlength=count)

    table = np.empty((count, 4))
    for column, values in ((X, places[:, 0]), (Y, places[:, 1]), (SIGMA, stars[:, SIGMA] ** 2)):
        table[:, column] = np.bincount(star, values, count) / sightings
    table[:, SIGMA] = np.sqrt(table[:, SIGMA] / sightings)
    # A star is only seen when noise has brightened it, so how often says more than how brightly.
    table[:, FLUX] = np.bincount(star, stars[:, FLUX], count) / len(lists)
    return brightest_first(table[sightings >= _LEAST_SIGHTINGS])


@inner_kernel
def _link(places: Floats, by_x: Ints, group: Ints) -> int:
    """Number the groups that chains of near places make, by union-find. Returns how many."""
    for k in range(len(group)):
        group[k] = k
    for i in range(len(by_x)):
        for j in range(i + 1, len(by_x)):
            dx, dy = (
                places[by_x[j], X] - places[by_x[i], X],
                places[by_x[j], Y] - places[by_x[i], Y],
            )
            if dx > _SAME_STAR_PX:
                break
            if dx * dx + dy * dy <= _SAME_STAR_PX**2:
                first, second = _root_of(group, by_x[i]), _root_of(group, by_x[j])
                group[max(first, second)] = min(first, second)
    count = 0
    for k in range(len(group)):  # each points to an earlier one, which has its number by now
        is_root = group[k] == k
        group[k], count = count if is_root else group[group[k]], count + is_root
    return count


@inner_kernel
def _root_of(parent: Ints, member: int) -> int:
    while parent[member] != member:
        member = parent[member]
    return member
