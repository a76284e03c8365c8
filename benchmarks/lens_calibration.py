"""Real frames, each left out in turn: our lens calibration against tetra3rs's.

Both get the same centroids. A frame's residuals are those of the same named stars, once a rotation
and a scale have been fitted here, with scipy, to the directions that each calibration gives.
"""

import tempfile
from pathlib import Path

import numpy as np
import tetra3rs
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from benchmarks.report import Report
from rtattitude import Solver, find_stars, read_image
from rtattitude.config.settings import Config
from rtattitude.formats.stored.catalogues import read_catalogue
from rtattitude.service.sensors import distortion_of
from rtattitude.sky.catalogue import SUN_COLOUR, directions
from tests.support.calibrating import calibrate
from tests.support.data import DATA

SETS = {
    "esa": ("esa/*.tiff", 11.43),
    "creusot, 16 mm": ("creusot/[amnps]*.png", 14.27),
    "creusot, 8 mm": ("creusot/8mm*", 28.0),
}
PEER_MODELS = {"radial": {"model": "radial"}, "order 3": {"order": 3}, "order 4": {"order": 4}}


class Frame:
    def __init__(self, path, fov_deg, catalogue):
        image = read_image(path).pixels
        self.path, self.shape, self.stars = path, image.shape[:2], find_stars(image, 300)
        named = Solver(*self.shape[::-1], fov_deg).solve(self.stars).stars
        self.places = np.column_stack([named.x_px, named.y_px])
        self.sky = directions(np.radians(named.ra_deg), np.radians(named.dec_deg))
        self.flux = self.stars.flux[
            [np.argmin(abs(self.stars.x_px - x) + abs(self.stars.y_px - y)) for x, y in self.places]
        ]
        nearest = (catalogue[0] @ self.sky.T).argmax(axis=0)
        self.colour = np.nan_to_num(catalogue[1][nearest] - SUN_COLOUR).clip(-1.2, 2.5)
        self.centre = (np.array(self.shape[::-1]) - 1) / 2
        self.centroids = np.column_stack(
            [np.c_[self.stars.x_px, self.stars.y_px] - self.centre, self.stars.flux]
        )

    def residuals_px(self, tangents, focal_px):
        def misses(x):
            seen = (start * Rotation.from_rotvec(x[:3])).apply(self.sky)
            return ((seen[:, :2] / seen[:, 2:] * (1 + x[3]) - tangents) * focal_px).ravel()

        start = Rotation.align_vectors(np.c_[tangents, np.ones(len(tangents))], self.sky)[0]
        return misses(
            least_squares(misses, np.zeros(4), loss="soft_l1", f_scale=0.3, x_scale=1e-4).x
        )


def ours(others, frame, fov_deg):
    with tempfile.TemporaryDirectory() as folder:
        ran = calibrate(
            "camera", Path(folder) / "lens.toml", *(each.path for each in others), "--fov", fov_deg
        )
        size = {"width_px": frame.shape[1], "height_px": frame.shape[0], "fov_deg": fov_deg}
        settings = ran.applied_to(Config(cameras={"main": size})).cameras["main"]
    tangents = distortion_of(settings).tangents(frame.places, frame.flux, np.nan)
    return tangents / (1 + settings.lens.colour * frame.colour[:, None])


def theirs(database, others, frame, fov_deg, options):
    lists, model = [each.centroids for each in others], None
    for _ in range(2):  # solved again with the first model, it reaches into the corners
        given = (
            {"camera_model": model}
            if model
            else {"fov_estimate_deg": fov_deg, "image_shape": frame.shape}
        )
        solved = [database.solve_from_centroids(each, **given) for each in lists]
        model = database.calibrate_camera(
            solved, lists, image_shape=frame.shape, **options
        ).camera_model
    return np.array([model.pixel_to_tanplane(*place) for place in frame.places - frame.centre])


def main():
    report, stars = (
        Report("Residuals of frames left out, rms for a star and axis"),
        read_catalogue(),
    )
    catalogue = directions(stars.ra_rad[:200_000], stars.dec_rad[:200_000]), stars.colour
    for name, (pattern, fov_deg) in SETS.items():
        frames = [
            Frame(path, fov_deg, catalogue) for path in sorted((DATA / "frames").glob(pattern))
        ]
        database = tetra3rs.SolverDatabase.generate_from_gaia(
            max_fov_deg=1.1 * fov_deg, star_max_magnitude=9.0, verification_stars_per_fov=300
        )
        focal_px, misses = frames[0].shape[1] / 2 / np.tan(np.radians(fov_deg / 2)), {}
        for frame in frames:
            others = [each for each in frames if each is not frame]
            found = {
                "pinhole": (frame.places - frame.centre) / focal_px,
                "ours": ours(others, frame, fov_deg),
            }
            found |= {
                key: theirs(database, others, frame, fov_deg, each)
                for key, each in PEER_MODELS.items()
            }
            for key, tangents in found.items():
                misses.setdefault(key, []).append(frame.residuals_px(tangents, focal_px))
        rms = {key: np.sqrt(np.mean(np.concatenate(each) ** 2)) for key, each in misses.items()}
        report.note(name, ", ".join(f"{key} {value:.3f} px" for key, value in rms.items()))
        report.check("  ours over the pinhole", rms["ours"] / rms["pinhole"], at_most=1)
        report.check(
            "  ours over tetra3rs's best", rms["ours"] / min(map(rms.get, PEER_MODELS)), at_most=1
        )
    report.finish()


if __name__ == "__main__":
    main()
