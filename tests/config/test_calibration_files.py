"""The files of `calibrate`: those that are stored, and how a config takes them in."""

import tomllib

import numpy as np
import pytest

from rtattitude.config.calibrations import read_calibration
from rtattitude.config.export import as_toml
from rtattitude.config.settings import load_config
from rtattitude.errors import InputError
from rtattitude.service.sensors import distortion_of
from tests.support.calibrating import calibrate
from tests.support.data import ROOT
from tests.support.flights import config
from tests.support.surveys import run, surveyed

CAMERA, FOCAL_PLANE = (
    ROOT / f"tests/formats/calibration-1-{kind}.toml" for kind in ("camera", "focal-plane")
)


def loaded(folder, *texts, base="float"):
    names = [f"{number}.toml" for number in range(len(texts))]
    for name, text in zip(names, texts, strict=True):
        (folder / name).write_text(text, encoding="utf-8")
    (folder / "config.toml").write_text(f"calibration = {names}\n{as_toml(config(base))}")
    return load_config(folder / "config.toml")


@pytest.mark.parametrize("path", [CAMERA, FOCAL_PLANE], ids=lambda path: path.stem)
def test_a_file_of_version_1_opens_whole(path):
    assert tomllib.loads(read_calibration(path).as_toml()) == tomllib.loads(path.read_text("utf-8"))


def test_a_lens_of_version_1_still_moves_stars_as_it_did(tmp_path):
    camera = loaded(tmp_path, CAMERA.read_text("utf-8")).cameras["main"]
    places_px = np.array([[10.25, 20.5], [900.75, 700.0]])
    moved_px = distortion_of(camera).corrected(places_px, np.array([50.0, 500.0]), None) - places_px
    assert camera.fov_deg == 11.40028781
    assert moved_px == pytest.approx(np.array([[1.0163, -0.2324], [0.2285, -0.4823]]), abs=1e-4)


def test_a_focal_plane_of_version_1_can_be_added_to(tmp_path):
    settings = loaded(tmp_path, FOCAL_PLANE.read_text("utf-8"), base="sandwich")
    files = surveyed(tmp_path, settings=settings, seed=3, start="2026-09-15T05:00:00Z")
    both, first = run(files, "--merge", FOCAL_PLANE), read_calibration(FOCAL_PLANE).found["a00"]
    assert both["a00"].sigma < 0.8 * first.sigma
    assert both.sigmas_off("a00", 0.1) < 4


def test_a_later_file_overrules_an_earlier_and_the_rest_of_the_config_stands(tmp_path):
    first = CAMERA.read_text("utf-8")
    settings = loaded(tmp_path, first, first.replace("k1_error = 0.001", "k1_error = 0.002"))
    assert settings.cameras["main"].k1_error == 0.002
    assert settings.gyros == config("float").gyros


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("version = 1", "version = 2", "it is 2, and this release reads 1"),
        ("settings.cameras.main", "settings.cameras.side", "cameras.side, which the config lacks"),
        ("width_px = 1024", "width_px = 512", "images of another size"),
        ("k1_error = 0.001", 'device = { driver = "indi" }', "can't have a device table"),
        ("k1_error = 0.001", "k1_eror = 0.001", "k1_error"),
        ("radial_1 =", "radical_1 =", "radical_1"),
        ("rtattitude calibration", "something else", "format"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_by_name(old, new, cause, tmp_path):
    with pytest.raises(InputError, match=rf"(?s)0\.toml.*{cause}"):
        loaded(tmp_path, CAMERA.read_text("utf-8").replace(old, new))


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (as_toml(config("float")), ["--force"], "is not a calibration"),
        (FOCAL_PLANE.read_text("utf-8"), [], "was made by `calibrate focal-plane`"),
        (CAMERA.read_text("utf-8"), ["--force", "--camera", "a/b"], "--camera must be"),
    ],
    ids=["a config", "another kind", "a bad name"],
)
def test_a_refused_command_leaves_the_output_alone(text, options, cause, tmp_path):
    (output := tmp_path / "mine.toml").write_text(text, encoding="utf-8")
    (dark := tmp_path / "dark.png").write_bytes((ROOT / "docs/monitor.png").read_bytes())
    with pytest.raises(InputError, match=cause):
        calibrate("dark", output, dark, *options)
    assert output.read_text("utf-8") == text
