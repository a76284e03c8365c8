"""`calibrate camera`, on lenses made with OpenCV's model, on simulated logs and on real frames."""

import cv2
import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from rtattitude.sim.simulation import Simulation
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from rtattitude.errors import InputError
from rtattitude.formats.stored.catalogues import read_catalogue
from rtattitude.geometry.camera import Lens
from rtattitude.geometry.distortion import NAMED_TERMS, Distortion
from rtattitude.service.sensors import distortion_of
from rtattitude.sky.catalogue import directions
from tests.support.calibrating import calibrate
from tests.support.flights import STAR_LISTS, config, edited, fly, scenario
from tests.support.hindsight import hindsight, logged

FLAWS = {"k1": -0.01, "k2": 0.003, "tangential": [6e-4, -9e-4]}
SPIN = {"flight": {"legs": [{"kind": "spin", "rate_deg_s": 4.0, "duration_s": 999.0}]}}
CENTRE = np.array([511.5, 383.5])


def spinning(seed=1, **camera):
    """A list a second, each of a new part of the sky."""
    own = {
        "output": "stars",
        "rate_hz": 1.0,
        "exposure_s": 0.001,
        "zero_point_e_s": 1e8,
        "sky_e_s": 3e3,
    }
    return scenario(
        "float",
        SPIN,
        seed=seed,
        duration_s=24.0,
        gyros={"imu": None},
        cameras={"main": own | camera},
    )


def moving_stars(shift):
    """A tamper. `shift` takes the places, packet and time, and gives pixels and new fields."""

    def tamper(timed):
        for t_s, each in timed:
            if each.topic == "stars/main":
                packet = msgpack.unpackb(each.payload)
                places = np.column_stack([packet["x_px"], packet["y_px"]])
                by_px, fields = shift(places, packet, t_s)
                x_px, y_px = (places + by_px).clip(0, 2 * CENTRE).T.tolist()
                each = edited(each, x_px=x_px, y_px=y_px, **fields)
            yield t_s, each

    return tamper


def left_out_px(ran):
    """With the calibration, and with the field and k1 alone."""
    words = next(
        line for line in ran.text.splitlines() if line.startswith("frames left out")
    ).split()
    return float(words[3]), float(words[7])


@pytest.fixture(scope="module")
def flawed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lens")
    return calibrate("camera", folder / "lens.toml", logged(folder, spinning(**FLAWS))[0])


@given(st.integers(0, 2**32))
def test_the_inverse_is_exact_and_the_centre_stays_put(seed):
    rng, lens = np.random.default_rng(seed), Lens.pinhole(1024, 768, 30.0)._replace(k1=-0.01)
    terms = {name: rng.normal(0, 1e-3) for name in (*NAMED_TERMS, "dx_xyt", "dy_xxy")}
    shape = {"phase_px": (2, 4), "transfer_px": (2, 2), "map_px": (2, 7, 9)}
    tables = {name: rng.uniform(-0.02, 0.02, size) for name, size in shape.items()}
    principal = tuple(CENTRE + rng.normal(0, 20, 2))
    distortion = Distortion(lens, principal, terms | {"radial_1": 0.012}, (-30.0, 10.0), **tables)
    places, flux = rng.uniform(0, 2 * CENTRE, (50, 2)), rng.uniform(0.1, 10, 50)
    ideal = distortion.corrected(places, flux, 3.0)
    assert abs(ideal - places).max() > 0.05
    assert abs(distortion.distorted(ideal, flux, 3.0) - places).max() < 1e-8
    assert Distortion(lens, principal, terms).corrected(CENTRE[None]) == pytest.approx(CENTRE[None])


def test_a_flawed_lens_is_mended_to_a_hundredth_of_a_pixel(flawed):
    settings = flawed.applied_to(config()).cameras["main"]
    focal_px, half = 512 / np.tan(np.radians(11.44 / 2)), np.tan(np.radians(11.44 / 2))
    rays = np.column_stack(
        [np.random.default_rng(0).uniform(-0.98, 0.98, (300, 2)) * CENTRE / focal_px, np.ones(300)]
    )
    matrix = np.array([[focal_px, 0, CENTRE[0]], [0, focal_px, CENTRE[1]], [0, 0, 1]])
    terms = np.array([-0.01 / half**2, 0.003 / half**4, 6e-4 / half, -9e-4 / half])
    measured = cv2.projectPoints(rays, np.zeros(3), np.zeros(3), matrix, terms)[0][:, 0]

    ideal, own = distortion_of(settings).corrected(measured), distortion_of(settings).lens
    offsets = rays[:, :2] * own.focal_px
    wanted = CENTRE + offsets * (1 + own.k1 * (offsets**2).sum(axis=1, keepdims=True) / 512**2)
    assert np.std(measured - wanted) > 0.2 and np.std(ideal - wanted) < 0.01
    assert flawed.sigmas_off("fov_deg", 11.44) < 4 and flawed.sigmas_off("tangential_x", 9e-4) < 4
    assert left_out_px(flawed)[0] < 0.5 * left_out_px(flawed)[1]
    assert flawed.sigmas_off("zero_point_mag", 20.0) < 4 and flawed[
        "corner_loss_mag"
    ].value == pytest.approx(0.37, abs=0.06)
    assert "the change with temperature" in flawed.text and "the PSF" in flawed.text
    assert b"data:image/png" in flawed.path.with_suffix(".html").read_bytes()


def test_the_service_and_reconstruct_use_it(flawed, tmp_path):
    flight, settings = (
        scenario("float", cameras={"main": FLAWS}, duration_s=3.0),
        flawed.applied_to(config()),
    )
    raw, mended = fly(flight), fly(flight, settings)
    assert mended.rms_arcsec()[1:].max() < 0.8 < 3 < raw.rms_arcsec()[1:].max()
    assert mended.counts("frame/main")["windowed"] > 20 and mended.sigmas_off.max() < 5
    # The log carries the calibration's numbers, and so needs no file.
    lists = scenario("float", STAR_LISTS, cameras={"main": FLAWS}, duration_s=3.0)
    assert hindsight(tmp_path, lists, settings).rms_arcsec()[1:].max() < 0.8


@pytest.mark.monte_carlo
def test_a_decentred_sensor_shows_its_principal_point(tmp_path):
    flight = spinning(fov_deg=30.0, k1=-0.03, decentre_px=[14.0, -9.0], zero_point_e_s=2e7)
    log, _ = logged(tmp_path, flight, config(cameras={"main": {"fov_deg": 30.0}}))
    ran = calibrate("camera", tmp_path / "lens.toml", log)
    for axis, truth in zip("xy", (525.5, 374.5), strict=True):
        assert (
            ran.sigmas_off(f"principal_{axis}_px", truth) < 4
            and ran[f"principal_{axis}_px"].sigma < 5
        )


@pytest.mark.parametrize(
    "model",
    [
        "brown",
        pytest.param("herschel", marks=pytest.mark.monte_carlo),
        pytest.param("chandra", marks=pytest.mark.monte_carlo),
    ],
)
def test_temperature_pixel_phase_and_charge_transfer_are_found(model, tmp_path):
    def shift(places, packet, t_s):
        faintness = (np.array(packet["flux"]) / 1e3) ** -0.5
        by_px = (places - CENTRE) * 2e-5 * (t_s - 12) + [0.06, 0.0] * np.sin(2 * np.pi * places)
        by_px[:, 1] += 0.05 * faintness * places[:, 1] / CENTRE[1]
        return by_px, {"temperature_c": t_s - 20}

    log, _ = logged(tmp_path, spinning(), tamper=moving_stars(shift))
    ran = calibrate("camera", tmp_path / "lens.toml", log, "--model", model)
    settings = ran.applied_to(config()).cameras["main"]
    assert ran["phase_x_sin1_px"].value == pytest.approx(-0.06, abs=0.008)
    assert ran.sigmas_off("phase_y_sin1_px", 0.0) < 4
    assert (
        ran.sigmas_off("transfer_y_slope_px", -0.05 * (settings.lens.transfer_flux / 1e3) ** -0.5)
        < 4
    )
    cold, warm = (
        distortion_of(settings).corrected(CENTRE[None] + [400.0, 0], None, t) for t in (-18.0, 2.0)
    )
    assert (cold - warm)[0, 0] == pytest.approx(400 * 2e-5 * 20, abs=0.015)
    assert left_out_px(ran)[0] < left_out_px(ran)[1]


@pytest.mark.monte_carlo
def test_lateral_colour_is_found_and_taken_out_in_flight(tmp_path):
    stars = read_catalogue()
    tree = cKDTree(directions(stars.ra_rad[:150_000], stars.dec_rad[:150_000]))

    def coloured(flight):
        motion = Simulation(flight).flight

        def shift(places, packet, _):
            body = motion.icrs_from_body(np.array([(packet["t_ns"] - flight.start_ns) * 1e-9]))[0]
            rays = np.column_stack(
                [places - CENTRE, np.full(len(places), 512 / np.tan(np.radians(5.72)))]
            )
            seen = (body * Rotation.from_quat([-0.5, 0.5, -0.5, 0.5])).apply(rays)
            colours = stars.colour[
                tree.query(seen / np.linalg.norm(seen, axis=1, keepdims=True))[1]
            ]
            return (places - CENTRE) * 5e-4 * np.nan_to_num(colours - 0.82).clip(-1.2, 2.5)[
                :, None
            ], {}

        return moving_stars(shift)

    ran = calibrate(
        "camera",
        tmp_path / "lens.toml",
        logged(tmp_path, spinning(), tamper=coloured(spinning()))[0],
    )
    assert ran["colour"].value == pytest.approx(5e-4, rel=0.1)
    flight = scenario("float", STAR_LISTS, seed=2, duration_s=3.0)
    raw, mended = (fly(flight, each, coloured(flight)) for each in (None, ran.applied_to(config())))
    assert (
        mended.status.cameras["main"].star_noise_px < 0.9 * raw.status.cameras["main"].star_noise_px
    )


def test_images_with_no_config_give_the_psf_too(tmp_path):
    camera = Simulation(spinning(output="frames", psf_fwhm_px=2.6, full_well_e=1e5)).cameras["main"]
    for k in range(4):
        Image.fromarray(camera.image(k, 5.0 * k)).save(tmp_path / f"{k}.png")
    Image.fromarray(np.full((768, 1024), 9, np.uint8)).save(tmp_path / "cap.png")
    ran = calibrate(
        "camera", tmp_path / "lens.toml", tmp_path, "--fov", 11.3, "--time", "2026-09-12"
    )
    assert "4 of 5 solved" in ran.text and "left out" in ran.text and "cap.png" in ran.text
    for axis in ("major", "minor"):  # a pixel's own width adds to it
        assert ran[f"psf_row1_column2_{axis}_px"].value == pytest.approx(
            np.hypot(2.6, 0.68), abs=0.2
        )
    with pytest.raises(InputError, match=r"1024 × 768 px, but cameras\.boresight is 512 × 512"):
        calibrate(
            "camera",
            tmp_path / "b.toml",
            tmp_path,
            "--config",
            "three-narrow",
            "--camera",
            "boresight",
        )


@pytest.mark.parametrize(
    ("pattern", "fov_deg"),
    [("esa/*.tiff", 11.43), ("creusot/8mm*", 28.0), ("creusot/[amnps]*.png", 14.27)],
)
def test_on_real_frames_those_left_out_are_fitted_better(pattern, fov_deg, data, tmp_path):
    frames = sorted((data / "frames").glob(pattern))
    ran = calibrate("camera", tmp_path / "lens.toml", *frames, "--fov", round(fov_deg, 1))
    assert ran["fov_deg"].value == pytest.approx(fov_deg, abs=0.025)
    assert left_out_px(ran)[0] < left_out_px(ran)[1]


def test_too_few_stars_are_refused_and_a_good_calibration_is_kept(flawed, tmp_path):
    (tmp_path / "lens.toml").write_bytes(before := flawed.path.read_bytes())
    stare = scenario("float", STAR_LISTS, duration_s=2.0, cameras={"main": {"zero_point_e_s": 2e5}})
    ran = calibrate("camera", tmp_path / "lens.toml", logged(tmp_path, stare)[0])
    assert (
        ran.status == 1
        and "different stars" in ran.text
        and "Add frames of other fields" in ran.text
    )
    brief = logged(tmp_path, spinning(**FLAWS).model_copy(update={"duration_s": 1.5}))[0]
    ran = calibrate("camera", tmp_path / "lens.toml", brief)
    assert ran.status == 1 and "is kept, as it" in ran.text and ran.path.read_bytes() == before
    assert (
        calibrate("camera", ran.path, brief, "--force").status == 0
        and ran.path.read_bytes() != before
    )
