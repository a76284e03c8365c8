import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from rtattitude import InputError, find_stars
from rtattitude.detection import exclusion_mask, peaks, search, sweep_rows
from rtattitude.detection.centroids import moments
from rtattitude.detection.finder import Finder
from rtattitude.detection.frame_statistics import frame_statistics
from rtattitude.detection.pixels import as_pixels
from rtattitude.detection.stars import brightest_first
from tests.support.bounds import centroid_information
from tests.support.scenes import drawn, exposed


@pytest.fixture
def rng():
    return np.random.default_rng(4)


def grid(rng, step=32):
    x, y = np.mgrid[step // 2 : 256 : step, step // 2 : 192 : step].reshape(2, -1)
    return x + rng.uniform(-0.5, 0.5, len(x)), y + rng.uniform(-0.5, 0.5, len(y))


def residuals_px(stars, x, y):
    """For each true star, the nearest detection's offset and number."""
    nearest = np.hypot(x[:, None] - stars.x_px, y[:, None] - stars.y_px).argmin(axis=1)
    return np.array([stars.x_px[nearest] - x, stars.y_px[nearest] - y]), nearest


def test_pixel_zero_is_the_centre_of_the_first_pixel_and_the_brightest_star_is_first():
    stars = find_stars(drawn([40.0, 100.25], [30.0, 150.75], [1e3, 1e4]))
    assert stars.x_px == pytest.approx([100.25, 40.0], abs=0.002)
    assert stars.y_px == pytest.approx([150.75, 30.0], abs=0.002)
    assert stars.flux == pytest.approx([1e4, 1e3], rel=0.03)


@pytest.mark.parametrize("sigma_px", [0.45, 0.6, 0.9, 1.6, 3.0])
@pytest.mark.parametrize("brightness", [1.0, 30.0])
def test_centroids_are_near_the_cramer_rao_bound_and_their_sigmas_true(sigma_px, brightness, rng):
    electrons, errors, sigmas = 900 * max(sigma_px, 0.7) * brightness, [], []
    for _ in range(20):
        x, y = grid(rng)
        stars = find_stars(exposed(drawn(x, y, electrons, sigma_px), rng))
        miss, nearest = residuals_px(stars, x, y)
        found = abs(miss).max(axis=0) < 3
        errors.extend(miss.T[found])
        sigmas.extend(stars.sigma_px[nearest][found])
    assert len(errors) > 0.995 * 20 * 48
    rms = np.sqrt(np.mean(np.square(errors)))
    assert rms * np.sqrt(centroid_information(electrons, sigma_px, np.hypot(10, 5))) < 1.15
    # The sharpest stars hide the gain, so their sigmas err on the safe side.
    assert (0.7 if sigma_px > 0.5 else 0.4) < rms / np.sqrt(np.mean(np.square(sigmas))) < 1.3


def test_saturated_stars_are_kept_however_large(rng):
    x, y = np.array([60.3, 180.6]), np.array([90.7, 100.2])
    light = drawn(x[:1], y[:1], 3e6, 1.0) + drawn(x[1:], y[1:], 1e9, 3.0)
    faint = drawn([20, 120, 230, 120], [20, 20, 170, 170], 3e3)
    stars = find_stars(exposed(light + faint, rng))
    miss, nearest = residuals_px(stars, x, y)
    assert len(stars) == 6 and nearest.tolist() == [1, 0]
    assert abs(miss).max() < 0.1


def test_hot_pixels_and_cosmic_rays_are_left_out(rng):
    x, y = grid(rng, step=64)
    light = drawn(x, y, 4e3)
    light[rng.choice([5, 64, 128, 180], 30), rng.choice(np.arange(6, 250, 8), 30, False)] += (
        rng.uniform(200, 30_000, 30)
    )
    light[50, 50:57] += 3e3
    light[np.arange(110, 116), np.arange(120, 126)] += 3e3
    light[[112, 112, 113, 113, 114, 114], [190, 191, 191, 192, 192, 193]] += 2e3
    stars = find_stars(exposed(light, rng))
    assert len(stars) == len(x)
    assert abs(residuals_px(stars, x, y)[0]).max() < 0.15


def test_a_sloping_vignetted_sky_neither_hides_stars_nor_makes_them(rng):
    rows, columns = np.mgrid[:192, :256]
    sky = 20_000 * np.exp(-((rows - 90) ** 2 + (columns - 60) ** 2) / 150**2)
    x, y = grid(rng)
    stars = find_stars(exposed(drawn(x, y, 2e4) + sky, rng))
    assert len(stars) == len(x)
    assert abs(residuals_px(stars, x, y)[0]).max() < 0.2


def test_noise_alone_gives_next_to_nothing(rng):
    assert len(find_stars(exposed(np.zeros((1024, 1024)), rng))) <= 2


@pytest.mark.parametrize(
    "convert",
    [
        lambda image: image.astype(">u2"),
        lambda image: image.astype(np.int32) - 40_000,
        lambda image: image.astype(np.float32) * 1e-20,
        lambda image: image * 1e200,
        lambda image: np.asfortranarray(image),
        lambda image: np.dstack([image] * 3),
        lambda image: np.where(np.arange(256) == 0, np.nan, image),
        lambda image: image.tolist(),
    ],
)
def test_the_kind_of_array_makes_no_difference(convert, rng):
    image = exposed(drawn(*grid(rng), np.linspace(2e3, 9e4, 48)), rng)
    wanted, found = find_stars(image), find_stars(convert(image))
    assert found.x_px == pytest.approx(wanted.x_px, abs=0.005)


@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (3, 2), (7, 7), (40, 1), (33, 97)])
@pytest.mark.parametrize("level", [0, 255])
def test_tiny_and_blank_images_have_no_stars(shape, level):
    assert len(find_stars(np.full(shape, level, np.uint8))) == 0


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (np.zeros(9), "2-D"),
        (np.zeros((0, 5)), "2-D"),
        (np.full((9, 9), np.nan), "no finite pixel"),
        (np.zeros((9, 9), complex), "real numbers"),
        ("night.png", "real numbers"),
    ],
)
def test_what_is_not_an_image_is_refused(image, cause):
    with pytest.raises(InputError, match=cause):
        find_stars(image)


def test_windows_give_the_centroids_that_the_whole_frame_does(rng):
    x, y = grid(rng)
    pixels = as_pixels(exposed(drawn(x, y, np.linspace(2e3, 9e4, 48)), rng))
    finder, guesses = Finder(100), np.column_stack([x + 2.4, y - 1.7])
    assert finder.search_windows(pixels, guesses, 4) is None
    whole = finder.search_frame(pixels)
    empty = [[32.0, 32.0], [-50.0, 900.0]]
    windowed = finder.search_windows(pixels, np.vstack([guesses, guesses[:1], empty]), 4)
    assert windowed[:, :2] == pytest.approx(whole[:, :2], abs=0.002)


def peaks_of(image):
    return peaks.find_peaks(as_pixels(image), frame_statistics(as_pixels(image)))


def test_the_sweep_matches_its_plain_twin(rng):
    image = exposed(drawn(*grid(rng), 3e3), rng)
    smooth = ndimage.correlate(image.astype(float), np.outer([1, 2, 1], [1, 2, 1]) / 16)
    response = smooth - sum(np.roll(smooth, by, axis) for by in (3, -3) for axis in (0, 1)) / 4
    rows, columns = np.nonzero((smooth == ndimage.maximum_filter(smooth, 3)) & (response > 100))

    found = peaks_of(image)
    finest = found.table[found.table[:, peaks.PEAK_SCALE] == 1][: len(rows)]
    assert sorted(finest[:, :2].tolist()) == sorted(np.column_stack([columns, rows]).tolist())
    x, y = finest[:, :2].astype(int).T
    strength = finest[:, peaks.PEAK_SNR] * finest[:, peaks.PEAK_NOISE] * np.sqrt(45) / 16
    assert strength == pytest.approx(response[y, x], rel=0.01)


def test_each_levels_noise_map_reads_the_pixel_noise(rng):
    maps = peaks_of(exposed(np.zeros((1024, 1024)), rng)).noise_maps
    assert [each.mean() for each in maps] == pytest.approx([np.hypot(10, 5)] * 4, rel=0.04)


@pytest.mark.parametrize("shape", [(193, 255), (256, 320)])
@pytest.mark.parametrize(("kind", "offset", "scale"), [("u2", 0, 1), ("u2", 90, 4), ("u1", 7, 64)])
def test_halving_matches_its_plain_twin(shape, kind, offset, scale, rng):
    pixels = as_pixels(image := rng.integers(0, 256, shape).astype(kind))
    counts = (image.astype(float) - offset).clip(0) * scale
    wanted = ndimage.correlate(counts, np.outer([1, 2, 1], [1, 2, 1]) / 16, mode="nearest")[
        ::2, ::2
    ]
    halved = np.zeros(wanted.shape, np.uint16)
    for band in range(3):
        sweep_rows.halve(pixels.u8, pixels.u16, offset, scale, halved, 3, band)
    assert (halved >= wanted).all() and (halved <= wanted + 1.5).all()  # each mean rounds up


@pytest.mark.parametrize("brightest", [3, 60_000])
def test_a_windows_summit_matches_its_plain_twin(brightest, rng):
    """With few levels there are ties, which go to the first of those nearest the centre."""
    for image in rng.integers(0, brightest, (30, 21, 21)).astype(np.uint16):
        smooth = ndimage.correlate(image.astype(float), np.outer([1, 2, 1], [1, 2, 1]))[4:17, 4:17]
        y, x = min(np.argwhere(smooth == smooth.max()) + 4, key=lambda at: abs(at - 10).sum())
        assert search._brightest_near(as_pixels(image), 10.2, 9.9, 6, moments.new_patch()) == (x, y)


@pytest.mark.parametrize(("side", "window"), [(9, 0.9), (21, 8.0), (87, 160.0)])
def test_windowed_moments_match_their_plain_twin(side, window, rng):
    patch, (x, y) = moments.new_patch(), side // 2 + rng.uniform(-1, 1, 2)
    patch[:side, :side] = 30_000 + rng.uniform(0, 100, (side, side))
    v, u = np.mgrid[:side, :side] - np.reshape([y, x], (2, 1, 1))
    light = (patch[:side, :side] - 30_000) * np.exp(-(u**2 + v**2) / (2 * window))
    dx, dy = np.average(u, weights=light), np.average(v, weights=light)
    u, v = u - dx, v - dy
    central = (
        np.average(each, weights=light) for each in (u * u, v * v, u * v, u * u * v, u * v * v)
    )
    found = moments._moments(patch, side, 30_000.0, x, y, window)
    assert found == pytest.approx((light.sum(), dx, dy, *central), rel=1e-6, abs=1e-6 * window)


def test_the_exclusion_mask_matches_its_plain_twin(rng):
    mask, plain = exclusion_mask.empty_mask(50, 70), np.zeros((25, 35), bool)
    for x, y, radius in rng.uniform([6, 6, 1], [62, 42, 6], (8, 3)):
        exclusion_mask.exclude(mask, x, y, radius)
        (left, top), (right, bottom) = (
            np.add.outer([1 - radius, radius - 1], [x, y]) + 0.5
        ).astype(int) // 2
        plain[top : bottom + 1, left : right + 1] = True
    found = [
        [exclusion_mask.is_excluded(mask, x, y) for x in np.arange(70.0)] for y in np.arange(50.0)
    ]
    assert (found == plain.repeat(2, 0).repeat(2, 1)).all()


def test_bands_lose_no_star_at_their_seams_and_threads_change_nothing(rng, monkeypatch):
    x = np.arange(12.3, 250, 12)
    y = np.resize([63.5, 64.6, 127.2, 128.0, 129.4, 190.1, 192.0], len(x))
    image = exposed(drawn(x, y, np.linspace(4e3, 9e4, len(x)), size=(256, 256)), rng)
    whole = find_stars(image)
    monkeypatch.setattr(peaks, "_LEAST_BANDED_PIXELS", 0)
    one, three = find_stars(image, threads=1), find_stars(image, threads=3)
    assert len(one) == len(x) and one.x_px == pytest.approx(whole.x_px, abs=0.002)
    assert (one.x_px == three.x_px).all() and (one.sigma_px == three.sigma_px).all()
    with pytest.raises(InputError, match="threads must be"):
        find_stars(image, threads=0)


@given(st.lists(st.integers(0, 9), max_size=160))
def test_sorting_by_flux_is_numpys_stable_sort(fluxes):
    table = np.column_stack([range(len(fluxes)), fluxes, fluxes, fluxes]).astype(float)
    wanted = table[np.argsort(-table[:, 2], kind="stable")]
    assert brightest_first(table).tolist() == wanted.tolist()
