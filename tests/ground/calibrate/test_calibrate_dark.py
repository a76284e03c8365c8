"""`calibrate dark`, on a made-up CCD and on a real camera's darks."""

import numpy as np
import pytest
from astropy.io import fits

from rtattitude import find_stars, read_image
from rtattitude.errors import InputError
from rtattitude.service.camera.frames import FrameReader
from tests.support.calibrating import calibrate
from tests.support.flights import config, scenario
from tests.support.hindsight import logged
from tests.support.scenes import drawn

SHAPE, NOISE = (192, 256), 4.0
SETTINGS = config(cameras={"main": {"width_px": 256, "height_px": 192}})


class Ccd:
    """Its dark current doubles every 7 °C, and goes on while the rows are shifted out."""

    def __init__(self, readout_s=0.0):
        self.rng = rng = np.random.default_rng(5)
        self.rate = np.full(SHAPE, 20.0)
        self.hot = rng.choice(self.rate.size, 60, replace=False)
        self.rate.flat[self.hot] = rng.uniform(100, 1_500, 60)
        self.bias = 500 + rng.normal(0, 3, SHAPE[1])
        self.flat = rng.normal(1, 0.03, SHAPE) * np.linspace(0.8, 1.1, SHAPE[1])
        self.flat[50, 60], self.row_s = 0.1, readout_s / SHAPE[0]

    def frame(self, exposure_s, temperature_c, light=0.0, stars=0):
        rng, rate = self.rng, self.rate * 2 ** (temperature_c / 7)
        x, y = rng.uniform(0, SHAPE[::-1], (stars, 2)).T
        charge = rate * exposure_s + (light + drawn(x, y, np.full(stars, 5e3))) * self.flat
        for row in range(1, SHAPE[0]):
            charge[row] += self.row_s * rate[:row].sum(axis=0)
        charge.flat[rng.integers(charge.size, size=25)] += rng.uniform(100, 5e3, 25)
        return (rng.poisson(charge) + rng.normal(self.bias, NOISE, SHAPE)).round().astype(np.uint16)

    def folder(self, path, exposures, **more):
        path.mkdir()
        for k, (exposure_s, temperature_c) in enumerate(exposures):
            header = fits.Header({"EXPTIME": exposure_s, "CCD-TEMP": temperature_c})
            fits.writeto(path / f"{k}.fits", self.frame(exposure_s, temperature_c, **more), header)
        return path


def corrected(ran, frame, exposure_s, temperature_c, settings=SETTINGS):
    reader = FrameReader("main", ran.applied_to(settings).cameras["main"])
    return reader.pixels_of(frame, exposure_s, temperature_c).array


def test_it_sees_through_stars_and_cosmic_rays_and_scales_for_temperature(tmp_path):
    ccd = Ccd()
    darks = ccd.folder(tmp_path / "darks", [(2.0, t) for t in range(-6, 7)], stars=8)
    biases = ccd.folder(tmp_path / "bias", [(1e-4, 0.0)] * 9)
    flats = ccd.folder(tmp_path / "flats", [(0.1, 0.0)] * 7, light=2e4, stars=8)
    ran = calibrate("dark", tmp_path / "ccd.toml", darks, "--bias", biases, "--flat", flats)
    assert ran["dark_doubling_c"].value == pytest.approx(7.0, abs=0.15)
    assert ran["dark_counts_s"].value == pytest.approx(20.0, abs=0.7)

    listed = np.loadtxt(tmp_path / "ccd.hot.csv", delimiter=",", skiprows=1)
    places = (listed[:, 1] * SHAPE[1] + listed[:, 0]).astype(int)
    assert set(places) == set(ccd.hot)
    assert (
        abs(listed[:, 2] - ccd.rate.flat[places]) < 6 * listed[:, 3] + 0.02 * listed[:, 2]
    ).all()
    assert read_image(tmp_path / "ccd.bad.tiff").pixels[50, 60] == 1

    # At another exposure and temperature, a lit frame comes out level but for its noise.
    frame = ccd.frame(1.0, 12.0, light=5e3)
    after = corrected(ran, frame, 1.0, 12.0)
    assert np.subtract(*np.percentile(after, [84, 16])) / 2 < 1.15 * 5e3**0.5 < frame.std() / 4


def test_the_readout_ramp_is_solved_for_or_fitted(tmp_path):
    ccd = Ccd(readout_s=1.5)
    darks, biases = (
        ccd.folder(tmp_path / "darks", [(2.0, 0.0)] * 15),
        Ccd().folder(tmp_path / "bias", [(1e-4, 0.0)] * 15),
    )
    fitted = calibrate("dark", tmp_path / "line.toml", darks, "--bias", biases)
    solved = calibrate("dark", tmp_path / "solved.toml", darks, "--bias", biases, "--readout", 1.5)
    assert fitted["ramp_counts"].value == pytest.approx(1.5 * ccd.rate.mean(), abs=2)
    assert abs(solved["ramp_counts"].value) < 1  # cosmic rays leave no smear
    for ran in (fitted, solved):  # the ramp is the same at any exposure
        rows = np.median(corrected(ran, ccd.frame(0.2, 0.0), 0.2, 0.0), axis=1)
        assert abs(rows[-20:].mean() - rows[:20].mean()) < 2 and abs(rows.mean()) < 1.5


def test_two_exposures_show_the_bias_and_one_says_that_it_cannot(tmp_path):
    ccd = Ccd()
    two = calibrate(
        "dark", tmp_path / "two.toml", ccd.folder(tmp_path / "a", [(1.0, 0.0), (4.0, 0.0)] * 4)
    )
    assert two["bias_counts"].value == pytest.approx(500, abs=1)
    one = calibrate("dark", tmp_path / "one.toml", ccd.folder(tmp_path / "b", [(1.0, 0.0)] * 3))
    for lack in ("the bias, apart from", "dark_doubling_c: frames", "the flat field"):
        assert lack in one.text


@pytest.mark.monte_carlo
def test_frames_of_a_log_that_scans_the_sky_will_do(tmp_path):
    camera = {"main": {"rate_hz": 1.0, "hot_pixel_share": 3e-4}}
    log, simulation = logged(tmp_path, scenario("float", duration_s=7.0, cameras=camera))
    assert calibrate("dark", tmp_path / "sky.toml", log).status == 0
    x, y, *_ = np.loadtxt(tmp_path / "sky.hot.csv", delimiter=",", skiprows=1).T.astype(int)
    dark_e = simulation.cameras["main"]._chip._dark_e
    assert (dark_e[y, x] > 0).all() and len(x) > 0.9 * (dark_e > 45).sum() > 100


def test_what_could_not_make_a_dark_is_refused(tmp_path):
    ccd, output = Ccd(), tmp_path / "ccd.toml"
    assert (
        "it takes 3 darks"
        in calibrate("dark", output, ccd.folder(tmp_path / "a", [(1.0, 0.0)] * 2)).text
    )
    x, y = ccd.rng.uniform(9, 180, (2, 30))
    fixed = ccd.folder(tmp_path / "b", [(1.0, 0.0)] * 4, light=drawn(x, y, np.full(30, 5e3)))
    assert "stars are in the same places" in calibrate("dark", output, fixed).text
    darks, dim = (
        ccd.folder(tmp_path / "c", [(1.0, 0.0)] * 3),
        ccd.folder(tmp_path / "d", [(1.0, 0.0)] * 3, light=9.0),
    )
    assert "Expose it for longer" in calibrate("dark", output, darks, "--flat", dim).text
    fits.writeto(darks / "small.fits", np.zeros((16, 16), np.uint16))
    with pytest.raises(InputError, match=r"small\.fits differs from"):
        calibrate("dark", output, darks)
    assert not list(tmp_path.glob("ccd*"))


def test_the_creusot_darks_clear_that_cameras_frames_of_hot_pixels(data, tmp_path):
    folder = data / "frames/creusot"
    darks = sorted([*folder.glob("black*"), *folder.glob("dark*")])
    with pytest.raises(InputError, match="Give --exposure"):
        calibrate("dark", tmp_path / "dark.toml", *darks)
    ran = calibrate("dark", tmp_path / "dark.toml", *darks, "--exposure", 0.7)
    settings = config(cameras={"main": {"width_px": 808, "height_px": 608}})
    # What is bright at one pixel in five different fields is no star.
    raw = [read_image(path).pixels for path in sorted(folder.glob("[amn]*700000*"))]
    before, after = (
        (np.min([each - np.median(each) for each in frames], axis=0) > 8).sum()
        for frames in (raw, [corrected(ran, each, 0.7, None, settings) for each in raw])
    )
    print(f"hot pixels: {before}, and then {after}")
    assert after < before / 10 and len(find_stars(corrected(ran, raw[0], 0.7, None, settings))) > 50
