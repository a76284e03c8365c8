import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist, squareform
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

from rtattitude.detection.stars import as_table
from rtattitude.formats.stored.index_cache import load_index
from rtattitude.geometry.camera import Lens, back_project
from rtattitude.geometry.normal import normal_cdf
from rtattitude.sky.astrometry import CATALOGUE_SKY
from rtattitude.starid import pose
from rtattitude.starid.chart import Scale
from rtattitude.starid.lost_in_space.pool import pooled
from rtattitude.starid.match import identify_direct
from rtattitude.starid.single_frame import misfit_px
from rtattitude.starid.view import log_crowding, stars_in_view
from rtattitude.starid.wahba import q_method, without_bad_stars
from tests.support.data import attitude
from tests.support.scenes import BODY_FROM_CAMERA, NO_STARS, error_rad, scene, with_false_stars

LENS = Lens.pinhole(1024, 768, 11.4)


@pytest.fixture
def rng():
    return np.random.default_rng(5)


@pytest.fixture(scope="module")
def chart():
    return load_index(Scale.of(LENS)).chart


def pairs_for(camera, rng, count=12):
    pixels = rng.uniform(0, (1023, 767), (count, 2))
    sigma_px = np.linspace(0.05, 0.4, count)
    pairs = np.zeros((count, pose.PAIR_COLUMNS))
    pairs[:, :3] = camera.apply([back_project(LENS, *each) for each in pixels])
    pairs[:, 3:5] = pixels + sigma_px[:, None] * rng.normal(size=(count, 2))
    pairs[:, pose.PAIR_VARIANCE], pairs[:, pose.PAIR_STAR] = sigma_px**2, np.arange(count)
    return pairs


@pytest.mark.parametrize(
    "turn", [[0, 0, 0], [np.pi, 0, 0], [0, np.pi, 0], [0, 0, np.pi], [1, -2, 2]]
)
@pytest.mark.parametrize("count", [2, 12])
def test_q_method_agrees_with_scipy_even_at_180_degrees(turn, count, rng):
    pairs = pairs_for(Rotation.from_rotvec(turn), rng, count)
    rays = np.array([back_project(LENS, *each) for each in pairs[:, 3:5]])
    weights = 1 / (pairs[:, pose.PAIR_VARIANCE] * rays[:, 2] ** 3)
    wanted = Rotation.align_vectors(pairs[:, :3], rays, weights)[0]
    assert np.linalg.norm(error_rad(q_method(pairs, LENS).q_icrs_from_camera, wanted)) < 1e-9


def test_q_methods_covariance_and_taste_have_their_distributions(rng):
    nees, taste = [], []
    for camera in Rotation.random(600, rng=rng):
        found = q_method(pairs_for(camera, rng), LENS)
        error = error_rad(found.q_icrs_from_camera, camera)
        nees.append(error @ np.linalg.solve(found.covariance, error))
        taste.append(found.taste)
    assert np.mean(nees) == pytest.approx(3, abs=0.3)
    assert np.mean(taste) == pytest.approx(2 * 12 - 3, abs=0.8)


def test_taste_removes_the_bad_stars_and_only_those(rng):
    pairs = pairs_for(Rotation.random(rng=rng), rng, 20)
    assert len(without_bad_stars(pairs, LENS)[0]) == 20
    pairs[0, pose.PAIR_X] += 2.0  # the heaviest, which drags the fit toward itself
    pairs[7, pose.PAIR_Y] -= 3.0
    kept = without_bad_stars(pairs, LENS)[0][:, pose.PAIR_STAR]
    assert set(range(20)) - set(kept) == {0, 7}


@pytest.mark.parametrize("place", [(0, 0), (180, 10), (359.99, -40), (10, 90), (200, -90), (5, 85)])
def test_the_view_is_the_brightest_of_all_chart_stars_on_the_sensor(place, chart):
    camera = attitude(*place, 33) * BODY_FROM_CAMERA
    rays = camera.inv().apply(chart.stars[:, :3].copy())
    on = (rays[:, 2] > 0) & (abs(rays[:, :2] / rays[:, 2:] * LENS.focal_px) < (512, 384)).all(
        axis=1
    )
    view = stars_in_view(chart, CATALOGUE_SKY, pose.Pose(tuple(camera.as_quat()), LENS), 0.0, 70)
    assert view[:, pose.PAIR_STAR].tolist() == np.flatnonzero(on)[:70].tolist()


def direct(stars, believed, sigma_rad, chart):
    start = pose.Pose(tuple((believed * BODY_FROM_CAMERA).as_quat()), LENS)
    prior = pose.pose_prior(start, sigma_rad, 1e-4, 1e-4)
    return identify_direct(as_table(stars), 1024.0 * 768.0, chart, CATALOGUE_SKY, prior)


@pytest.mark.parametrize(
    ("count", "false", "sigma_deg"), [(1, 0, 0.002), (3, 0, 0.3), (15, 8, 0.5)]
)
def test_direct_match_names_the_stars_within_the_priors_gates(count, false, sigma_deg, chart, rng):
    found = 0
    for body in Rotation.random(100, rng=rng):
        stars = with_false_stars(scene(body, rng, count), false, rng)
        believed = body * Rotation.from_rotvec(rng.normal(0, sigma_deg, 3), degrees=True)
        if match := direct(stars, believed, np.radians(sigma_deg), chart):
            error = error_rad(match.estimate.pose.q_icrs_from_camera, body * BODY_FROM_CAMERA)
            assert np.hypot(*error[:2]) * LENS.focal_px < 3
            found += 1
    assert found >= 90


@pytest.mark.parametrize("sigma_deg", [0.002, 0.5])
def test_direct_match_refuses_another_sky_and_random_points(sigma_deg, chart, rng):
    for body, believed in zip(*(Rotation.random(150, rng=rng) for _ in range(2)), strict=True):
        for stars in (scene(body, rng, 40), with_false_stars(NO_STARS, 40, rng)):
            assert direct(stars, believed, np.radians(sigma_deg), chart) is None


@pytest.mark.parametrize("count", [3, 9, 50])
def test_crowding_and_misfit_match_their_plain_twins(count):
    rng = np.random.default_rng(count)
    places = rng.normal(400, rng.choice([8, 150], (count, 1)), (count, 2))
    apart2 = ((places[:, None] - places) ** 2).sum(axis=2) + np.diag([np.inf] * count)
    density = 2 / (count * np.pi * (np.sort(apart2)[:, 2] + 1))
    stars = np.column_stack([places, np.ones((count, 2))])
    assert log_crowding(stars, 8e5) == pytest.approx(np.log(density.clip(1 / 8e5)))

    residuals = places / 400 + rng.normal(0, 0.1, places.shape)
    rays = np.array([back_project(LENS, *each) for each in places - residuals])
    pairs = np.column_stack([rays, places, np.full((count, 3), 0.01)])
    shared = (residuals * residuals[apart2.argmin(axis=1)]).mean() ** 0.5
    assert misfit_px(pairs, pose.Pose((0.0, 0.0, 0.0, 1.0), LENS)) == pytest.approx(
        shared * (count >= 8)
    )


def test_pooling_matches_its_plain_twin():
    places = np.random.default_rng(4).uniform(100, 130, (300, 2))
    stars = np.column_stack([places, np.ones((300, 2))])
    count, group = connected_components(squareform(pdist(places)) <= 1.5)
    sizes = np.bincount(group, minlength=count)
    wanted = [
        places[group == k].mean(axis=0) for k in np.argsort(-sizes, kind="stable") if sizes[k] > 2
    ]
    assert pooled(LENS, [((0.0, 0.0, 0.0, 1.0), stars)])[:, :2] == pytest.approx(np.array(wanted))


def test_the_normal_distribution_is_scipys():
    sigmas = np.linspace(-9, 9, 36).reshape(6, 6).T
    assert normal_cdf(sigmas) == pytest.approx(ndtr(sigmas), rel=1e-12)
