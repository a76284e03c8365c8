"""What physics allows: the Cramér–Rao bound of a centroid, and the Riccati bound of a filter."""

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

from tests.support.flights import ARCSEC


def centroid_information(electrons, psf_sigma_px, noise_e):
    """1/px² per axis: Fisher's, for a Gaussian star on pixels, averaged over where it falls."""
    reach = int(5 * psf_sigma_px) + 2
    phases = (np.arange(4) + 0.5) / 4
    edges = (np.arange(-reach, reach + 2) - 0.5 - phases[:, None]) / psf_sigma_px
    share = np.diff(ndtr(edges))
    slope = np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi) / psf_sigma_px
    light = np.asarray(electrons, float)[..., None, None, None, None]
    signal = light * np.einsum("ai,bj->abij", slope, share)
    variance = noise_e**2 + light * np.einsum("ai,bj->abij", share, share)
    return (signal**2 / variance).sum(axis=(-2, -1)).mean(axis=(-2, -1))


def riccati_bound_arcsec(simulation, times_s):
    """The steady-state error per body axis of an ideal filter on one camera and one gyro.

    It uses every catalogue star on the sensor at its Cramér–Rao bound, with a perfect lens. The
    gyro's walk over a fix's mean age is added, as it must be for anything published live.
    """
    (name, camera), (gyro,) = (
        *simulation.scenario.cameras.items(),
        simulation.scenario.gyros.values(),
    )
    light = simulation.cameras[name].light
    focal_px = camera.width_px / 2 / np.tan(np.radians(camera.fov_deg) / 2)
    information = np.zeros((3, 3))
    for t_s in times_s:
        stars = light.expose(t_s, 0.0)
        x = stars.x_px.mean(axis=1) - (camera.width_px - 1) / 2
        y = stars.y_px.mean(axis=1) - (camera.height_px - 1) / 2
        on = (abs(x) < camera.width_px / 2) & (abs(y) < camera.height_px / 2)
        rays = np.column_stack([x, y, np.full(len(x), focal_px)])[on]
        rays = Rotation.from_quat(camera.mount).apply(rays / np.linalg.norm(rays, axis=1)[:, None])
        weights = centroid_information(stars.electrons[on], light.psf_sigma_px, light.sky_noise_e)
        weights *= (focal_px * ARCSEC) ** 2 / len(times_s)
        information += weights.sum() * np.eye(3) - (rays.T * weights) @ rays

    step_s, walk, bias_walk = (
        1 / camera.rate_hz,
        gyro.arw_deg_rth * 60,
        gyro.bias_walk_deg_h_rth / 60,
    )
    transition = np.kron([[1, -step_s], [0, 1]], np.eye(3))
    process = np.kron(np.diag([walk**2, bias_walk**2]) * step_s, np.eye(3))
    seen, noise = np.eye(3, 6), np.linalg.inv(information)
    before = solve_discrete_are(transition.T, seen.T, process, noise)[:3, :3]
    after = before - before @ np.linalg.solve(before + noise, before)
    age_s = camera.exposure_s / 2 + camera.latency_s + step_s / 2
    return np.sqrt(after.diagonal() + walk**2 * age_s)
