"""Crops, oblong pixels, skews and wide fields, against a projection that is made here."""

import json
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy.spatial.transform import Rotation

from rtattitude import InputError, Solver, Stars, read_image
from rtattitude.solving.wcs import write_wcs
from tests.support.data import attitude
from tests.support.scenes import BODY_FROM_CAMERA, drawn, error_rad, exposed, scene

SIZE = np.array([1000, 750])


@dataclass
class OddLens:
    fov_deg: float
    axis: tuple = (0.0, 0.0)  # from the image's centre, in half widths
    aspect: float = 1.0
    skew: float = 0.0
    k1: float = 0.0
    ripple_px: float = 0.0  # which no plate fits
    is_mirrored: bool = False

    def stars(self, body, rng, count=60, noise_px=0.1):
        """They are cut from a larger frame, whose centre is on the lens's axis."""
        focal_px = SIZE[0] / 2 / np.tan(np.radians(self.fov_deg) / 2)
        axis_px = np.multiply(self.axis, SIZE[0] / 2)
        centre = -axis_px * (1, self.aspect)
        centre_ray = np.r_[centre / (1 + self.k1 * (centre @ centre) / 500**2), focal_px]
        tilt = Rotation.align_vectors([[0, 0, 1]], [centre_ray])[0]
        whole = np.ceil((SIZE + 2 * abs(axis_px)) * (1, self.aspect) * 1.05).astype(int)
        fov_deg = np.degrees(2 * np.arctan(whole[0] / 2 / focal_px))
        turned = body * BODY_FROM_CAMERA * tilt * BODY_FROM_CAMERA.inv()
        seen = scene(turned, rng, 6 * count, 0.0, whole, fov_deg)
        offsets = np.c_[seen.x_px, seen.y_px] - (whole - 1) / 2
        offsets *= 1 + self.k1 * (offsets**2).sum(axis=1, keepdims=True) / 500**2
        offsets[:, 1] /= self.aspect
        offsets[:, 0] += self.skew * offsets[:, 1]
        places = offsets + axis_px
        places += self.ripple_px * (np.cos(places[:, ::-1] / 110) - 1)
        on = np.flatnonzero((abs(places) < SIZE / 2 - 2).all(axis=1))[:count]
        places = places[on] * (-1 if self.is_mirrored else 1, 1) + (SIZE - 1) / 2
        x, y = rng.normal(places, noise_px).T
        return Stars(x, y, seen.flux[on], np.full(len(on), max(noise_px, 0.01)))


LENSES = {
    "a crop": OddLens(25, axis=(1.0, 0.4)),
    "a wide crop": OddLens(40, axis=(0.7, -0.5)),
    "a phone": OddLens(65, axis=(0.03, 0.02), k1=0.015),
    "a barrel's corner": OddLens(20, axis=(-0.4, 0.3), k1=-0.015),
    "video": OddLens(20, aspect=1.09),
    "binned 2 by 1": OddLens(20, aspect=0.5),
    "a rolling shutter": OddLens(20, skew=0.01),
    "a mirrored crop": OddLens(30, axis=(0.3, 0.3), is_mirrored=True),
    "wide": OddLens(110, k1=-0.02),
}


def outcomes(lens, fields=12):
    """The error across the boresight in pixels, and the worst axis's in sigmas."""
    rng, solver, found = np.random.default_rng(5), Solver(*SIZE.tolist(), lens.fov_deg), []
    for body in Rotation.random(fields, rng=rng):
        solution = solver.solve(lens.stars(body, rng), thorough=True)
        assert solution and solution.mirrored == lens.is_mirrored, solution.reason
        error = error_rad(solution.q, body)
        px_rad = np.tan(np.radians(lens.fov_deg) / 2) / 500
        sigmas = abs(error) / np.radians(solution.sigma_arcsec) * 3600
        found.append([np.hypot(*error[1:]) / px_rad, sigmas.max()])
    return np.transpose(found)


@pytest.mark.parametrize("name", LENSES)
def test_an_odd_lens_is_solved_to_its_noise_and_says_so(name):
    errors_px, sigmas = outcomes(LENSES[name])
    assert errors_px.max() < 0.15 and sigmas.max() < 4.5 and np.median(sigmas) > 0.4


def test_the_sigma_covers_a_lens_that_no_model_fits():
    errors_px, sigmas = outcomes(OddLens(20, ripple_px=0.6))
    assert errors_px.max() > 0.5 and sigmas.max() < 5


def test_a_plain_lens_is_left_plain():
    rng, solver = np.random.default_rng(2), Solver(*SIZE.tolist(), 20.0)
    found = [
        solver.solve(OddLens(20).stars(b, rng), thorough=True) for b in Rotation.random(40, rng=rng)
    ]
    assert sum(each.principal_point_px != (499.5, 374.5) for each in found) <= 1


@pytest.mark.parametrize("knows_field", [True, False])
def test_frames_from_another_program(knows_field, data):
    cases = json.loads((data / "cases/truth.json").read_text())
    for name in (each for each in cases if each.endswith(".png")):
        case, made = cases[name], cases[name]["made_with"]
        solver = Solver(*SIZE.tolist(), made["fov"] if knows_field else None)
        found = solver.solve(read_image(data / "cases" / name).pixels)
        x_px, y_px = found.sky_to_pixel(case["ra_deg"], case["dec_deg"])
        assert np.hypot(x_px - 499.5, y_px - 374.5) < 0.05, name
        assert found.fov_deg == pytest.approx(made["fov"], rel=1e-3), name
        assert 1 / found.pixel_aspect == pytest.approx(made.get("aspect", 1), abs=1e-3), name


def image_of(stars, rng):
    flux = 3e4 * (stars.flux / stars.flux.max()) ** 0.4
    return exposed(drawn(stars.x_px, stars.y_px, flux, size=SIZE), rng)


def test_a_fitted_lens_is_kept_for_tracking():
    rng, lens, solver = np.random.default_rng(3), LENSES["a crop"], Solver(*SIZE.tolist(), 25.0)
    first, second = attitude(80.0, 10.0, 30.0), attitude(80.03, 10.02, 30.0)
    last = solver.solve(image_of(lens.stars(first, rng, noise_px=0), rng))
    found = solver.solve(image_of(lens.stars(second, rng, noise_px=0), rng), near=last)
    assert found.matched <= 20 < last.matched  # so it was tracked
    assert np.degrees(np.hypot(*error_rad(found.q, second)[1:])) * 3600 < 6


@pytest.mark.filterwarnings("ignore:The WCS transformation has more axes")  # it has no image
@pytest.mark.parametrize("name", LENSES)
def test_astropy_reads_the_wcs_as_we_map_it(name, tmp_path):
    rng, lens = np.random.default_rng(7), LENSES[name]
    stars = lens.stars(attitude(359.5, 82.0, 200.0), rng)
    found = Solver(*SIZE.tolist(), lens.fov_deg).solve(stars, datetime(2016, 3, 1), thorough=True)
    write_wcs(tmp_path / "a.wcs", found, *SIZE.tolist())
    with fits.open(tmp_path / "a.wcs") as units:
        units.verify("exception")
        wcs, used = WCS(units[0].header), found.stars
    ours = np.array(found.sky_to_pixel(used.ra_deg, used.dec_deg))
    assert abs(np.array(wcs.all_world2pix(used.ra_deg, used.dec_deg, 1)) - 1 - ours).max() < 0.02
    assert abs(ours - [used.x_px, used.y_px]).max() < 0.7
    corners = np.array([[0, 999, 0, 999], [0, 0, 749, 749]])
    theirs = wcs.all_pix2world(*corners, 0)
    assert abs(np.array(found.sky_to_pixel(*theirs)) - corners).max() < 0.02
    assert abs(np.array(found.sky_to_pixel(*found.pixel_to_sky(*corners))) - corners).max() < 1e-3
    straight = wcs.sip_pix2foc(*corners, 0)
    assert abs(np.array(wcs.sip_foc2pix(*straight, 0)) - corners).max() < 0.05


def test_maps_take_numbers_or_arrays_and_know_their_limits():
    rng, solver = np.random.default_rng(1), Solver(*SIZE.tolist(), 20.0)
    found = solver.solve(OddLens(20, k1=-0.02).stars(attitude(10.0, 20.0, 0.0), rng))
    assert found.pixel_to_sky(499.5, 374.5) == pytest.approx(
        (found.ra_deg, found.dec_deg), abs=1e-4
    )
    assert found.pixel_to_sky(np.zeros((2, 3)), 5.0)[0].shape == (2, 3)
    assert np.isnan(found.sky_to_pixel([190.0, 10.0], [-20.0, 72.0])).all()
    with pytest.raises(InputError, match="two numbers"):
        found.pixel_to_sky("a", 1)
    with pytest.raises(InputError, match="no solution"):
        solver.solve(Stars([], [], [])).sky_to_pixel(1, 2)
