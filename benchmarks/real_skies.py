"""Real frames with default settings: how many are solved, and how well their stars are placed."""

from functools import partial

import numpy as np
import sep
import tetra3rs
from scipy.spatial import cKDTree

from benchmarks.report import Report
from rtattitude import Solver, find_stars, read_image
from rtattitude.detection.finder import Finder
from rtattitude.detection.pixels import as_pixels
from rtattitude.formats.stored.catalogues import read_catalogue
from rtattitude.sky.catalogue import directions, tangent_vectors
from tests.support.bounds import centroid_information
from tests.support.data import DATA, attitude, real_frames
from tests.support.scenes import drawn, exposed

ESA_YEARS = 2019.58 - 2016.0


def solved_frames(report):
    right = wrong = with_truth = 0
    for folder in sorted((DATA / "frames").iterdir()):
        frames = real_frames(folder)
        for number, frame in enumerate(frames):
            fov_deg = (frame.truth or next(each.truth for each in frames if each.truth))["fov_deg"]
            solver = Solver(
                frame.width_px, frame.height_px, fov_deg * (1.02 if number % 2 else 0.98)
            )
            found = solver.solve(read_image(frame.path).pixels)
            if frame.truth:
                is_right = found.solved and frame.is_solved_right(found.q, found.mirrored)
                right, wrong, with_truth = (
                    right + is_right,
                    wrong + (found.solved and not is_right),
                    with_truth + 1,
                )
            wrong += frame.no_stars and found.solved
    report.check(f"solved right, of {with_truth}, with the field 2 % off", right, at_least=51)
    report.check("solved wrong, or with no stars in them", wrong, at_most=0)


def by_rtattitude(image):
    stars = find_stars(image)
    return np.column_stack([stars.x_px, stars.y_px])


def by_quick_look(image):
    """What `Solver` measures on its first, fast pass over an image."""
    return Finder(200).search_frame(as_pixels(image), coarse=True)[:, :2]


def by_sep(image, window_px=None):
    light = image.astype(np.float32)
    background = sep.Background(light)
    light -= background.back()
    found = sep.extract(light, 3.0, err=background.rms(), minarea=3)
    if window_px is None:  # as SExtractor's manual has it, from the radius of half the light
        window_px = (
            sep.flux_radius(light, found["x"], found["y"], 6 * found["a"], 0.5)[0] * 2 / 2.35
        )
    return np.column_stack(sep.winpos(light, found["x"], found["y"], window_px)[:2])


def by_tetra3rs(image):
    found = tetra3rs.extract_centroids_fast(image).centroids
    return np.array([(each.x + 511.5, each.y + 383.5) for each in found])


def residuals_px(plane, measured):
    """After an affine map and k1, by least squares."""
    x, y = plane.T
    one, zero, radial = np.ones_like(x), np.zeros((len(x), 3)), (x**2 + y**2) / 512**2
    affine = np.column_stack([one, x, y])
    design = np.block(
        [[affine, zero, (x * radial)[:, None]], [zero, affine, (y * radial)[:, None]]]
    )
    return measured.T.ravel() - design @ np.linalg.lstsq(design, measured.T.ravel())[0]


def centroids_on_esa(report, faintest):
    stars = read_catalogue()
    bright = stars.magnitude < faintest
    motion = tangent_vectors(
        stars.ra_rad, stars.dec_rad, stars.motion_east_rad_yr, stars.motion_north_rad_yr
    )
    places = directions(stars.ra_rad, stars.dec_rad) + motion * ESA_YEARS
    # With no neighbour of the catalogue's within 4 px: those measure the catalogue, not the finder.
    alone = cKDTree(places).query(places[bright], k=2)[0][:, 1] > np.radians(160 / 3600)
    places = places[bright][alone]

    finders = {"rtattitude": by_rtattitude, "quick": by_quick_look, "tetra3rs": by_tetra3rs}
    finders |= {f"sep {px}": partial(by_sep, window_px=px) for px in (None, 0.5, 0.7, 0.9, 1.2)}
    misses = {name: [] for name in finders}
    for frame in real_frames(DATA / "frames/esa"):
        image, truth = read_image(frame.path).pixels, frame.truth
        ahead, left, up = (
            attitude(truth["ra_deg"], truth["dec_deg"], truth["roll_deg"]).inv().apply(places).T
        )
        plane = (
            -512
            / np.tan(np.radians(truth["fov_deg"]) / 2)
            * np.column_stack([left, up])[ahead > 0.99]
        )
        plane /= ahead[ahead > 0.99, None]
        found = {name: finder(image) for name, finder in finders.items()}
        nearest = {
            name: cKDTree(each).query(plane + np.array([511.5, 383.5]))
            for name, each in found.items()
        }
        common = np.all([gap < 1.5 for gap, _ in nearest.values()], axis=0)
        for name, (_, which) in nearest.items():
            misses[name].extend(residuals_px(plane[common], found[name][which[common]]))
    rms = {name: np.sqrt(np.mean(np.square(each))) for name, each in misses.items()}
    ours, quick, theirs = (rms.pop(name) for name in ("rtattitude", "quick", "tetra3rs"))
    label = (
        f"px per axis, on {len(misses['tetra3rs']) // 2} stars to G = {faintest:g} that all find"
    )
    report.note(
        label,
        f"{ours:.4f} (quick look {quick:.4f}); sep {min(rms.values()):.4f}; tetra3rs {theirs:.4f}",
    )
    report.check(
        "  over sep's winpos, with the best of five windows", ours / min(rms.values()), at_most=1
    )


def centroids_in_simulation(report):
    rng = np.random.default_rng(1)
    grid = np.mgrid[24:512:48, 24:384:48].reshape(2, -1)
    for fwhm_px in (1.0, 1.5, 2.5, 4.0, 8.0):
        sigma_px, ratios = fwhm_px / 2.355, []
        for snr in (15, 60, 300):
            electrons, errors = snr * 11.2 * np.sqrt(4 * np.pi * (sigma_px**2 + 1 / 12)), []
            for _ in range(20):
                x, y = grid + rng.uniform(-0.5, 0.5, grid.shape)
                found = by_rtattitude(exposed(drawn(x, y, electrons, sigma_px, (512, 384)), rng))
                gaps, _ = cKDTree(found).query(np.column_stack([x, y]))
                errors.extend(gaps[gaps < 3])
            bound = centroid_information(electrons, sigma_px, np.hypot(10, 5)) ** -0.5
            ratios.append(np.sqrt(np.mean(np.square(errors)) / 2) / bound)
        report.check(
            f"{fwhm_px:g} px stars over the Cramér–Rao bound, at worst", max(ratios), at_most=1.15
        )


def main():
    report = Report("Real skies, and centroids")
    if DATA.is_dir():
        solved_frames(report)
        for faintest in (6.7, 8.0):
            centroids_on_esa(report, faintest)
    else:
        report.note("real frames", f"skipped: no data at {DATA}")
    centroids_in_simulation(report)
    report.finish()


if __name__ == "__main__":
    main()
