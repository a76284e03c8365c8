"""A shaken star's centroid must be its mean place over the exposure."""

import numpy as np
import pytest

from rtattitude.detection.centroids.skew import SkewCorrection
from rtattitude.detection.finder import Finder
from rtattitude.detection.pixels import as_pixels

PLACES = np.stack(np.meshgrid(np.arange(30, 290, 45.3), np.arange(30, 220, 41.7)), -1).reshape(
    -1, 2
)


def shared_errors_px(path_of):
    """What all of a frame's stars have in common, before and after; and the frames corrected."""
    rng, skew, finder, found = np.random.default_rng(1), SkewCorrection(), Finder(100), []
    for _ in range(30):
        path = path_of(rng)
        x, y = (PLACES[:, None] + path - path.mean(axis=0)).reshape(-1, 2).T
        across, down = (
            np.exp(-((np.arange(size) - at[:, None]) ** 2) / 1.6)
            for size, at in ((320, x), (240, y))
        )
        image = rng.poisson(100 + down.T @ across * 4_000 / len(path)).astype(np.uint16)
        stars = finder.search_frame(pixels := as_pixels(image))

        def error_px(stars):
            apart = stars[:, None, :2] - PLACES
            return np.median(apart[np.arange(len(stars)), abs(apart).sum(2).argmin(1)], axis=0)

        again = skew.corrected(pixels, stars)
        found.append([np.hypot(*error_px(stars)), np.hypot(*error_px(again)), again is not stars])
    return np.sqrt((np.array(found)[5:] ** 2).mean(axis=0))


@pytest.mark.parametrize("amplitude_px", [0.5, 1.5])
def test_a_shaken_frames_stars_are_at_their_mean_places(amplitude_px):
    def path_of(rng):
        t = np.linspace(0, 1, 41)[:, None]
        return t * [4.0, 0.0] + amplitude_px * np.sin(7.2 * t + rng.uniform(0, 7, 2))

    before, after, corrected = shared_errors_px(path_of)
    assert corrected == 1 and after < 0.02 and before > 4 * after


def test_a_lopsided_lens_is_let_be():
    coma = np.array([[0.0, 0.0]] * 4 + [[1.5, 1.0]])
    before, after, corrected = shared_errors_px(lambda _: coma)
    assert before == after > 0.03 and not corrected
