import itertools
from datetime import UTC, datetime

import numpy as np
import pytest
from rtattitude.sim.simulation import Simulation
from scipy.spatial.transform import Rotation

from rtattitude import InputError, Solver, Stars, find_stars, read_image
from tests.support.data import attitude, real_frames
from tests.support.flights import ARCSEC, scenario
from tests.support.scenes import NO_STARS, error_rad, scene, with_false_stars

PIXEL_RAD = np.radians(11.4 / 1024)


@pytest.fixture
def rng():
    return np.random.default_rng(6)


@pytest.fixture(scope="module")
def solver():
    return Solver(width_px=1024, height_px=768, fov_deg=11.4)


@pytest.mark.parametrize(
    "angles",
    [
        (0, 0, 0),
        (359.999, 20, 180),
        (180, 0, 0),
        (180, 0, 180),
        (0, 0, 180),
        (77, 90, 10),
        (0, -90, 0),
    ],
)
def test_solves_at_the_poles_at_ra_zero_and_turned_by_180_degrees(angles, solver, rng):
    body = attitude(*angles)
    found = solver.solve(scene(body, rng))
    assert np.hypot(*error_rad(found.q, body)[1:]) < 0.3 * PIXEL_RAD
    named = attitude(found.ra_deg, found.dec_deg, found.roll_deg)
    assert np.linalg.norm(error_rad(found.q, named)) < 1e-12


def test_stated_sigmas_match_the_errors_with_the_field_and_lens_unknown(solver, rng):
    scaled = []
    for body in Rotation.random(300, rng=rng):
        fov_deg, k1 = 11.4 * rng.uniform(0.98, 1.02), rng.normal(0, 0.005)
        found = solver.solve(scene(body, rng, noise_px=0.3, fov_deg=fov_deg, k1=k1))
        assert found.fov_deg == pytest.approx(fov_deg, rel=0.003)
        scaled.append(error_rad(found.q, body) / ARCSEC / found.sigma_arcsec)
    assert np.std(scaled, axis=0) == pytest.approx([1, 1, 1], abs=0.2)


def test_a_mirrored_image_gives_the_same_attitude_and_says_so(solver, rng):
    stars = scene(attitude(50, 30, 70), rng)
    plain, mirrored = (
        solver.solve(stars),
        solver.solve(Stars(1023 - stars.x_px, stars.y_px, stars.flux)),
    )
    assert (plain.mirrored, mirrored.mirrored) == (False, True)
    assert np.linalg.norm(error_rad(plain.q, Rotation.from_quat(mirrored.q))) < ARCSEC


def test_false_stars_brighter_than_all_the_real_ones_do_not_stop_it(solver, rng):
    for body in Rotation.random(50, rng=rng):
        found = solver.solve(with_false_stars(scene(body, rng), 10, rng))
        assert np.hypot(*error_rad(found.q, body)[1:]) < PIXEL_RAD


def test_random_points_and_the_wrong_field_get_no_answer(solver, rng):
    for body in Rotation.random(150, rng=rng):
        for stars in (with_false_stars(NO_STARS, 30, rng), scene(body, rng, fov_deg=17)):
            found = solver.solve(stars)
            assert not found.solved and found.q is None and "no pattern" in found.reason


def test_a_wider_fov_error_finds_a_field_that_is_far_off(solver, rng):
    stars = scene(attitude(50, 30, 70), rng, fov_deg=12.9)
    assert not solver.solve(stars).solved
    found = Solver(1024, 768, 11.4, fov_error_deg=1.6).solve(stars)
    assert found.fov_deg == pytest.approx(12.9, abs=0.01)


@pytest.mark.parametrize(
    "stars",
    [
        Stars([5.0] * 9, [5.0] * 9, [1.0] * 9),
        Stars(np.arange(30) * 30.0, [100.0] * 30, np.zeros(30)),
        Stars([1e300, -1e9, 4, 5, 6], [0, 1e30, 4, 50, 600], [1, 2, 3, -4, 5]),
    ],
)
def test_degenerate_lists_get_no_answer(stars, solver):
    assert not solver.solve(stars).solved


def test_a_list_measured_from_the_centre_is_refused(solver, rng):
    stars = scene(attitude(50, 30, 70), rng, 60)
    assert (
        "lie outside" in solver.solve(Stars(stars.x_px - 512, stars.y_px - 384, stars.flux)).reason
    )


def test_a_false_star_far_from_a_tight_cluster_cannot_make_it_confidently_wrong(solver):
    """Five stars of the Coma cluster, and a false one 7 px from where a sixth should be."""
    x_px = [398.95, 701.82, 676.96, 716.8, 739.38, 705.95]
    y_px = [603.61, 247.26, 13.4, 157.85, 122.8, 45.12]
    found = solver.solve(Stars(x_px, y_px, [27, 24, 14, 12, 11, 9]))
    error = error_rad(found.q, Rotation.from_quat([0.0055866, -0.9571118, -0.1183614, 0.2643792]))
    assert (abs(error) < 4 * ARCSEC * np.array(found.sigma_arcsec)).all()


def test_too_few_stars_is_the_reason_given(solver):
    reason = solver.solve(Stars([1, 2, 3], [4, 9, 6], [1, 1, 1])).reason
    assert reason.startswith("found 3 stars, and a blind solve needs 4.")


def test_with_a_time_q_is_the_physical_attitude_and_ra_dec_the_catalogue_place(solver):
    flight = scenario(duration_s=1.0, flight={"height_m": 1e5})
    simulation = Simulation(flight)
    image, truth = (
        simulation.cameras["main"].image(0, 0.0),
        simulation.flight.icrs_from_body(np.zeros(1))[0],
    )
    dated, undated = solver.solve(image, flight.start), solver.solve(image)
    assert np.hypot(*error_rad(dated.q, truth)[1:]) < 1.5 * ARCSEC
    assert np.hypot(*error_rad(undated.q, truth)[1:]) > 8 * ARCSEC
    assert (dated.ra_deg, dated.dec_deg) == pytest.approx(
        (undated.ra_deg, undated.dec_deg), abs=4e-4
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Solver(0, 768, 11.4), "width_px"),
        (lambda: Solver(1024, 768, float("nan")), "field"),
        (lambda: Solver(1024, 768, 11.4, -1), "error"),
        (lambda: Solver(1024, 768, 11.4).solve(np.zeros((1024, 768))), "768 × 1024 px, but"),
        (lambda: Solver(1024, 768, 11.4).solve(NO_STARS, datetime(2300, 1, 1, tzinfo=UTC)), "2100"),
        (lambda: Solver(1024, 768, "11.4"), "must be a number"),
        (lambda: Solver(1024, 768, 11.4).solve(NO_STARS, "2020-01-01"), "datetime"),
        (lambda: Stars([1, 2], [1], [1, 2]), "y_px has 1 values"),
        (lambda: Stars([1], [np.nan], [1]), "not finite"),
        (lambda: Stars([1], [1], [1], [0]), "above zero"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_real_frames_solve_from_their_stars_as_from_their_pixels(data, solver):
    for frame in real_frames(data / "frames/esa"):
        pixels = read_image(frame.path).pixels
        assert frame.is_solved_right(solver.solve(pixels).q)
        assert frame.is_solved_right(solver.solve(find_stars(pixels)).q)


@pytest.mark.parametrize(
    "folder", ["cedar", "creusot", "esa", "granasat", "openstartracker", "sost-sequence"]
)
def test_every_real_frame_is_solved_with_its_field_typed_one_percent_off(folder, data):
    for frame in (each for each in real_frames(data / "frames" / folder) if each.truth):
        pixels = read_image(frame.path).pixels
        for factor, thorough in itertools.product((0.99, 1.01), (False, True)):
            solver = Solver(frame.width_px, frame.height_px, frame.truth["fov_deg"] * factor)
            found = solver.solve(pixels, thorough=thorough)
            assert found and frame.is_solved_right(found.q, found.mirrored), (frame.path, factor)


def test_a_damaged_index_is_built_again_and_an_unwritable_cache_only_warns(
    tmp_path, monkeypatch, caplog, capsys, rng
):
    stars = scene(attitude(50, 30, 70), rng, fov_deg=40)
    monkeypatch.setenv("RTATTITUDE_CACHE", str(tmp_path / "first"))
    assert Solver(1024, 768, 40).solve(stars).solved
    assert "Building the star index" in capsys.readouterr().err

    for name, rebuilt in (("second", False), ("third", True)):
        folder = next(tmp_path.iterdir()).rename(tmp_path / name)
        if rebuilt:
            next(folder.glob("*/keys.npy")).write_bytes(b"\x93NUMPY")
        monkeypatch.setenv("RTATTITUDE_CACHE", str(folder))
        assert Solver(1024, 768, 40).solve(stars).solved
        assert ("Building" in capsys.readouterr().err) == rebuilt

    (tmp_path / "file").touch()
    monkeypatch.setenv("RTATTITUDE_CACHE", str(tmp_path / "file"))
    assert Solver(1024, 768, 40).solve(stars).solved
    assert "RTATTITUDE_CACHE" in caplog.text


def test_five_stars_are_enough_with_a_calibrated_lens(rng):
    calibrated, right = Solver(1024, 768, 11.4, fov_error_deg=0.0), 0
    for body in Rotation.random(400, rng=rng):
        if found := calibrated.solve(scene(body, rng, 5)):
            assert np.hypot(*error_rad(found.q, body)[1:]) < 2 * PIXEL_RAD
            right += 1
    assert right >= 360


def test_a_solution_seeds_the_next_frame_and_a_stale_one_does_no_harm(solver):
    simulation = Simulation(scenario(duration_s=30.0))
    times_s = np.array([0.0, 0.1, 0.2, 9.0])
    found, matched = None, []
    for seq, (t_s, truth) in enumerate(
        zip(times_s, simulation.flight.icrs_from_body(times_s), strict=True)
    ):
        image = simulation.cameras["main"].image(seq, t_s)
        found = solver.solve(image, simulation.scenario.start, near=found)
        assert np.hypot(*error_rad(found.q, truth)[1:]) < 2.5 * ARCSEC
        matched.append(found.matched)
    assert max(matched[1:3]) <= 20 < min(matched[0], matched[3])  # windows, then the whole frame


def test_matched_stars_have_residuals_places_and_magnitudes(solver, rng):
    body = attitude(50, 30, 70)
    found = solver.solve(scene(body, rng, 40))
    stars = found.stars
    assert found.zero_point_mag == pytest.approx(15.0, abs=0.01)
    assert np.median(abs(stars.measured_mag - stars.catalogue_mag)) < 0.01
    assert np.std([stars.residual_x_px, stars.residual_y_px]) == pytest.approx(0.2, rel=0.25)
    ahead, left, up = (
        body.inv().apply(attitude(stars.ra_deg, stars.dec_deg, 0 * stars.x_px).apply([1, 0, 0])).T
    )
    assert stars.x_px == pytest.approx(511.5 - left / ahead * 5130.3, abs=1)
    assert stars.y_px == pytest.approx(383.5 - up / ahead * 5130.3, abs=1)
