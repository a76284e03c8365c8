import json

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image
from rtattitude.sim.simulation import Simulation

from tests.support.data import real_frames
from tests.support.flights import ARCSEC, scenario
from tests.support.live import rtattitude
from tests.support.scenes import error_rad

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
