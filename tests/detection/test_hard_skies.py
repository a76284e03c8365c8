"""Single frames of every kind, real and simulated, with default settings."""

import io

import numpy as np
import pytest
from PIL import Image
from rtattitude.sim.simulation import Simulation
from scipy import ndimage

from rtattitude import Solver, find_stars, read_image
from tests.support.data import real_frames
from tests.support.flights import scenario
from tests.support.scenes import error_rad

STILL = {"legs": [{"kind": "hold", "duration_s": 9.0}], "pendulum": []}


class Shot:
    def __init__(self, seed=1, flight=STILL, t_s=0.0, **camera):
        self.plan = scenario(seed=seed, duration_s=t_s + 1, flight=flight, cameras={"main": camera})
        simulation = Simulation(self.plan)
        self.camera = self.plan.cameras["main"]
        self.image = simulation.cameras["main"].image(0, t_s)
        self.truth = simulation.flight.icrs_from_body(np.array([t_s]))[0]

    def solve(self, image=None):
        solver = Solver(self.camera.width_px, self.camera.height_px, 1.02 * self.camera.fov_deg)
        return solver.solve(self.image if image is None else image, self.plan.start)

    def assert_solved(self, image=None, within_px=0.3):
        found = self.solve(image)
        assert found.solved, found.reason
        roll, *across = np.degrees(error_rad(found.q, self.truth))
        assert np.hypot(*across) < within_px * self.camera.fov_deg / self.camera.width_px
        assert abs(roll) < 0.05 and found.mirrored == self.camera.mirrored
        return found


def aimed_at(ra_deg, dec_deg, **place):
    leg = {
        "kind": "track",
        "ra_deg": ra_deg,
        "dec_deg": dec_deg,
        "duration_s": 99.0,
        "rate_deg_s": 180.0,
    }
    return {"flight": STILL | {"legs": [leg]} | place, "t_s": 6.0}


@pytest.mark.parametrize("thorough", [False, True])
@pytest.mark.parametrize("off", [0.98, 1.02])
def test_real_frames_are_solved_right_and_starless_ones_are_not_solved(off, thorough, data):
    missed, with_truth = [], 0
    for folder in (data / "frames").iterdir():
        frames = real_frames(folder)
        for frame in frames:
            truth = frame.truth or next(each.truth for each in frames if each.truth)
            solver = Solver(frame.width_px, frame.height_px, off * truth["fov_deg"])
            found = solver.solve(read_image(frame.path).pixels, thorough=thorough)
            assert not (frame.no_stars and found.solved)
            if frame.truth:
                with_truth += 1
                assert not found.solved or frame.is_solved_right(found.q, found.mirrored), (
                    frame.path
                )
                missed += [] if found.solved else [frame.path.name]
    assert with_truth == 52 and len(missed) <= 1, missed


@pytest.mark.parametrize("name", ["cedar", "creusot", "openstartracker", "sost-sequence"])
def test_a_real_frame_solves_flipped_and_with_its_field_unknown(name, data):
    frame = next(each for each in real_frames(data / "frames" / name) if each.truth)
    found = Solver(frame.width_px, frame.height_px).solve(read_image(frame.path).pixels[:, ::-1])
    assert found.mirrored and frame.is_solved_right(found.q)


@pytest.mark.parametrize(
    ("fov_deg", "zero_point_e_s"),
    [
        pytest.param(2.0, 1e8, marks=pytest.mark.monte_carlo),
        pytest.param(4.0, 2e7, marks=pytest.mark.monte_carlo),
        (28.0, 1e6),
        (55.0, 3e5),
    ],
)
def test_fields_from_2_to_55_degrees(fov_deg, zero_point_e_s):
    for seed in range(6):
        Shot(seed, fov_deg=fov_deg, zero_point_e_s=zero_point_e_s).assert_solved()


@pytest.mark.parametrize(
    ("fwhm_px", "zero_point_e_s"), [(0.8, 3e6), (1.2, 3e6), (5.0, 1e7), (8.0, 2e7)]
)
def test_stars_from_under_1_to_8_px_wide(fwhm_px, zero_point_e_s):
    for seed in range(3):
        assert (
            Shot(seed, psf_fwhm_px=fwhm_px, zero_point_e_s=zero_point_e_s).assert_solved().matched
            > 20
        )


@pytest.mark.parametrize(("fov_deg", "k1"), [(11.4, -0.04), (30.0, 0.03), (50.0, -0.035)])
def test_a_few_percent_of_distortion_is_fitted(fov_deg, k1):
    for seed in range(4):
        assert Shot(seed, fov_deg=fov_deg, k1=k1).assert_solved().k1 == pytest.approx(k1, abs=1e-3)


@pytest.mark.parametrize("sky_e_s", [100.0, 1e5])
def test_a_bayer_mosaic_needs_no_setting(sky_e_s):
    assert (
        Shot(bayer=True, sky_e_s=sky_e_s, zero_point_e_s=2e7, psf_fwhm_px=2.5)
        .assert_solved()
        .matched
        > 20
    )


def test_25_megapixels_mirrored():
    Shot(
        width_px=5780, height_px=4330, psf_fwhm_px=4.0, zero_point_e_s=1e7, mirrored=True
    ).assert_solved()


def test_eight_bit_colour_with_jpeg_blocks_and_banding():
    shot = Shot(bits=8, full_well_e=1500.0)
    banding = 4 * np.random.default_rng(1).standard_normal((768, 1)) + 3 * (
        np.arange(1024) % 8 == 0
    )
    colour = (shot.image + 20 + banding)[..., None] * [0.9, 1.0, 0.6]
    Image.fromarray(colour.clip(0, 255).astype(np.uint8)).save(
        file := io.BytesIO(), "jpeg", quality=40
    )
    shot.assert_solved(np.asarray(Image.open(file)))


def test_the_densest_milky_way_with_nebulosity():
    shot = Shot(**aimed_at(161.3, -59.9, lat_deg=-80.0), fov_deg=20.0, zero_point_e_s=1e8)
    wisps = ndimage.gaussian_filter(np.random.default_rng(2).standard_normal((768, 1024)), 5)
    shot.assert_solved(shot.image + 3e4 * wisps.clip(0), within_px=0.1)


def test_half_the_sky_hidden_by_a_lit_and_ragged_foreground():
    shot, rng = Shot(), np.random.default_rng(3)
    leaves = 3e4 * ndimage.gaussian_filter(rng.standard_normal((768, 1024)), 1.2).clip(0)
    shot.assert_solved(np.where(np.arange(768)[:, None] > 400, 3000 + leaves, shot.image))


@pytest.mark.parametrize(
    ("spoil", "advice"),
    [
        (lambda image: np.full_like(image, 65535), "100 % saturated; try a shorter exposure"),
        (lambda image: image // 9000, "Check the focus, or try a longer exposure"),
        (
            lambda image: np.roll(image[::-1], 1, 0).reshape(-1, 2, 32, 32, 32).swapaxes(0, 2),
            "Check the field",
        ),
    ],
    ids=["saturated", "too few stars", "no match"],
)
def test_a_failure_says_why_and_what_to_try(spoil, advice):
    shot = Shot(zero_point_e_s=1e6)
    assert advice in shot.solve(spoil(shot.image).reshape(768, 1024)).reason


def test_trailed_stars_are_solved_if_they_can_be_and_named_as_the_cause_if_not():
    spin = STILL | {"legs": [{"kind": "spin", "rate_deg_s": 2.0, "duration_s": 9.0}], "el_deg": 5.0}
    shot = Shot(flight=spin, exposure_s=0.2, k1=0.0, hot_pixel_share=0.0)
    shot.assert_solved(within_px=0.5)
    assert len(find_stars(shot.image, streak_px=(35.8, 0.0))) > 30
    reason = Solver(1024, 768, 20.0).solve(shot.image).reason
    assert 30 < float(reason.split("trailed by ")[1].split()[0]) < 42
