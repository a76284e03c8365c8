"""A hint lowers the stars that are needed by its odds, and a wrong one does no harm."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtattitude import InputError, Solver
from tests.support.scenes import NO_STARS, error_rad, scene, with_false_stars


def pointing(body):
    ra_deg, down_deg, _ = body.as_euler("ZYX", degrees=True)
    return ra_deg % 360, -down_deg


def share_solved(count, hint, error_deg=None, fields=150):
    rng, solver, solved = np.random.default_rng(4), Solver(1024, 768, 11.4, error_deg), 0
    for body in Rotation.random(fields, rng=rng):
        if found := solver.solve(scene(body, rng, count), near=hint(*pointing(body))):
            assert (abs(error_rad(found.q, body)) < 6 * np.radians(found.sigma_arcsec) / 3600).all()
            solved += 1
    return solved / fields


def test_four_stars_are_nearly_always_enough_with_a_hint():
    assert share_solved(4, lambda *_: None) < 0.6 < 0.85 < share_solved(4, lambda a, d: (a, d))


def test_three_are_enough_only_if_it_is_close():
    assert share_solved(3, lambda a, d: (a, d, 0.2), 0.01) > 0.3
    assert share_solved(3, lambda a, d: (a, d, 30.0), 0.01) == 0


def test_a_wrong_hint_falls_back_to_blind():
    assert share_solved(12, lambda a, d: ((a + 40) % 360, -d, 0.5)) == 1
    assert share_solved(3, lambda a, d: (a, d - 3 * np.sign(d), 0.2), 0.01) == 0


def test_a_hint_makes_nothing_of_random_points():
    rng, solver = np.random.default_rng(6), Solver(1024, 768, 11.4)
    for body in Rotation.random(1_500, rng=rng):
        points = with_false_stars(NO_STARS, rng.integers(3, 7), rng)
        assert not solver.solve(points, near=(*pointing(body), rng.choice([0.1, 2.0, 20.0])))


@pytest.mark.parametrize(
    "near", [(1,), (1, 2, 3, 4), "12", (400, 0), (0, 91), (0, 0, 0), (np.nan, 0), 5]
)
def test_a_bad_hint_is_refused(near):
    with pytest.raises(InputError, match="near"):
        Solver(1024, 768, 11.4).solve(NO_STARS, near=near)
