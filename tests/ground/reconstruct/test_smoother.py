"""The smoother against what theory allows, and against the live filter."""

import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtattitude.config.settings import Config
from rtattitude.mekf.shared_noise import SharedNoise
from tests.support.flights import ARCSEC, STAR_LISTS, config, feed, message, scenario
from tests.support.hindsight import (
    EBEX_BOUND_ARCSEC,
    ebex,
    hindsight,
    logged,
    messages_in,
    rebuild,
    sparse,
    write_log,
)
from tests.support.rigs import BROAD_CONFIG, BROAD_START_NS, BROAD_STEP_NS, broad_packets


def batch_solution(t_s, readings, fixes, gyro):
    """Every attitude and bias, and the gyro's nine errors, by dense Gauss–Newton steps.

    `fixes` has a rotation and its sigmas for some of the samples' ends. Returns the attitudes, the
    biases and the attitudes' covariances.
    """
    count, step_s = len(t_s), t_s[1] - t_s[0]
    walk = np.radians(gyro["arw_deg_rth"]) / 60 * step_s**0.5
    bias_walk = np.radians(gyro["bias_walk_deg_h_rth"]) / 3600 / 60 * step_s**0.5
    at = np.array(sorted(fixes))
    measured = Rotation.concatenate([fixes[k][0] for k in at])
    sigmas = np.array([fixes[k][1] for k in at])
    # A tenth of the tolerance adds up along each axis's path from a fix, or from the first sample.
    since = np.arange(1, count) - np.r_[0, at][np.searchsorted(at, np.arange(1, count))]
    per_step = 0.1e-6 * gyro["scale_error_ppm"] * readings.mean(axis=0) * step_s
    walk = np.sqrt(walk**2 + np.outer(2 * since - 1, per_step**2))

    def misses(near, x):
        attitude = near * Rotation.from_rotvec(x[: 3 * count].reshape(-1, 3))
        bias, errors = x[3 * count : -9].reshape(-1, 3), x[-9:].reshape(3, 3)
        rates = (readings[1:] - (bias[1:] + bias[:-1]) / 2) @ (np.eye(3) - errors).T
        carried = attitude[:-1] * Rotation.from_rotvec(rates * step_s)
        parts = (
            (carried.inv() * attitude[1:]).as_rotvec() / walk,
            np.diff(bias, axis=0) / bias_walk,
            (measured.inv() * attitude[at]).as_rotvec() / sigmas,
            bias[0] / (np.radians(gyro["bias_deg_h"]) / 3600),
            errors / (gyro["scale_error_ppm"] * 1e-6),
        )
        return np.concatenate([part.ravel() for part in parts])

    near = measured[np.searchsorted(at, np.arange(count)).clip(max=len(at) - 1)]
    x = np.zeros(6 * count + 9)
    for _ in range(4):
        base = misses(near, x)
        design = (
            np.array([misses(near, x + 1e-7 * unit) - base for unit in np.eye(len(x))]).T / 1e-7
        )
        x -= np.linalg.lstsq(design, base)[0]
        near, x[: 3 * count] = near * Rotation.from_rotvec(x[: 3 * count].reshape(-1, 3)), 0.0
    covariance = np.linalg.inv(design.T @ design)
    blocks = np.array([covariance[3 * k : 3 * k + 3, 3 * k : 3 * k + 3] for k in range(count)])
    return near, x[3 * count : -9].reshape(-1, 3), blocks


def test_it_equals_a_dense_batch_solution(tmp_path, monkeypatch):
    monkeypatch.setattr(SharedNoise, "after", lambda self, *_: self)  # the batch learns no noise
    gyro = {
        "arw_deg_rth": 0.05,
        "bias_deg_h": 20.0,
        "bias_walk_deg_h_rth": 5.0,
        "scale_error_ppm": 500.0,
        "alignment_error_deg": 1e-9,
    }
    tracker = {"freeze": ["time_offset"], "stamp_jitter_s": 0.0, "unstated_noise": 0.0}
    settings = Config(gyros={"imu": gyro}, trackers={"st": tracker})
    # It turns about all three axes, and the fixes leave ten samples bare at each end.
    truth = Rotation.from_rotvec([0.3, -1.0, 0.5]) * Rotation.from_rotvec(
        np.outer(t_s := np.arange(1, 81) * 0.08, [0.02, 0.03, -0.025])
    )
    rng, sigmas = np.random.default_rng(3), np.array([20.0, 4.0, 5.0]) * ARCSEC
    readings = np.array([0.02, 0.03, -0.025]) @ (np.eye(3) + 4e-4 * rng.standard_normal((3, 3)))
    readings = readings + (15 + 3 / 0.08**0.5 * rng.standard_normal((80, 3))) * ARCSEC
    fixes = {
        k: (truth[k] * Rotation.from_rotvec(sigmas * rng.standard_normal(3)), sigmas)
        for k in (10, 13, 14, 22, 45, 46, 58, 69)
    }
    t_ns = (BROAD_START_NS + np.arange(1, 81) * 80_000_000).tolist()
    timed = []
    for k, stamp in enumerate(t_ns):
        timed.append((t_s[k], message("gyro/imu", t_ns=[stamp], rate_rad_s=[readings[k].tolist()])))
        if k in fixes:
            fields = {"q": fixes[k][0].as_quat().tolist(), "sigma_rad": sigmas.tolist()}
            timed.append((t_s[k], message("tracker/st", t_ns=stamp, **fields)))
    ours = rebuild(write_log(tmp_path / "a.mcap", settings, timed))
    attitude, bias, covariance = batch_solution(t_s, readings, fixes, gyro)

    assert ours["t_ns"].tolist() == t_ns
    batch_sigmas = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    apart = abs((attitude.inv() * ours.attitude).as_rotvec() / batch_sigmas)
    print(f"apart by {apart.max():.1e} sigma")
    assert apart.max() < 0.005
    scale = batch_sigmas[:, :, None] * batch_sigmas[:, None, :]
    unlike = abs((ours.covariance_arcsec2 * ARCSEC**2 - covariance) / scale).max(axis=(1, 2))
    print(
        f"covariances by {unlike[list(fixes)].max():.1e} at the fixes, {unlike.max():.1e} between"
    )
    assert unlike[list(fixes)].max() < 0.002 and unlike.max() < 0.06
    assert ours.stack("bias_{}_deg_h") == pytest.approx(bias / ARCSEC, abs=0.05)


@pytest.mark.parametrize(("name", "seeds"), [("float", 3), ("mems", 2)])
def test_its_covariance_is_honest(name, seeds, tmp_path):
    flights = (scenario(name, STAR_LISTS, seed=seed, duration_s=30.0) for seed in range(seeds))
    runs = [hindsight(tmp_path, flight) for flight in flights]
    assert 2 < np.mean([run.nees.mean() for run in runs]) < 4
    assert max(run.sigmas_off.max() for run in runs) < 5.5


@pytest.mark.monte_carlo
def test_with_sparse_frames_and_an_outage_it_is_well_below_the_live_filter(tmp_path):
    ours, live = [], []
    for seed in range(3):
        log, simulation = logged(tmp_path, sparse(seed))
        ours.append(rebuild(log, simulation=simulation).rms_arcsec()[1:])
        live.append(feed(config(), messages_in(log), simulation).rms_arcsec()[1:])
    ours, live = (np.sqrt(np.mean(np.square(each), axis=0)) for each in (ours, live))
    assert ours.max() <= 1.6
    assert (ours / live).max() <= 0.7


def test_scans_with_a_frame_only_at_each_turn_come_near_the_bound(tmp_path):
    flight, tamper = ebex(seed=0, scans=30)
    across = hindsight(tmp_path, flight, tamper=tamper).rms_arcsec(20.0, 1220.0)[1:]
    assert np.sqrt(np.mean(across**2)) < 1.15 * EBEX_BOUND_ARCSEC


@pytest.mark.parametrize(
    "trial", ["02_undisturbed_slow_rotation_B", "07_undisturbed_fast_rotation_B"]
)
def test_on_a_real_gyro_it_is_below_the_live_filter_between_fixes(trial, data, tmp_path):
    with np.load(data / f"gyro/broad/{trial}.npz") as arrays:
        rates, optical = arrays["imu_gyr"].astype(float), np.roll(arrays["opt_quat"], -1, axis=1)
    seen = np.isfinite(optical).all(axis=1)
    sent = list(broad_packets(rates, optical, [k for k in range(0, len(rates), 286) if seen[k]]))
    live = feed(BROAD_CONFIG, sent)
    ours = rebuild(
        write_log(tmp_path / "a.mcap", BROAD_CONFIG, zip(itertools.count(0, 0.007), sent))
    )

    at = (live.column("t_ns") - BROAD_START_NS) // BROAD_STEP_NS
    is_judged = seen[at] & (at % 286 > 0)
    truth = Rotation.from_quat(optical[at[is_judged]])
    rows = np.searchsorted(ours["t_ns"], live.column("t_ns")[is_judged])
    errors_deg = [
        np.degrees(np.sqrt(np.mean((each.inv() * truth).magnitude() ** 2)))
        for each in (ours.attitude[rows], Rotation.from_quat(live.column("q")[is_judged]))
    ]
    print(f"{trial}: {errors_deg[0]:.3f}° against {errors_deg[1]:.3f}°")
    assert errors_deg[0] < errors_deg[1]


def test_a_gyro_at_rest_is_not_taken_for_one_with_a_scale_error(tmp_path):
    """Its noise would teach a naive filter to cancel it, and a blind turn would then fall short."""
    rng, step_s, turn_from = np.random.default_rng(1), 0.1, 4_000
    settings = Config(gyros={"imu": {"scale_error_ppm": 3_000.0}}, trackers={"st": {}})
    rates = 9 * ARCSEC / step_s**0.5 * rng.standard_normal((turn_from + 100, 3))
    rates[turn_from:, 2] += 0.1
    timed = []
    for k, rate in enumerate(rates.tolist()):
        t_ns = BROAD_START_NS + k * 100_000_000
        timed.append((k * step_s, message("gyro/imu", t_ns=[t_ns], rate_rad_s=[rate])))
        if k < turn_from:
            q = Rotation.from_rotvec(ARCSEC * rng.standard_normal(3)).as_quat().tolist()
            timed.append(
                (k * step_s, message("tracker/st", t_ns=t_ns, q=q, sigma_rad=[ARCSEC] * 3))
            )
    ours = rebuild(write_log(tmp_path / "a.mcap", settings, timed))
    assert ours.attitude[-1].magnitude() == pytest.approx(1.0, abs=1e-3)
