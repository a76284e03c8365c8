"""Lays a camera's recent star lists over each other, through the gyro.

Stars near the limit show in some frames and not in others, among false detections that never
repeat. Together the lists have enough real stars for a blind solve, when none has alone. This is
the photographic method of Chandra's aspect pipeline, for cameras that keep their pixels.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from rtattitude.arrays import Floats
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

    near = cKDTree(places).query_pairs(_SAME_STAR_PX, output_type="ndarray")
    links = coo_array((np.ones(len(near)), tuple(near.T)), shape=(len(places),) * 2)
    count, star = connected_components(links, directed=False)
    sightings = np.bincount(star, minlength=count)

    table = np.empty((count, 4))
    for column, values in ((X, places[:, 0]), (Y, places[:, 1]), (SIGMA, stars[:, SIGMA] ** 2)):
        table[:, column] = np.bincount(star, values, count) / sightings
    table[:, SIGMA] = np.sqrt(table[:, SIGMA] / sightings)
    # A star is only seen when noise has brightened it, so how often says more than how brightly.
    table[:, FLUX] = np.bincount(star, stars[:, FLUX], count) / len(lists)
    return brightest_first(table[sightings >= _LEAST_SIGHTINGS])
