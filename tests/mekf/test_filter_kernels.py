import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from rtattitude.mekf.layout import BIAS, Block, Layout
from rtattitude.mekf.records import MEASUREMENT
from rtattitude.mekf.state import State
from rtattitude.navigation.gyro_buffer import GyroBuffer
from rtattitude.sensors.gyro.model import Gyro
from tests.support.flights import ARCSEC
from tests.support.scenes import error_rad

GYRO = Gyro(np.eye(3), 1e-4, 1e-5, 1e-6, 0.0).noise_model()
CLOCK = Block("time_offset", 1, 1.0, 1e-9**0.5), Block("clock_drift", 1, 1.0)
BLOCKS = Block("mount", 3), *CLOCK, Block("lens", 5, 1.0)
SIZE = 25


def state_at(t_ns, body=None, rng=None):
    state = State.initial(t_ns, Layout([BLOCKS], [8]), GYRO)
    state.aux["q"] = [0, 0, 0, 1] if body is None else body.as_quat()
    if rng:
        root = rng.normal(0, 1e-3, (SIZE, SIZE))
        state.covariance[:, :SIZE] = root @ root.T
    return state


def test_coning_is_followed_where_plain_integration_drifts():
    half_cone, spin, step_s = np.radians(1.0), 2 * np.pi * 5, 0.005
    t_s = np.arange(2002) * step_s

    def truth(t):
        return Rotation.from_rotvec(half_cone * np.array([np.cos(spin * t), np.sin(spin * t), 0]))

    # The integral of the body rate of that motion, in closed form (Savage 1998).
    sine, cosine = np.sin(half_cone), np.cos(half_cone)
    angle = np.c_[sine * np.cos(spin * t_s), sine * np.sin(spin * t_s), (cosine - 1) * spin * t_s]
    steps = np.diff(angle, axis=0)
    t_ns = np.round(t_s * 1e9).astype(np.int64)

    buffer, state = GyroBuffer(GYRO, 1.0), state_at(int(t_ns[1]), truth(t_s[1]))
    buffer.extend(t_ns[1:], steps / step_s)
    buffer.advance(state, int(t_ns[-1]))
    plain = truth(t_s[1])
    for step in Rotation.from_rotvec(steps[1:]):
        plain = plain * step
    assert np.linalg.norm(error_rad(plain.as_quat(), truth(t_s[-1]))) > 30 * ARCSEC
    assert np.linalg.norm(error_rad(state.q_icrs_from_body, truth(t_s[-1]))) < 0.5 * ARCSEC


def test_a_time_inside_a_long_sample_allows_for_acceleration():
    acceleration = np.radians(2.0)
    ends_s = np.arange(1, 11) * 0.1
    buffer, state = GyroBuffer(GYRO, 1.0), state_at(10**8)
    buffer.extend(
        (ends_s * 1e9).round().astype(np.int64), np.outer(ends_s - 0.05, [0, 0, acceleration])
    )
    buffer.advance(state, 750_000_000)
    truth = Rotation.from_rotvec([0, 0, acceleration * (0.75**2 - 0.1**2) / 2])
    assert np.linalg.norm(error_rad(state.q_icrs_from_body, truth)) < 1e-6 * ARCSEC


def test_covariance_follows_the_riccati_equation():
    rate, state = np.array([0.3, -0.2, 0.5]), state_at(0, rng=np.random.default_rng(8))
    state.mean[BIAS : BIAS + 3] = bias = [0.01, 0.02, -0.03]
    dynamics = np.zeros((SIZE, SIZE))
    dynamics[:3, :3], dynamics[:3, 3:6] = np.cross(rate, np.eye(3)), -np.eye(3)
    dynamics[:3, 6:15] = -np.kron(np.eye(3), rate)
    dynamics[3:6, 15:18], dynamics[18, 19] = (warming_c_s := 0.02) * np.eye(3), 1.0
    noise = np.diag([1e-8] * 3 + [1e-12] * 3 + [0] * 12 + [1e-9] + [0] * 6)

    def growth(_, flat):
        covariance = flat.reshape(SIZE, SIZE)
        return (dynamics @ covariance + covariance @ dynamics.T + noise).ravel()

    wanted = solve_ivp(growth, (0, 2), state.covariance[:, :SIZE].flatten(), rtol=1e-10, atol=1e-16)
    buffer = GyroBuffer(GYRO, 1.0)
    t_ns, rates = np.arange(401) * 5_000_000, np.tile(rate + bias, (401, 1))
    buffer.extend(t_ns, rates, warming_c_s=np.full(401, warming_c_s))
    buffer.advance(state, 2 * 10**9)
    assert_allclose(state.covariance[:, :SIZE], wanted.y[:, -1].reshape(SIZE, SIZE), atol=5e-9)
    assert_allclose(
        Rotation.from_quat(state.q_icrs_from_body).as_matrix().T, expm(2 * dynamics)[:3, :3]
    )


def test_update_matches_the_textbook_formulas():
    rng, measurement = np.random.default_rng(9), np.zeros(1, MEASUREMENT)
    state, local = state_at(0, rng=rng), rng.normal(0, 1e3, (8, 13))
    local[3:, :8] = 0.0  # only the first three rows depend on the attitude, or on the time
    before, residual = state.covariance[:, :SIZE].copy(), rng.normal(size=8)
    sigma, scatter, curvature = rng.random(8) + 1, rng.normal(size=(3, 3)), rng.normal(0, 1e-3, 3)
    shared = np.c_[2e-3 * local[:, 6], local[:, :3] * curvature, 0.7 * np.eye(8, 3) @ scatter]
    jacobian = np.hstack([local[:, :3], np.zeros((8, 15)), local[:, 6:]])  # the mount is frozen
    innovation_covariance = jacobian @ before @ jacobian.T + np.diag(sigma**2) + shared @ shared.T
    gain = before @ jacobian.T @ np.linalg.inv(innovation_covariance)

    measurement["q"], measurement["residual"] = (0, 0, 0, 1), residual
    measurement["jacobian"][0, :, :13] = local
    noises = ["sigma", "repeating_share", "jitter_s2", "scatter2", "scatter", "curvature_rad"]
    measurement[noises] = sigma, 0.25, 2e-3**2, 0.7**2, scatter, curvature
    nis, dof = state.update(measurement, 0)
    assert nis == pytest.approx(residual @ np.linalg.solve(innovation_covariance, residual))
    assert dof == 8
    assert_allclose(state.covariance[:, :SIZE], before - gain @ jacobian @ before, atol=1e-16)
    assert_allclose(state.covariance[:, SIZE:], 0.5 * gain * sigma, atol=1e-14)
    rotvec = Rotation.from_quat(state.q_icrs_from_body).as_rotvec()
    assert_allclose(np.r_[rotvec, state.mean[3:]], gain @ residual)
