"""Fields too narrow for the built-in stars."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from scipy.spatial import cKDTree

from rtattitude import InputError, Solver
from rtattitude.formats.stored import deep_catalogue
from rtattitude.formats.stored.catalogues import read_catalogue
from rtattitude.sky.catalogue import directions
from tests.conftest import lacking
from tests.support.data import attitude
from tests.support.scenes import error_rad, narrow_scene

TYCHO = Path("/usr/share/astrometry")


@pytest.fixture(scope="module")
def cone(tmp_path_factory):
    """A user's own download of one patch of sky, with Gaia's names for its columns."""
    rng, path = np.random.default_rng(1), tmp_path_factory.mktemp("deep") / "cone.csv"
    rows = rng.uniform((148.0, 1.0, 10.0), (152.0, 5.0, 14.0), (2_500, 3))
    np.savetxt(path, rows, delimiter=",", header="ra,dec,phot_g_mean_mag", comments="")
    return path, directions(*np.radians(rows[:, :2].T)), rows[:, 2]


@pytest.mark.monte_carlo
def test_half_a_degree_is_solved_blind_from_a_users_table(cone, monkeypatch):
    monkeypatch.setenv("RTATTITUDE_CACHE", str(cone[0].parent))
    rng, solver = np.random.default_rng(2), Solver(1024, 768, 0.5, catalogue=cone[0])
    for ra_deg, dec_deg, roll_deg in rng.uniform((149, 2, 0), (151, 4, 360), (20, 3)):
        body = attitude(ra_deg, dec_deg, roll_deg)
        found = solver.solve(narrow_scene(*cone[1:], body, 0.505, rng))
        assert found and np.degrees(np.hypot(*error_rad(found.q, body)[1:])) * 3600 < 0.6


def test_with_no_deeper_stars_the_cure_is_named(cone, monkeypatch):
    monkeypatch.setattr(deep_catalogue, "INSTALLED_FOLDERS", [])
    stars = narrow_scene(*cone[1:], attitude(150.0, 3.0, 0.0), 0.57, np.random.default_rng(3))
    assert "--catalogue" in Solver(1024, 768, 0.57).solve(stars).reason


def test_an_installed_index_has_the_stars_that_gaia_has():
    if not (index := TYCHO / "index-tycho2-13.littleendian.fits").exists():
        lacking("astrometry-data-tycho2-10-19 is not installed")
    ra_deg, dec_deg, magnitude = deep_catalogue._read(index)[::20].T
    gaia = read_catalogue()
    tree = cKDTree(directions(gaia.ra_rad, gaia.dec_rad), balanced_tree=False)
    gaps, nearest = tree.query(directions(*np.radians([ra_deg, dec_deg])))
    assert np.degrees(np.median(gaps)) * 3600 < 1
    assert abs(np.median(magnitude - gaia.magnitude[nearest])) < 0.6
    counts = {each: fits.getval(each, "NSTARS") for each in TYCHO.glob("index-*.fits")}
    assert counts[deep_catalogue.DeepCatalogue.installed().files[0]] == max(counts.values())


def test_a_fits_table_is_read_too(tmp_path):
    columns = [
        fits.Column(n, "D", array=[v, np.nan])
        for n, v in (("RAJ2000", 1), ("DEJ2000", 2), ("Gmag", 12))
    ]
    fits.BinTableHDU.from_columns(columns).writeto(tmp_path / "a.fits")
    assert deep_catalogue._read(tmp_path / "a.fits").tolist() == [[1, 2, 12]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"ra,dec\n1,2\n", "no column for the magnitude"),
        (b"ra,dec,mag\n1,200,12\n", "not in degrees"),
        (b"ra,dec,mag\n1,2,12\n1,x,12\n", "line 3"),
        (b"SIMPLE  = junk", "damaged"),
        (None, "No such file"),
    ],
)
def test_a_bad_catalogue_is_refused(content, cause, tmp_path):
    if content:
        (tmp_path / "stars").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        Solver(1024, 768, 0.6, catalogue=tmp_path / "stars")
