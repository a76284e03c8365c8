"""A survey's centroids, joined to the flight's attitude and gyro, as the filter takes them."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array, Floats
from rtattitude.config.settings import ArraySettings, Config
from rtattitude.errors import InputError
from rtattitude.geometry.vector import ARCSEC, vector_at
from rtattitude.ground.calibrate.focal_plane.gyro_offsets import attitude_errors, gyro_offsets
from rtattitude.ground.calibrate.focal_plane.model import Manoeuvre
from rtattitude.ground.reconstruct.history import History
from rtattitude.mekf.backward import UNKNOWN
from rtattitude.mekf.layout import BIAS, SCALE
from rtattitude.mekf.records import NO_GYRO
from rtattitude.sky.astrometry import apparent
from rtattitude.sky.catalogue import directions, tangent_vectors

_MOST_CENTROIDS, _MOST_SOURCES = 400, 100

log = logging.getLogger(__name__)


class Prepared(NamedTuple):
    manoeuvres: list[Manoeuvre]
    centroids: Array  # those that they are of, in their order
    # Of the prior of the nuisances: the gyro's scale and alignment, and then the uncertain sources.
    nuisance_root: Floats
    bias_rad_s: Floats  # the nominal one, which the gyro reads at rest


def in_radians(places_px: Floats, array: ArraySettings) -> Floats:
    """From the array's centre, along the telescope's Z and Y: the paper's equation 2.11."""
    angles = (places_px - array.centre_px) * array.pixel_arcsec * ARCSEC
    flip = np.array(array.flip)
    return angles[..., abs(flip).argmax(axis=1)] * flip.sum(axis=1)


def prepare(
    centroids: Array, history: History, config: Config, science: str, uses_gyro: bool
) -> Prepared:
    uncertain, first = np.unique(
        centroids["source_rad"][centroids["source_sigma_rad"] > 0], axis=0, return_index=True
    )
    if len(uncertain) > _MOST_SOURCES:
        raise InputError(
            f"over {_MOST_SOURCES} sources have a sigma. Split the survey, and use --merge."
        )
    source_sigmas = centroids["source_sigma_rad"][centroids["source_sigma_rad"] > 0][first]
    matrix_root = np.zeros((9, 9))
    if uses_gyro:
        variances, axes = np.linalg.eigh(history.flight.lead_gyro.noise_model()["scale_prior"])
        matrix_root = axes * np.sqrt(variances.clip(0))

    groups, manoeuvres, bias_rad_s = list[Array](), [], np.zeros(3)
    for rows, carried, nodes in _covered(centroids, history):
        if not groups:
            zero_ns, bias_rad_s = rows["t_ns"].item(0), nodes["core"][0, BIAS:SCALE].copy()
        t_s = (rows["t_ns"] - zero_ns) * 1e-9
        attitudes = Rotation.from_quat(carried["q"]).inv().as_matrix()
        rotations = np.zeros((len(rows), 3, 15))
        if uses_gyro:
            samples = history.samples.around(rows["t_ns"].item(0), rows["t_ns"].item(-1))
            offsets = gyro_offsets(samples, rows["t_ns"].copy(), zero_ns, bias_rad_s)
            if offsets.flags & NO_GYRO:
                log.warning(
                    "manoeuvre %r is left out, as the gyro is silent. See --gyroless.",
                    str(rows["manoeuvre"][0]),
                )
                continue
            gyro, span_s = history.flight.lead_gyro, (centroids["t_ns"][-1] - zero_ns) * 1e-9
            walks = gyro.angle_walk_rad_rts**2, gyro.bias_walk_rad_s_rts**2
            errors = attitude_errors(offsets, t_s, carried["covariance"][0], walks, span_s)
            attitudes = offsets.body_from_start @ attitudes[0]
            rotations = np.concatenate(offsets[1:4], axis=2)
        else:
            # How far a history's errors hold from one centroid to the next is not known. So both.
            roots = np.linalg.cholesky(carried["covariance"]).reshape(-1, 3)
            errors = block_diag(*carried["covariance"]) + roots @ roots.T
        rotations = np.dstack([rotations, attitudes @ _source_rotations(rows, uncertain)])
        places, sigmas, mounts = _on_arrays(rows, config)
        measured = t_s, places, sigmas, rows["sensor"] == science, rows["mirror_rad"].copy()
        sources = _seen(rows, history)
        manoeuvres.append(Manoeuvre(*measured, mounts, attitudes, sources, rotations, errors))
        groups.append(rows)
    root = block_diag(matrix_root, np.diag(source_sigmas.repeat(2)))
    return Prepared(manoeuvres, np.concatenate([centroids[:0], *groups]), root, bias_rad_s)


def _covered(centroids: Array, history: History) -> Iterator[tuple[Array, Array, Array]]:
    """Each manoeuvre's centroids, with the history at them and its nodes round them."""
    for name in dict.fromkeys(centroids["manoeuvre"].tolist()):
        rows = centroids[centroids["manoeuvre"] == name]
        if len(rows) > _MOST_CENTROIDS:
            raise InputError(f"manoeuvre {name!r} has over {_MOST_CENTROIDS} centroids. Split it.")
        carried, nodes = history.at(rows["t_ns"].copy())
        if (carried["flags"] & UNKNOWN).any():
            log.warning(
                "manoeuvre %r is left out, as the log gives no attitude for some of it", name
            )
        else:
            yield rows, carried, nodes


def _on_arrays(rows: Array, config: Config) -> tuple[Floats, Floats, Floats]:
    """Each centroid's place and sigmas in radians, and its sensor's mount."""
    places = np.empty((len(rows), 2))
    sigmas = np.empty((len(rows), 2))
    mounts = np.empty((len(rows), 3, 3))
    for name, instrument in config.instruments.items():
        if (own := rows["sensor"] == name).any() and (array := instrument.array):
            places[own] = in_radians(rows["place_px"][own], array)
            sigmas[own] = abs(in_radians(array.centre_px + rows["sigma_px"][own, None], array))
            mounts[own] = Rotation.from_quat(instrument.mount).inv().as_matrix()
    return places, sigmas, mounts


def _seen(rows: Array, history: History) -> Floats:
    observer, _ = history.flight.observer(rows["t_ns"].item(0), rows["t_ns"].item(-1))
    places = zip(rows["t_ns"].tolist(), directions(*rows["source_rad"].T), strict=True)
    return np.array(
        [apparent(observer.sky_at(t_ns), vector_at(place, 0)) for t_ns, place in places]
    )


def _source_rotations(rows: Array, uncertain: Floats) -> Floats:
    """A source that is out of place looks like a turn of the body, for its own centroids alone."""
    (ra, dec), ones = rows["source_rad"].T, np.ones(len(rows))
    across = np.stack([tangent_vectors(ra, dec, ones * k, ones * (1 - k)) for k in (0, 1)], axis=2)
    is_own = (rows["source_rad"][:, None] == uncertain).all(axis=2)
    return np.einsum("nak,ns->nask", across, is_own).reshape(len(rows), 3, -1)
