"""The catalogue as one kind of camera sees it: as deep as its field needs, close pairs merged."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from rtattitude.arrays import Array, Floats, Ints, frozen
from rtattitude.geometry.camera import Lens, corner_angle_rad
from rtattitude.sky.catalogue import SUN_COLOUR, Catalogue, directions, tangent_vectors

# The columns of a chart's star table. The first two each start a vector.
DIRECTION, MOTION, PARALLAX, MAGNITUDE, PLACE_SIGMA, MOTION_SIGMA = 0, 3, 6, 7, 8, 9
COLOUR = (
    10  # redder than the Sun, in BP - RP. Beyond the limits below, a camera sees no difference.
)
COLOUR_LIMITS = (-1.2, 2.5)

_STARS_PER_FIELD = 250  # on average; the galactic poles have a third as many
_SPOILER_DEPTH = 8  # stars down to this multiple of the chart's count can disturb those in it
_MERGED_PX = 1.5
_DISTURBING_PX = 6.0
# A camera's colour response is not Gaia's, so it sees a pair's flux ratio off by about this much.
_FLUX_RATIO_ERROR = 0.3


class Scale(NamedTuple):
    """A camera's diagonal and pixel size, rounded so that like cameras share an index."""

    diagonal_step: int
    pixel_step: int

    @classmethod
    def of(cls, lens: Lens) -> "Scale":
        step = math.ceil(2 * math.log2(math.degrees(2 * corner_angle_rad(lens))))
        pixel_arcsec = 3600 * 2 ** (step / 2 - 0.25) / math.hypot(lens.width_px, lens.height_px)
        return cls(step, round(math.log2(pixel_arcsec)))

    @property
    def diagonal_rad(self) -> float:
        return math.radians(2 ** (self.diagonal_step / 2))

    @property
    def pixel_rad(self) -> float:
        return math.radians(2.0**self.pixel_step / 3600)

    @property
    def fields_in_sky(self) -> float:
        """For a 4:3 sensor whose diagonal lies midway in this step."""
        return 4 * math.pi / (0.48 * self.diagonal_rad**2 / 2**0.5)


class Chart(NamedTuple):
    """A star's number is its row in `stars`, brightest first. A grid on the sky finds them."""

    stars: Floats
    grid_start: Array  # into the next, by band of declination and cell of right ascension
    grid_star: Array


def build_chart(catalogue: Catalogue, scale: Scale) -> Chart:
    wanted = math.ceil(_STARS_PER_FIELD * scale.fields_in_sky)
    deep = slice(_SPOILER_DEPTH * wanted)
    ra, dec = catalogue.ra_rad[deep], catalogue.dec_rad[deep]
    places, flux, blend_sigma = _blended(
        directions(ra, dec), 10 ** (-0.4 * catalogue.magnitude[deep]), scale.pixel_rad
    )
    kept = np.argsort(-flux, kind="stable")[: min(wanted, np.count_nonzero(flux))]
    east, north = catalogue.motion_east_rad_yr[kept], catalogue.motion_north_rad_yr[kept]
    stars = np.column_stack(
        [
            places[kept],
            tangent_vectors(ra[kept], dec[kept], east, north),
            catalogue.parallax_rad[kept],
            -2.5 * np.log10(flux[kept]),
            np.hypot(blend_sigma[kept], catalogue.place_sigma_rad[kept]),
            catalogue.motion_sigma_rad_yr[kept],
            np.nan_to_num(catalogue.colour[kept] - SUN_COLOUR).clip(*COLOUR_LIMITS),
        ]
    )
    return _gridded(stars, bands=math.ceil(8 * math.pi / scale.diagonal_rad))


def distrusting(chart: Chart, places: Floats, pixel_rad: float) -> Chart:
    """Stars at these places are still named, so as not to pass for others, but have no weight."""
    stars = chart.stars.copy()
    tree = scipy.spatial.cKDTree(stars[:, DIRECTION : DIRECTION + 3], balanced_tree=False)
    for near in tree.query_ball_point(places, _MERGED_PX * pixel_rad):
        stars[near, PLACE_SIGMA] = _MERGED_PX * pixel_rad
    return chart._replace(stars=frozen(stars))


def _blended(places: Floats, flux: Floats, pixel_rad: float) -> tuple[Floats, Floats, Floats]:
    """Each star's centre of light, its flux (zero if merged away), and its place's sigma."""
    tree = scipy.spatial.cKDTree(places, balanced_tree=False)
    pairs = tree.query_pairs(_DISTURBING_PX * pixel_rad, output_type="ndarray")
    bright, faint = pairs.T  # the lower number comes first
    gap_rad = np.linalg.norm(places[faint] - places[bright], axis=1)
    close = gap_rad < _MERGED_PX * pixel_rad

    host = _hosts(len(places), bright[close], faint[close])
    total: Array = np.bincount(host, flux, len(places))
    centres: Array = np.column_stack(
        [np.bincount(host, flux * axis, len(places)) for axis in places.T]
    )
    centres /= np.maximum(np.linalg.norm(centres, axis=1, keepdims=True), 1e-300)

    # How much of a neighbour's light a centroid takes in, for stars some 2 to 3 px wide.
    taken_in = np.where(close, _FLUX_RATIO_ERROR, np.exp(-((gap_rad / pixel_rad) ** 2) / 10))
    lever = gap_rad * taken_in / (flux[bright] + flux[faint])
    variance = np.bincount(bright, (lever * flux[faint]) ** 2, len(places))
    variance += np.bincount(faint, (lever * flux[bright]) ** 2, len(places))
    return centres, total, np.sqrt(variance / 2)


def _hosts(count: int, bright: Ints, faint: Ints) -> Ints:
    """For each star, the brightest one that it is chained to."""
    host = np.arange(count)
    np.minimum.at(host, faint, bright)
    while (host[host] != host).any():
        host = host[host]
    return host


def _gridded(stars: Floats, bands: int) -> Chart:
    x, y, z = stars[:, DIRECTION : DIRECTION + 3].T
    cells = 2 * bands
    band = np.minimum(((np.arcsin(z) / np.pi + 0.5) * bands).astype(np.int64), bands - 1)
    cell = np.minimum(((np.arctan2(y, x) / (2 * np.pi) + 0.5) * cells).astype(np.int64), cells - 1)
    order = np.argsort(band * cells + cell, kind="stable")
    edges = np.arange(bands)[:, None] * cells + np.arange(cells + 1)
    start = np.searchsorted((band * cells + cell)[order], edges)
    return Chart(stars, start.astype(np.int32), order.astype(np.int32))
