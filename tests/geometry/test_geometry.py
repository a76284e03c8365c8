import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.matrix import cholesky, inverted, solve_lower
from rtattitude.geometry.median import median
from tests.support.data import attitude

HALF_TURNS = Rotation.from_rotvec(
    np.pi * np.array([*np.eye(3), [0.6, 0.8, 0], [2 / 3, 1 / 3, -2 / 3]])
)
ROTATIONS = [*Rotation.random(20, rng=1), *HALF_TURNS, Rotation.identity()]


def q_of(rotation):
    return tuple(rotation.as_quat())


def assert_same_rotation(q, rotation):
    assert (Rotation.from_quat(q).inv() * rotation).magnitude() < 1e-12


def test_quaternion_algebra_agrees_with_scipy():
    for a, b in zip(ROTATIONS, reversed(ROTATIONS), strict=True):
        assert_same_rotation(quaternion.multiply(q_of(a), q_of(b)), a * b)
        assert_same_rotation(quaternion.from_axes(*map(tuple, a.as_matrix().T)), a)
        assert_same_rotation(quaternion.from_rotation_vector(tuple(a.as_rotvec())), a)
        assert_same_rotation(
            quaternion.perturbed(q_of(a), quaternion.rotvec_between(q_of(a), q_of(b))), b
        )
        assert_allclose(quaternion.as_matrix(q_of(a)), a.as_matrix(), atol=1e-14)


@pytest.mark.parametrize("dec_deg", [-90, -89.9999, 0, 40, 90])
@pytest.mark.parametrize("ra_deg", [0, -1e-14, 1e-9, 180, 359.9999])
@pytest.mark.parametrize("roll_deg", [0, 180, 290])
def test_angles_give_back_the_attitude_at_the_poles_and_at_ra_zero(ra_deg, dec_deg, roll_deg):
    body = attitude(ra_deg, dec_deg, roll_deg)
    ra, dec, roll = quaternion.ra_dec_roll_deg(q_of(body))
    assert 0 <= ra < 360 and 0 <= roll < 360
    assert dec == pytest.approx(dec_deg, abs=1e-9)
    assert_same_rotation(attitude(ra, dec, roll).as_quat(), body)


def test_at_the_default_mount_north_is_up_and_east_is_left():
    lens, to_camera = camera.Lens.pinhole(1024, 768, 10), quaternion.inverse(camera.DEFAULT_MOUNT)
    centre, north, east = (
        camera.project(lens, quaternion.rotate(to_camera, ray))
        for ray in [(1.0, 0.0, 0.0), (1.0, 0.0, 0.01), (1.0, np.tan(np.radians(5)), 0.0)]
    )
    assert centre == pytest.approx((511.5, 383.5))
    assert north[1] < 383
    assert east == pytest.approx((-0.5, 383.5))


@pytest.mark.parametrize(("k1", "mirrored"), [(0.0, False), (-0.04, True), (0.05, False)])
def test_lens_inverts_and_its_gradients_match_finite_differences(k1, mirrored):
    lens = camera.Lens.pinhole(1024, 768, 50, mirrored)._replace(k1=k1)
    for pixel in [(0.0, 0.0), (900.0, 100.0), (511.5, 383.5)]:
        ray = camera.back_project(lens, *pixel)
        assert camera.project(lens, ray) == pytest.approx(pixel, abs=1e-8)

        def moved(step, ray=ray):
            seen = tuple(Rotation.from_rotvec(step[:3]).inv().apply(ray))
            return np.array(camera.project(camera.adjusted(lens, *step[3:]), seen))

        numeric = [(moved(step) - moved(-step)) / 2e-6 for step in 1e-6 * np.eye(5)]
        assert_allclose(camera.pixel_gradients(lens, ray), np.transpose(numeric), atol=1e-4)


def test_small_numerics_agree_with_numpy():
    rng = np.random.default_rng(2)
    tall, wide = rng.normal(size=(9, 5)), rng.normal(size=(2, 5))
    assert_allclose(inverted(tall.T @ tall), np.linalg.inv(tall.T @ tall))
    scales = np.outer(*[10.0 ** np.arange(-8, 12, 4)] * 2)
    assert_allclose(inverted(scales * (tall.T @ tall)) * scales, np.linalg.inv(tall.T @ tall))
    assert not any(np.isfinite(inverted(each)).any() for each in (wide.T @ wide, -np.eye(3)))
    lower = cholesky(wide.T @ wide)
    assert np.count_nonzero(lower.any(axis=0)) == 2
    assert_allclose(lower @ lower.T, wide.T @ wide)
    assert_allclose(lower @ solve_lower(lower, wide[0]), wide[0])
    assert median(np.array([3.0, 1.0, 3.0, 9.0, 2.0])) == 3.0
