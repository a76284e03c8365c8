"""Star fields made with scipy straight from the catalogue, sharing no geometry with the solver."""

from functools import cache

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

from rtattitude import Stars
from rtattitude.formats.stored.catalogues import read_catalogue

BODY_FROM_CAMERA = Rotation.from_quat([-0.5, 0.5, -0.5, 0.5])


@cache
def _sky(depth):
    stars = read_catalogue()
    ra, dec = stars.ra_rad[:depth], stars.dec_rad[:depth]
    places = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    return cKDTree(places), stars.magnitude


def scene(body, rng, count=20, noise_px=0.2, size=(1024, 768), fov_deg=11.4, k1=0.0):
    """The brightest stars that a camera at the default mount sees."""
    # Deep enough for the emptiest field, which has a quarter of the average.
    depth = 2 ** int(np.log2(4 * (count + 5) * 55_000 / fov_deg**2) + 1)
    (tree, magnitudes), (width, height) = _sky(depth), size
    camera, focal_px = body * BODY_FROM_CAMERA, width / 2 / np.tan(np.radians(fov_deg) / 2)
    reach = 1.1 * np.arctan(np.hypot(width, height) / 2 / focal_px)
    near = np.array(tree.query_ball_point(camera.apply([0, 0, 1]), reach, return_sorted=True), int)
    rays = camera.inv().apply(tree.data[near])
    offsets = focal_px * rays[:, :2] / rays[:, 2:]
    offsets *= 1 + k1 * (offsets**2).sum(axis=1, keepdims=True) / (width / 2) ** 2
    on = np.flatnonzero((abs(offsets) < (width / 2 - 1, height / 2 - 1)).all(axis=1))[:count]
    x, y = (offsets[on] + (np.array(size) - 1) / 2 + rng.normal(0, noise_px, (len(on), 2))).T
    return Stars(x, y, 1e6 * 10 ** (-0.4 * magnitudes[near[on]]))


def narrow_scene(places, magnitudes, body, fov_deg, rng):
    """These stars, and as many again that are fainter than any catalogue's."""
    rays = (body * BODY_FROM_CAMERA).inv().apply(places)
    offsets = 512 / np.tan(np.radians(fov_deg) / 2) * rays[:, :2] / rays[:, 2:]
    on = (rays[:, 2] > 0) & (abs(offsets) < (510, 382)).all(axis=1)
    faint = rng.uniform((-510, -382), (510, 382), (on.sum(), 2))
    x, y = rng.normal(np.vstack([offsets[on], faint]) + np.array([511.5, 383.5]), 0.2).T
    flux = 10 ** (
        -0.4 * np.r_[magnitudes[on] + rng.normal(0, 0.3, on.sum()), np.full(on.sum(), 18)]
    )
    return Stars(x, y, flux)


def with_false_stars(stars, count, rng, size=(1024, 768)):
    """They are brighter than all the real ones."""
    x, y = rng.uniform(0, np.array(size) - 1, (count, 2)).T
    flux = stars.flux.max(initial=1.0) * rng.uniform(1.1, 3, count)
    return Stars(np.r_[stars.x_px, x], np.r_[stars.y_px, y], np.r_[stars.flux, flux])


NO_STARS = Stars([], [], [])


def drawn(x_px, y_px, flux, sigma_px=0.9, size=(256, 192)):
    """Gaussian stars, integrated over pixels, with no noise."""

    def shares(centres, length):
        edges = np.arange(length + 1) - 0.5
        return np.diff(ndtr((edges - np.reshape(centres, (-1, 1))) / sigma_px))

    return (shares(y_px, size[1]).T * flux) @ shares(x_px, size[0])


def exposed(electrons, rng, sky=100.0, read_noise=5.0):
    counts = rng.poisson(electrons + sky) + rng.normal(500, read_noise, electrons.shape)
    return counts.round().clip(0, 65535).astype(np.uint16)


def error_rad(q, body):
    return (Rotation.from_quat(q).inv() * body).as_rotvec()
