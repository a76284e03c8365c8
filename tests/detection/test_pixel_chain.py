"""Calibration of pixels, the three fitted centroids, magnitudes, and cameras that send windows."""

import msgpack
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from rtattitude.sim.simulation import Simulation

from rtattitude import InputError, PixelCalibration, find_stars
from rtattitude.config.settings import Config, load_config
from rtattitude.service.offline import build_actors, run_offline
from tests.detection.test_star_finding import grid, residuals_px
from tests.support.data import ROOT
from tests.support.flights import config, edited, fly, message, scenario
from tests.support.scenes import drawn, exposed


@pytest.fixture
def rng():
    return np.random.default_rng(10)


def stars_from(settings, frames):
    answers = run_offline(build_actors(settings), frames)
    return [msgpack.unpackb(m.payload) for m in answers if m.topic.startswith("stars/")]


def test_counts_become_electrons_at_another_exposure_and_temperature(rng):
    light, dark_e_s = rng.uniform(100, 900, (20, 30)), rng.exponential(50, (20, 30))
    flat, gain = (
        rng.uniform(0.7, 1.3, (20, 30)),
        np.repeat([[2.0, 2.5]], 15, axis=1) * np.ones((20, 1)),
    )
    flat /= np.median(flat)
    counts = 200 + (light * flat + dark_e_s * 0.5 * 4) / gain
    calibration = PixelCalibration(
        bias=200,
        gain=gain,
        dark=200 + dark_e_s * 3 / gain,
        dark_exposure_s=3,
        dark_temperature_c=-10,
        dark_doubling_c=6,
        flat=7 * flat,
    )
    assert calibration.apply(counts, 0.5, temperature_c=2) == pytest.approx(light, abs=0.01)
    window = calibration.apply(counts[5:11, 12:20], 0.5, 2, origin_px=(12, 5))
    assert window == pytest.approx(light[5:11, 12:20], abs=0.01)


def test_bad_and_dead_pixels_take_their_neighbours_mean():
    image, flat, bad = (
        np.add.outer(np.arange(9.0), np.arange(9.0)),
        np.ones((9, 9)),
        np.zeros((9, 9)),
    )
    flat[2, 2], flat[6, 2], bad[5, 6] = 0.0, np.nan, 1
    spoiled = np.where((flat != 1) | (bad == 1), 9999, image)
    assert PixelCalibration(flat=flat, bad=bad).apply(spoiled) == pytest.approx(image)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: PixelCalibration(dark=np.ones((4, 4))), "dark_exposure_s"),
        (lambda: PixelCalibration(flat=np.ones((4, 4)), bad=np.ones((4, 5))), "one size"),
        (lambda: PixelCalibration(flat=np.ones((4, 4))).apply(np.ones((5, 4))), "overruns"),
        (lambda: find_stars(np.ones((30, 30)), method="best"), "auto, moment, gaussian, psf"),
        (
            lambda: find_stars(np.ones((30, 30)), method="psf", psf=np.zeros((5, 5))),
            "image of a star",
        ),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


@pytest.mark.parametrize(
    ("method", "within_px"), [("moment", 0.04), ("gaussian", 0.013), ("psf", 0.014)]
)
def test_each_method_finds_the_stars_with_true_sigmas_and_a_chi_squared_near_one(
    method, within_px, rng
):
    errors, sigmas, chi2 = [], [], []
    for _ in range(8):
        x, y = grid(rng)
        stars = find_stars(exposed(drawn(x, y, 1e4), rng), method=method)
        miss, nearest = residuals_px(stars, x, y)
        errors, sigmas, chi2 = (
            [*errors, miss],
            [*sigmas, stars.sigma_px[nearest]],
            [*chi2, stars.chi2[nearest]],
        )
        assert np.median(stars.flux) == pytest.approx(1e4, rel=0.02)
    assert np.std(errors) < within_px and np.mean(chi2) == pytest.approx(1, abs=0.15)
    assert np.std(errors) / np.mean(sigmas) == pytest.approx(1, abs=0.25)


def test_chi_squared_shows_a_companion(rng):
    x, y = grid(rng)
    stars = find_stars(
        exposed(drawn(x, y, 2e4) + drawn(x[:1] + 1.8, y[:1], 5e3), rng), method="gaussian"
    )
    assert stars.chi2.argmax() == residuals_px(stars, x, y)[1][0] and stars.chi2.max() > 3


def test_a_measured_psf_beats_a_gaussian_on_stars_with_coma(rng):
    def coma(x, y, flux, **size):
        return drawn(x, y, 0.7 * flux, 0.45, **size) + drawn(
            x + 0.9, y + 0.5, 0.3 * flux, 0.9, **size
        )

    offsets = np.arange(-20, 21) / 4
    table = [
        [
            coma(np.array([10 - dx]), np.array([10 - dy]), 1.0, size=(21, 21))[10, 10]
            for dx in offsets
        ]
        for dy in offsets
    ]
    x, y = grid(rng)
    image = exposed(coma(x, y, 5e4), rng)
    gaussian, measured, given = (
        find_stars(image, **options)
        for options in (
            {"method": "gaussian"},
            {"method": "psf"},
            {"method": "psf", "psf": table, "psf_oversample": 4},
        )
    )
    scatter = [
        residuals_px(stars, x, y)[0].std(axis=1).max() for stars in (gaussian, measured, given)
    ]
    assert scatter[2] < 0.8 * scatter[0] and scatter[1] < scatter[0]
    assert abs(residuals_px(given, x, y)[0]).max() < 0.02  # and only a given PSF knows its centre
    assert np.median(measured.chi2) < np.median(gaussian.chi2) / 3 and np.median(given.chi2) < 1.5


def test_the_service_applies_the_configs_maps_from_files_beside_it(tmp_path):
    camera = {
        "main": {"hot_pixel_fwhm_px": 2.0, "hot_pixel_share": 3e-3, "cosmic_rays_per_frame": 0.0}
    }
    flight = scenario(duration_s=3.0, cameras=camera)
    capped = scenario(cameras={"main": camera["main"] | {"zero_point_e_s": 1e-9, "sky_e_s": 0.0}})
    shutter = Simulation(capped).cameras["main"]
    dark = np.mean([shutter.image(seq, 0.0) for seq in range(100, 116)], axis=0, dtype=np.float32)
    tifffile.imwrite(tmp_path / "dark.tif", dark)
    text = (ROOT / "configs/float.toml").read_text()
    text += "[cameras.main.pixels]\nbias_counts = 1310.7\ngain_e_per_count = 0.3114\n"
    text += 'dark = "dark.tif"\n'
    (tmp_path / "a.toml").write_text(text + 'dark_exposure_s = 0.03\ncentroid = "gaussian"\n')

    flown = fly(flight, load_config(tmp_path / "a.toml"))
    assert flown.t_s[0] < 0.2 and (flown.rms_arcsec(1)[1:] < 0.8).all()
    # 3e6 electrons a second at G = 0, less some vignetting.
    assert flown.status.cameras["main"].zero_point_mag == pytest.approx(
        2.5 * np.log10(3e6 * 0.9), abs=0.1
    )

    tifffile.imwrite(tmp_path / "dark.tif", dark[:100])
    with pytest.raises(InputError, match=r"dark\.tif must be a grey image of 1024 × 768"):
        build_actors(load_config(tmp_path / "a.toml"))


def test_star_lists_carry_magnitudes_once_the_zero_point_is_known():
    simulation = Simulation(scenario(duration_s=2.0, cameras={"main": {"vignetting": 0.0}}))
    first, *_, last = stars_from(config(), (m for _, m in simulation.messages()))
    truth = simulation.cameras["main"].light.expose(1.915, 0.0)
    x, y = np.array(last["x_px"][:30]), np.array(last["y_px"][:30])
    nearest = np.hypot(x[:, None] - truth.x_px.mean(1), y[:, None] - truth.y_px.mean(1)).argmin(1)
    misses = last["magnitude"][:30] + 2.5 * np.log10(truth.electrons[nearest] / 9e4)
    assert "magnitude" not in first and np.median(abs(misses)) < 0.1


def test_a_camera_that_sends_only_small_windows_is_solved_and_tracked():
    def as_windows(timed):
        for t_s, each in timed:
            if each.topic != "frame/main":
                yield t_s, each
                continue
            image = np.frombuffer(msgpack.unpackb(each.payload)["pixels"], "<u2").reshape(768, 1024)
            stars = find_stars(image, 8)
            for x, y in np.clip(
                np.c_[stars.x_px, stars.y_px].astype(int) - 4, 0, (1014, 758)
            ).tolist():
                pixels = image[y : y + 10, x : x + 10].tobytes()
                yield t_s, edited(each, x0_px=x, y0_px=y, width_px=10, height_px=10, pixels=pixels)

    flown = fly(scenario(duration_s=5.0), tamper=as_windows)
    assert (
        flown.t_s[0] < 0.2 and (flown.rms_arcsec(1)[1:] < 0.8).all() and 0.8 < flown.nees.mean() < 8
    )
    assert flown.status.cameras["main"].matched >= 7 and flown.counts("stars/main")["received"] < 60


@pytest.mark.parametrize("method", ["moment", "gaussian"])
def test_chandras_real_windows_give_steady_centroids(method, data):
    camera = {"width_px": 1024, "height_px": 1024, "fov_deg": 1.42, "pixels": {"centroid": method}}
    for slot in range(8):
        rows = fits.getdata(data / f"chandra-windows/test_level0_{slot}.fits.gz")
        frames = [
            message(
                "frame/aca",
                t_ns=round(row["TIME"] * 1e9),
                exposure_s=float(row["INTEG"]),
                width_px=len(row["IMGRAW"]),
                height_px=len(row["IMGRAW"]),
                dtype="u16",
                pixels=row["IMGRAW"].clip(0).round().astype("<u2").tobytes(),
                x0_px=int(row["IMGCOL0"]) + 512,
                y0_px=int(row["IMGROW0"]) + 512,
            )
            for row in rows
        ]
        found = stars_from(Config(cameras={"aca": camera}), frames)
        assert [len(each["x_px"]) for each in found] == [1] * len(rows)
        # The spacecraft dithers, slowly: what a parabola leaves is the scatter.
        t_s, places = (
            rows["TIME"] - rows["TIME"][0],
            np.array([each["x_px"] + each["y_px"] for each in found]),
        )
        scatter_px = np.sqrt(np.polyfit(t_s, places, 2, full=True)[1].mean() / (len(rows) - 3))
        print(f"slot {slot}, {method}: {scatter_px:.3f} px")
        assert scatter_px < (0.02 if slot < 3 else 0.15)  # the first three are fiducial lights
