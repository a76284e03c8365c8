"""Stars fainter than the built-in ones, from a table or from astrometry.net's index files."""

import hashlib
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from rtattitude.arrays import Floats
from rtattitude.errors import InputError
from rtattitude.extras import needed
from rtattitude.formats.stored.catalogues import UNKNOWN_MOTION_MAS_YR, read_catalogue
from rtattitude.formats.tables.fits_events import is_fits
from rtattitude.formats.tables.headings import Heading
from rtattitude.formats.tables.reader import TextTable
from rtattitude.geometry.vector import ARCSEC
from rtattitude.sky.catalogue import Catalogue, directions

INSTALLED_FOLDERS = [Path("/usr/share/astrometry"), Path("/usr/local/astrometry/data")]
_MOST_STARS = 6_000_000
_SAME_STAR_RAD = 10 * ARCSEC  # it allows for decades of proper motion
_PLACE_SIGMA_RAD = 0.4 * ARCSEC  # the same, for the usual faint star: its epoch is unknown
_COLUMNS = {
    "right ascension": "ra|radeg|raj2000|raicrs|ramdeg|rightascension",
    "declination": "dec?|dec?deg|dec?j2000|dec?icrs|demdeg|declination",
    "magnitude": "mag|magnitude|g|gmag|photgmeanmag|v|vmag|vtmag|magvt|magv|rmag|jmag",
}

log = logging.getLogger(__name__)


class DeepCatalogue(NamedTuple):
    files: tuple[Path, ...]
    edition: str  # changes with them

    @classmethod
    def at(cls, path: Path) -> "DeepCatalogue":
        """One file; or of a folder of indexes, the series with the most stars that can be used."""
        try:
            files = _deepest_in(path) if path.is_dir() else (path,)
            facts = [(f.resolve(), f.stat().st_size, f.stat().st_mtime_ns) for f in files]
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        if not files:
            raise InputError(f"{path} has no astrometry.net index, such as index-4107.fits")
        return cls(files, hashlib.sha256(repr(facts).encode()).hexdigest()[:12])

    @classmethod
    def installed(cls) -> "DeepCatalogue | None":
        found = (each for each in INSTALLED_FOLDERS if any(each.glob("index-*.fits")))
        return next(map(cls.at, found), None)

    def read(self) -> Catalogue:
        """With the built-in stars, which stand wherever both have one."""
        stars, own = np.vstack([_read(each) for each in self.files]), read_catalogue()
        if len(stars) > _MOST_STARS:
            log.warning("%s: only the brightest %d stars are used", self.files[0], _MOST_STARS)
        ra_deg, dec_deg, magnitude = stars[np.argsort(stars[:, 2], kind="stable")[:_MOST_STARS]].T
        ra, dec = np.radians([ra_deg, dec_deg])
        tree = cKDTree(directions(own.ra_rad, own.dec_rad), balanced_tree=False)
        is_new = np.isinf(tree.query(directions(ra, dec), distance_upper_bound=_SAME_STAR_RAD)[0])
        ones = np.ones(np.count_nonzero(is_new))
        more = Catalogue(
            ra_rad=ra[is_new],
            dec_rad=dec[is_new],
            # The built-in ones are complete, so in whatever band, these are fainter.
            magnitude=np.maximum(magnitude[is_new], own.magnitude[-1]),
            colour=np.nan * ones,
            motion_east_rad_yr=0 * ones,
            motion_north_rad_yr=0 * ones,
            motion_sigma_rad_yr=UNKNOWN_MOTION_MAS_YR / 1000 * ARCSEC * ones,
            parallax_rad=0 * ones,
            place_sigma_rad=_PLACE_SIGMA_RAD * ones,
        )
        return Catalogue(*map(np.concatenate, zip(astuple(own), astuple(more), strict=True)))


def _deepest_in(folder: Path) -> tuple[Path, ...]:
    """A series may be split into a file for each part of the sky, and then it is all of them."""
    series: dict[Any, dict[Any, tuple[Path, int]]] = {}
    for path in sorted(folder.glob("index-*.fits")):
        with _opened(path) as units:
            header = units[0].header
            parts = series.setdefault((header.get("INDEXID"), header.get("SCALE_U")), {})
            parts[header.get("HEALPIX")] = path, int(header.get("NSTARS", 0))

    def worth(parts: dict[Any, tuple[Path, int]]) -> int:
        count = sum(stars for _, stars in parts.values())
        return count if count <= _MOST_STARS else _MOST_STARS**2 // count

    return tuple(path for path, _ in max(series.values(), key=worth, default={}).values())


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    fits = needed("astropy.io.fits", f"{path} is a FITS file, which")
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as units:
            yield units
    except InputError:
        raise
    except (OSError, ValueError, TypeError, LookupError, EOFError, fits.VerifyError) as error:
        raise InputError(f"{path} is damaged, or is not a table of stars ({error})") from None


def _read(path: Path) -> Floats:
    """Rows of RA and Dec in degrees, and magnitude."""
    if is_fits(path):
        with _opened(path) as units:
            stars = _from_fits(path, [each for each in units if hasattr(each, "columns")])
    else:
        table = TextTable(path)
        columns = [_column(path, table.names, role) for role in _COLUMNS]
        blocks = (np.transpose([*map(b.numbers, columns)]) for b in table.blocks(columns))
        stars = np.vstack([np.empty((0, 3)), *blocks])
    rows, stars = len(stars), stars[np.isfinite(stars).all(axis=1)]
    if not len(stars):
        raise InputError(f"{path} has no star with both a place and a magnitude")
    if len(stars) < rows:
        log.warning(
            "%s: %d rows lack a place or a magnitude, and are left out", path, rows - len(stars)
        )
    if (abs(stars) > (360, 90, 40)).any():
        raise InputError(
            f"{path}: some places are not in degrees, or some magnitudes are beyond 40"
        )
    return stars


def _from_fits(path: Path, tables: list[Any]) -> Floats:
    by_name = {name: table for table in tables for name in table.columns.names}
    if "kdtree_data_stars" not in by_name:
        names = tables[0].columns.names
        columns = (tables[0].data[names[_column(path, names, role)]] for role in _COLUMNS)
        return np.column_stack([np.asarray(each, np.float64) for each in columns])

    # An index keeps unit vectors as raw bytes, in the order of the machine that made it.
    header = by_name["kdtree_header_stars"].header
    order = "<" if header["ENDIAN"].startswith("04") else ">"
    kind = {"u16": "u2", "u32": "u4", "float": "f4", "double": "f8"}[header["KDT_DATA"]]

    def raw(name: str, dtype: str) -> Floats:
        data = np.asarray(by_name[name].data).tobytes()
        return np.frombuffer(data, order + dtype).astype(np.float64)

    places = raw("kdtree_data_stars", kind).reshape(-1, 3)
    if kind.startswith("u"):  # the least of each axis, the greatest, and the steps in a unit
        limits = raw("kdtree_range_stars", "f8")
        places = limits[:3] + places / limits[6]
    x, y, z = places.T
    names = [name for name in by_name if _is_named(name, "magnitude")]
    # With none, there is the sweep: a star's rank among its neighbours.
    magnitude = by_name[names[0]].data[names[0]] if names else 10 + np.log1p(raw("sweep", "u1"))
    angles = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return np.column_stack([*angles, np.where(magnitude == 0, np.nan, magnitude)])


def _is_named(name: str, role: str) -> bool:
    return any(
        re.fullmatch(_COLUMNS[role], re.sub(r"[^a-z\d]", "", each.lower()))
        for each in (name, Heading.of(name).name)
    )


def _column(path: Path, names: list[str], role: str) -> int:
    for column, name in enumerate(names):
        if _is_named(name, role):
            return column
    raise InputError(
        f"{path} has no column for the {role}. It needs ra and dec, in degrees, and mag; "
        f"it has {', '.join(map(repr, names)) or 'no header':.300}."
    )
