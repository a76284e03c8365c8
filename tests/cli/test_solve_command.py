import json
import os
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image
from rtattitude.sim.simulation import Simulation

from rtattitude import Solver
from rtattitude.cli import usual_solve
from tests.support.data import attitude, real_frames
from tests.support.flights import ARCSEC, scenario
from tests.support.live import COMMAND, in_process, rtattitude
from tests.support.scenes import drawn, error_rad, exposed, scene

KEYS = {"file", "solved", "q", "ra_deg", "dec_deg", "roll_deg", "fov_deg", "mirrored", "matched"}


def solve(*arguments):
    done = rtattitude("solve", *arguments, "--json")
    assert "Traceback" not in done.stderr
    return done, [json.loads(line) for line in done.stdout.splitlines()]


@pytest.fixture(scope="module")
def shot(tmp_path_factory):
    """One simulated frame in every format, with its time and true attitude."""
    folder, flight = tmp_path_factory.mktemp("shot"), scenario(duration_s=1.0)
    simulation = Simulation(flight)
    words = simulation.cameras["main"].image(0, 0.0)
    for name in ("a.png", "a.tiff"):
        Image.fromarray(words).save(folder / name)
    for name in ("a.bmp", "a.jpg"):
        Image.fromarray((words // 16).clip(0, 255).astype(np.uint8)).save(folder / name)
    fits.writeto(folder / "a.fits", words, fits.Header({"DATE-OBS": f"{flight.start:%FT%T}"}))
    Image.new("L", (1024, 768)).save(folder / "blank.png")
    return folder, flight.start, simulation.flight.icrs_from_body(np.zeros(1))[0]


def test_all_eight_esa_frames_are_solved_right(data):
    frames = real_frames(data / "frames/esa")
    done, answers = solve(*(frame.path for frame in frames), "--fov", "11.4")
    assert done.returncode == 0 and len(answers) == 8
    for frame, answer in zip(frames, answers, strict=True):
        assert answer.keys() >= KEYS | {"rms_arcsec", "sigma_arcsec"} and "reason" not in answer
        assert frame.is_solved_right(answer["q"], answer["mirrored"])
        assert answer["fov_deg"] == pytest.approx(frame.truth["fov_deg"], abs=0.005)


def test_the_usual_command_line_loads_nothing_heavy_and_answers_as_typers_does(shot, capsys):
    folder, time, _ = shot
    line = (
        "solve",
        "--time",
        time.isoformat(),
        folder / "a.png",
        "--fov",
        11.4,
        folder / "blank.png",
    )
    status, printed = in_process(capsys, *line)
    done = rtattitude(*line, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert (done.returncode, done.stdout) == (status, printed) and status == 1 and "RA" in printed
    imported = {each.split()[-1] for each in done.stderr.splitlines()}
    assert "numpy" in imported and not imported & {"numba", "typer", "pydantic", "scipy.spatial"}


@pytest.mark.parametrize(
    "line", ["", "--json", "a --fov", "a --fov x", "a --fov=9", "a --time", "a --help", "-- a"]
)
def test_any_other_command_line_is_left_to_typer(line):
    assert usual_solve.parsed(["solve", *line.split()]) is None


def test_a_closed_pipe_gives_no_traceback(shot):
    reader, writer = os.pipe()
    os.close(reader)
    line = [COMMAND, "solve", shot[0] / "a.png", "--fov", "11.4"]
    done = subprocess.run(line, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


def test_every_format_gives_the_true_attitude(shot):
    folder, time, truth = shot
    _, answers = solve(*folder.glob("a.*"), "--fov", "11.4", "--time", time.isoformat())
    _, from_header = solve(folder / "a.fits", "--fov", "11.4")
    assert len(answers) == 5
    for answer in answers + from_header:
        assert np.hypot(*error_rad(answer["q"], truth)[1:]) < 3 * ARCSEC


def test_exit_status_is_the_worst_outcome_and_every_file_gets_its_line(shot):
    good, blank = shot[0] / "a.png", shot[0] / "blank.png"
    done, answers = solve(blank, good, "--fov", "11.4")
    assert done.returncode == 1 and [each["solved"] for each in answers] == [False, True]
    assert f"no solution for {blank}: found 0 stars" in done.stderr

    done, answers = solve("[red]absent.png", blank, good, "--fov", "11.4")
    assert done.returncode == 2 and [each["solved"] for each in answers] == [False, False, True]
    assert "[red]absent.png: No such file" in done.stderr


def test_plain_output_is_for_people(shot):
    done = rtattitude("solve", shot[0] / "a.png", "--fov", "11.4")
    assert "RA " in done.stdout and "stars matched" in done.stdout and done.returncode == 0


@pytest.mark.parametrize(
    ("options", "cause"), [(["--fov", "-3"], "field must be"), (["--time", "noon"], "ISO 8601")]
)
def test_bad_options_are_named(options, cause, shot):
    done, _ = solve(shot[0] / "a.png", *options)
    assert done.returncode == 2 and cause in done.stderr


def test_with_no_fov_it_tries_the_header_and_then_searches(shot, tmp_path):
    pixels = fits.getdata(shot[0] / "a.fits")
    for name, focal_mm in (("right", 35.0), ("wrong", 18.0)):
        fits.writeto(
            tmp_path / f"{name}.fits", pixels, fits.Header({"FOCALLEN": focal_mm, "XPIXSZ": 6.9})
        )
    done, answers = solve(*tmp_path.glob("*.fits"), shot[0] / "a.png")
    assert done.returncode == 0
    assert [each["fov_deg"] for each in answers] == pytest.approx([11.44] * 3, abs=0.005)


def test_plots_mark_the_stars_and_are_drawn_for_failures_too(shot, tmp_path):
    images = [shot[0] / name for name in ("a.png", "a.tiff", "blank.png")]
    done = rtattitude("solve", "--plot", *images, "--fov", "11.4", cwd=tmp_path)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    green = {
        path.name: (np.asarray(Image.open(path))[..., :3] == (0x2E, 0xE6, 0x6B)).all(axis=2).sum()
        for path in tmp_path.iterdir()
    }
    assert green["a.solved.png"] > 500 < green["a.solved.2.png"] and green["blank.solved.png"] == 0


def test_a_wcs_is_written_for_each_image_and_never_over_one(shot, tmp_path):
    folder = shot[0]
    _, (answer, _) = solve(folder / "a.fits", folder / "a.png", "--fov", "11.4", "--wcs", tmp_path)
    header = fits.getheader(tmp_path / "a.wcs")
    assert (header["CRPIX1"], header["CRPIX2"], header["CTYPE1"]) == (512.5, 384.5, "RA---TAN-SIP")
    assert (header["CRVAL1"], header["CRVAL2"]) == pytest.approx(
        (answer["ra_deg"], answer["dec_deg"]), abs=1e-5
    )
    assert (tmp_path / "a.2.wcs").exists()
    for more, cause in (((), "is an input"), ((folder / "a.png",), "must be a folder")):
        done, _ = solve(folder / "a.fits", *more, "--wcs", folder / "a.fits")
        assert done.returncode == 2 and cause in done.stderr


def test_a_hint_from_the_header_or_the_command_makes_four_stars_enough(tmp_path):
    rng, solver = np.random.default_rng(8), Solver(1024, 768, 11.4, 0.57)
    for ra_deg in range(0, 360, 15):  # until one is too hard with no hint
        stars = scene(attitude(ra_deg, -0.5, 10.0), rng, 4, noise_px=0.0)
        image = exposed(
            drawn(stars.x_px, stars.y_px, np.linspace(900, 600, 4), size=(1024, 768)), rng
        )
        if not solver.solve(image, thorough=True) and solver.solve(image, near=(ra_deg, -0.5)):
            break
    cards = {"OBJCTRA": f"{ra_deg // 15} 00 00", "OBJCTDEC": "-00 30 00"}
    fits.writeto(tmp_path / "told.fits", image, fits.Header(cards))
    fits.writeto(tmp_path / "bare.fits", image)
    field = "--fov", "11.4", "--fov-error", "0.57"
    _, answers = solve(tmp_path / "told.fits", tmp_path / "bare.fits", *field)
    assert [each["solved"] for each in answers] == [True, False]
    assert solve(tmp_path / "bare.fits", *field, "--near", f"{ra_deg},-0.5,1")[1][0]["matched"] == 4
    assert "--near is RA,DEC" in solve(tmp_path / "bare.fits", "--near", "5h30m,22")[0].stderr


@pytest.mark.parametrize("cards", [{"XPIXSZ": 5.0, "YPIXSZ": 15.0}, {"XBINNING": 1, "YBINNING": 3}])
def test_unequal_binning_is_taken_from_the_header(cards, shot, tmp_path):
    binned = fits.getdata(shot[0] / "a.fits").reshape(256, 3, 1024).mean(axis=1)
    fits.writeto(tmp_path / "a.fits", binned, fits.Header(cards))
    _, (answer,) = solve(tmp_path / "a.fits", "--fov", "11.4", "--time", shot[1].isoformat())
    assert answer["pixel_aspect"] == pytest.approx(3, abs=2e-3)
    assert np.hypot(*error_rad(answer["q"], shot[2])[1:]) < 10 * ARCSEC


def test_a_configs_lens_and_dark_are_used(tmp_path):
    rng, body = np.random.default_rng(9), attitude(40.0, 50.0, 60.0)
    stars = scene(body, rng, 7, noise_px=0.0)
    x = (stars.x_px - 511.5) / 512
    # Too few stars to show a lens whose columns are bent; and brighter blots, that a dark shows.
    sky = drawn(stars.x_px, stars.y_px - 6 * x**2, np.linspace(2e4, 8e3, 7), size=(1024, 768))
    dark = drawn(*rng.uniform(20, 740, (2, 300)), np.full(300, 3e4), size=(1024, 768))
    fits.writeto(tmp_path / "dark.fits", dark)
    fits.writeto(tmp_path / "a.fits", exposed(sky + 2 * dark, rng), fits.Header({"EXPTIME": 2.0}))
    (config := tmp_path / "rig.toml").write_text(
        "[cameras.main]\nwidth_px = 1024\nheight_px = 768\nfov_deg = 11.4\n"
        '[cameras.main.pixels]\ndark = "dark.fits"\ndark_exposure_s = 1.0\n'
        "[cameras.main.lens]\nprincipal_point_px = [511.5, 383.5]\n"
        f"terms = {{ dy_xx = {6 / 512} }}\n"
    )
    assert not solve(tmp_path / "a.fits", "--fov", "11.4")[1][0]["solved"]
    _, (answer,) = solve(tmp_path / "a.fits", "--config", config)
    assert np.hypot(*error_rad(answer["q"], body)[1:]) < 5 * ARCSEC and answer["rms_arcsec"] < 6
    assert (
        "Name one of its cameras: main"
        in solve("a.png", "--config", config, "--camera", "x")[0].stderr
    )
