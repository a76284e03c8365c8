"""A solution as a FITS header: a tangent plane, with SIP polynomials (Shupe et al. 2005)."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.extras import needed
from rtattitude.formats.atomic import writing_whole
from rtattitude.sky.catalogue import directions, tangent_vectors
from rtattitude.solution import Solution

_GRID, _ORDERS, _ENOUGH_PX = 41, range(2, 10), 0.005


def write_wcs(path: Path, solution: Solution, width_px: int, height_px: int) -> None:
    fits = needed("astropy.io.fits", "--wcs")
    unit = fits.PrimaryHDU()
    unit.header.update(_cards(solution, width_px, height_px))
    with writing_whole(path) as file:
        file.write(unit.header.tostring().encode("ascii"))


def _cards(solution: Solution, width_px: int, height_px: int) -> dict[str, Any]:
    """The plane touches the sky on the lens's axis, where the polynomials are least."""
    origin_px = np.array(solution.principal_point_px)
    ra_deg, dec_deg = map(float, solution.pixel_to_sky(*origin_px))
    sides = (np.linspace(-0.5, size - 0.5, _GRID) for size in (width_px, height_px))
    places_px = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)

    ra, dec = np.radians([[ra_deg] * 2, [dec_deg] * 2])
    rays = directions(*np.radians(solution.pixel_to_sky(*places_px.T)))
    east_north = tangent_vectors(ra, dec, *np.eye(2))
    plane_deg = np.degrees(rays @ east_north.T / (rays @ directions(ra, dec)[:1].T))

    offsets_px, degrees_per_px = places_px - origin_px, np.ptp(plane_deg) / max(width_px, height_px)
    forward = _polynomial(offsets_px, plane_deg, _ENOUGH_PX * degrees_per_px)
    matrix = np.transpose([forward.pop((1, 0)), forward.pop((0, 1))])
    to_px = np.linalg.inv(matrix)
    straight_px = plane_deg @ to_px.T
    backward = _polynomial(straight_px, offsets_px - straight_px, _ENOUGH_PX)

    cards: dict[str, Any] = {"WCSAXES": 2, "CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"}
    cards |= {"RADESYS": "ICRS", "LONPOLE": 180.0, "CUNIT1": "deg", "CUNIT2": "deg"}
    cards |= {"CRVAL1": ra_deg, "CRVAL2": dec_deg}
    cards |= {f"CRPIX{axis}": each + 1 for axis, each in enumerate(origin_px.tolist(), 1)}
    cards |= {f"CD{i + 1}_{j + 1}": float(each) for (i, j), each in np.ndenumerate(matrix)}
    cards |= {"IMAGEW": width_px, "IMAGEH": height_px}
    for suffix, terms in (("", {k: to_px @ each for k, each in forward.items()}), ("P", backward)):
        for axis, name in enumerate((f"A{suffix}", f"B{suffix}")):
            cards[f"{name}_ORDER"] = max(map(sum, terms))
            cards |= {f"{name}_{p}_{q}": float(each[axis]) for (p, q), each in terms.items()}
    return cards


def _polynomial(places: Floats, values: Floats, enough: float) -> dict[tuple[int, int], Floats]:
    """Of the least order that will do, with no constant. The keys are the powers of x and y."""
    scale = math.sqrt((places**2).sum(axis=1).max())
    for order in _ORDERS:
        powers = [(p, total - p) for total in range(1, order + 1) for p in range(total + 1)]
        design = np.prod((places / scale)[:, None] ** np.array(powers), axis=2)
        coefficients = np.linalg.lstsq(design, values)[0]
        if abs(design @ coefficients - values).max() < enough:
            break
    return {key: each / scale ** sum(key) for key, each in zip(powers, coefficients, strict=True)}
