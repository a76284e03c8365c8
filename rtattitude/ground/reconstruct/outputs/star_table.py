"""What a flight has shown of each star, and which of them are poor guides."""

from collections.abc import Iterator
from typing import NamedTuple

import erfa
import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.formats.stored.suspects import VERSION, Suspect, Suspects
from rtattitude.geometry.vector import ARCSEC
from rtattitude.sensors.camera.model import Camera
from rtattitude.sky.catalogue import tangent_vectors
from rtattitude.starid.chart import DIRECTION, MAGNITUDE

_LEAST_SIGHTINGS, _LEAST_PEERS = 10, 8
_SIGMAS, _STEADY_MAG = 5.0, 0.03
# Nothing less than these makes a star suspect, however good the rest are.
_LEAST_OFFSET_PX, _LEAST_MAG, _LEAST_SCATTER_MAG, _LEAST_REJECTED = 0.25, 0.75, 0.2, 0.3


class Star(NamedTuple):
    camera: str
    ra_deg: float
    dec_deg: float
    catalogue_mag: float
    observed_mag: float
    scatter_mag: float
    east_arcsec: float
    north_arcsec: float
    scatter_arcsec: float
    sightings: int
    rejected: int
    suspect: str  # why, or empty


def stars_of(name: str, camera: Camera, sums: Array) -> Iterator[Star]:
    """Brightest first."""
    numbers = np.flatnonzero(sums["seen"])
    totals, stars = sums[numbers], camera.chart.stars[numbers]
    ra, dec = erfa.c2s(stars[:, DIRECTION : DIRECTION + 3])
    seen, ones, zeros = totals["seen"], np.ones(len(ra)), np.zeros(len(ra))
    mean = totals["offset"] / seen[:, None]
    east, north = (
        (mean * tangent_vectors(ra, dec, *way)).sum(axis=1)
        for way in ((ones, zeros), (zeros, ones))
    )
    scatter = np.sqrt(np.maximum(totals["offset2"] / seen - east**2 - north**2, 0.0) / 2)
    weighed = np.where(totals["weighed"] > 0, totals["weighed"], np.nan)
    fainter = totals["fainter"] / weighed
    flicker = np.sqrt(np.maximum(totals["fainter2"] / weighed - fainter**2, 0.0))

    offset, is_judged = np.hypot(east, north), seen >= _LEAST_SIGHTINGS
    noise = np.sqrt(totals["variance"] / seen)
    least_rad = np.maximum(_LEAST_OFFSET_PX / camera.lens.focal_px, _SIGMAS * noise / np.sqrt(seen))
    # A faint star's flux is as noisy, in proportion, as its place is in pixels.
    steady = np.hypot(_STEADY_MAG, noise * camera.lens.focal_px)
    reasons = {
        "off its place": _stands_out(offset, is_judged, least_rad),
        "not of its magnitude": _stands_out(np.abs(fainter), is_judged, _LEAST_MAG),
        "variable": _stands_out(
            flicker / steady, is_judged, np.maximum(_LEAST_SCATTER_MAG / steady, 3)
        ),
        "often rejected": is_judged & (totals["rejected"] > _LEAST_REJECTED * seen),
    }
    magnitudes = stars[:, MAGNITUDE], stars[:, MAGNITUDE] + fainter, flicker
    table = np.column_stack(
        [
            np.degrees(ra) % 360,
            np.degrees(dec),
            *magnitudes,
            np.transpose([east, north, scatter]) / ARCSEC,
        ]
    )
    for k, row in enumerate(table.tolist()):
        why = "; ".join(reason for reason, holds in reasons.items() if holds[k])
        yield Star._make((name, *row, int(seen[k]), int(totals["rejected"][k]), why))


def suspects_among(stars: list[Star]) -> Suspects:
    listed = [
        Suspect(
            ra_deg=round(star.ra_deg, 6),
            dec_deg=round(star.dec_deg, 6),
            magnitude=round(star.catalogue_mag, 2),
            reason=star.suspect,
        )
        for star in stars
        if star.suspect
    ]
    return Suspects(version=VERSION, stars=listed)


def _stands_out(values: Floats, is_judged: Array, least: Floats | float) -> Array:
    """Against the other stars, so that a poor lens doesn't make them all suspect."""
    peers = values[is_judged & ~np.isnan(values)]
    usual = float(np.median(peers)) if len(peers) >= _LEAST_PEERS else 0.0
    return is_judged & (values > np.maximum(least, _SIGMAS * usual))
