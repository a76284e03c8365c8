"""A textbook filter and smoother that are told what the product has to learn. It is their peer.

Its eight states are the attitude, the gyro's bias, and the camera clock's offset and drift. It is
given the lens, the stars' names, the gyro's scale, alignment and thermal bias, and each defect's
size. It shares only the catalogue and the astrometry with the product.
"""

from dataclasses import dataclass

import msgpack
import numpy as np
from rtattitude.sim.scenario import CameraTruth
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from rtattitude.geometry.camera import Lens
from rtattitude.service import sensors
from rtattitude.service.priors import gyro_of
from rtattitude.sky.observer import Site
from rtattitude.starid.pose import PAIR_VARIANCE, Pose
from rtattitude.starid.view import stars_in_view
from tests.support.flights import ARCSEC


@dataclass
class Errors:
    """At the end of each gyro packet, in arcseconds about the body's axes."""

    t_s: np.ndarray
    live: np.ndarray
    smoothed: np.ndarray


def across_arcsec(t_s, errors_arcsec, after_s=30.0):
    """The larger of the rms about Y and about Z."""
    return np.sqrt((errors_arcsec[t_s > after_s, 1:] ** 2).mean(axis=0)).max()


def told(timed, settings, flight, camera: CameraTruth, gyro=None, keeps_centre=True) -> Errors:
    """`flight` is a simulation, and `timed` its (arrival_s, message) pairs, with star lists.

    `gyro` is the simulated one, if it has errors to be told of. Unless the lens `keeps_centre`, the
    camera's +Z is its axis.
    """
    start_ns, observer = flight.scenario.start_ns, sensors.observer_of(settings.site)
    t_s, rates, ends, lists = [], [], [], []
    for arrival_s, (topic, payload) in timed:
        packet = msgpack.unpackb(payload) if topic.startswith(("gyro", "stars", "gps")) else None
        if topic.startswith("gyro"):
            t_s += [(t_ns - start_ns) * 1e-9 for t_ns in packet["t_ns"]]
            rates += packet["rate_rad_s"]
            ends.append((t_s[-1], arrival_s))
        elif topic.startswith("stars") and not packet.get("stacked"):
            lists.append((arrival_s, packet))
        elif topic.startswith("gps"):
            place = (packet[key] for key in ("lat_deg", "lon_deg", "height_m"))
            velocity = tuple(packet.get("velocity_ned_m_s", (0.0, 0.0, 0.0)))
            observer.add_fix(packet["t_ns"], Site(*place, velocity))

    t_s, rates = np.array(t_s), np.array(rates)
    if gyro:
        rates = rates - (gyro.heated.bias_rad_s(t_s) if gyro.heated else 0.0)
        rates = rates @ np.linalg.inv(gyro.channels_from_body).T
    path, solver = _GyroPath(t_s, rates), _NamedStars(settings, camera, keeps_centre)
    fixes = []
    for arrival_s, packet in lists:
        stamp_s = (packet["t_ns"] - start_ns) * 1e-9
        true_s = (stamp_s - camera.time_offset_s) / (1 + camera.clock_drift_ppm * 1e-6)
        near = flight.flight.icrs_from_body(np.array([true_s]))[0]
        fix = solver.attitude(packet, near, observer.sky_at(packet["t_ns"]))
        if fix and t_s[0] + 0.1 < stamp_s < t_s[-1] - 0.1:
            fixes.append((arrival_s, stamp_s, *fix))

    nodes, (ends_s, arrivals_s) = _filter(fixes, path, settings, camera), np.array(ends).T
    known = np.searchsorted([fix[0] for fix in fixes], arrivals_s, "right") - 1
    ends_s, known = ends_s[known >= 0], known[known >= 0]
    truth = flight.flight.icrs_from_body(ends_s)
    estimates = _carried(nodes, known, ends_s, path), _smoothed(nodes, ends_s, path)
    return Errors(ends_s, *((each.inv() * truth).as_rotvec() / ARCSEC for each in estimates))


class _GyroPath:
    """The attitude by the gyro alone. The filter estimates the rotation from that to the truth."""

    def __init__(self, t_s, rates):
        t_s = np.r_[2 * t_s[0] - t_s[1], t_s]
        steps = rates * np.diff(t_s)[:, None]
        steps[1:] += np.cross(steps[:-1], steps[1:]) / 12  # coning
        q, span = Rotation.from_rotvec(np.vstack([np.zeros(3), steps])).as_quat(), 1
        while span < len(q):
            q[span:] = (Rotation.from_quat(q[:-span]) * Rotation.from_quat(q[span:])).as_quat()
            span *= 2
        self._q = CubicSpline(t_s, q)
        self._sum = self._q.antiderivative()
        self.integral = CubicSpline(t_s, Rotation.from_quat(q).as_matrix()).antiderivative()

    def at(self, t_s):
        return Rotation.from_quat(self._q(t_s))

    def exposed(self, t_s, exposure_s):
        """The mean attitude, and the mean rate in the path's own axes."""
        first_s, last_s = t_s - exposure_s / 2, t_s + exposure_s / 2
        turn = (self.at(last_s) * self.at(first_s).inv()).as_rotvec()
        return Rotation.from_quat(self._sum(last_s) - self._sum(first_s)), turn / exposure_s


class _NamedStars:
    def __init__(self, settings, camera, keeps_centre):
        self._camera, self._chart = camera, sensors.index_of(settings.cameras["main"]).chart
        self._lens = Lens.pinhole(camera.width_px, camera.height_px, camera.fov_deg)
        self._middle_px = (np.array([camera.width_px, camera.height_px]) - 1) / 2
        self._mount = Rotation.from_quat(camera.mount)
        if keeps_centre:
            centre = self._rays(self._middle_px[None])
            self._mount = self._mount * Rotation.align_vectors([[0, 0, 1]], centre)[0]

    def attitude(self, packet, near, sky):
        """With its covariance in body axes, by Wahba's problem. None with too few stars."""
        pose = Pose(tuple((near * self._mount).as_quat()), self._lens)
        view = stars_in_view(self._chart, sky, pose, 30.0, 400)
        if len(packet["x_px"]) < 3:
            return None
        rays = self._mount.apply(self._rays(np.c_[packet["x_px"], packet["y_px"]]))
        stars, focal_px = (
            view[(near.apply(rays) @ view[:, :3].T).argmax(axis=1)],
            self._lens.focal_px,
        )
        variances = (np.array(packet["sigma_px"]) ** 2 + stars[:, PAIR_VARIANCE]) / focal_px**2
        misses = near.apply(rays) - stars[:, :3]
        is_used = np.linalg.norm(misses - np.median(misses, axis=0), axis=1) * focal_px < 1.5
        for _ in range(3):
            if is_used.sum() < 3:
                return None
            weights = is_used / variances
            attitude = Rotation.align_vectors(stars[:, :3], rays, weights)[0]
            chi2 = ((attitude.apply(rays) - stars[:, :3]) ** 2).sum(axis=1) / variances
            is_used = chi2 < 16 * max(np.median(chi2[is_used]) / 1.39, 1.0)
        return attitude, np.linalg.inv(weights.sum() * np.eye(3) - (rays.T * weights) @ rays)

    def _rays(self, places_px):
        camera, half_px = self._camera, self._camera.width_px / 2
        pinhole = seen = (places_px - self._middle_px - camera.decentre_px) / half_px
        for _ in range(8):
            radius2 = (pinhole**2).sum(axis=1, keepdims=True)
            pinhole = seen / (1 + camera.k1 * radius2 + camera.k2 * radius2**2)
        rays = np.c_[pinhole * half_px, np.full(len(seen), self._lens.focal_px)]
        return rays / np.linalg.norm(rays, axis=1, keepdims=True)


@dataclass
class _Node:
    t_s: float
    icrs_from_path: Rotation
    x: np.ndarray  # the attitude's part is zero
    covariance: np.ndarray
    predicted: np.ndarray
    transition: np.ndarray
    correction: np.ndarray


def _filter(fixes, path, settings, camera):
    gyro = gyro_of(settings.gyros["imu"])
    clock = np.array([camera.time_offset_s, camera.clock_drift_ppm * 1e-6])
    covariance = np.diag(np.r_[[1e-4] * 3, [gyro.bias_rad_s**2] * 3, clock**2 + 1e-18])
    walks = np.repeat([gyro.angle_walk_rad_rts**2, gyro.bias_walk_rad_s_rts**2, 0.0], [3, 3, 2])
    seeing = (camera.seeing_arcsec * ARCSEC) ** 2 * np.diag([0.0, 1.0, 1.0])
    x, nodes, (_, last_s, first, _) = np.zeros(8), [], fixes[0]
    icrs_from_path = first * path.at(last_s).inv()
    for _, stamp_s, measured, noise in fixes:
        t_s = stamp_s - x[6] - x[7] * (stamp_s - x[6] - last_s)
        transition = np.eye(8)
        transition[:3, 3:6] = path.integral(last_s) - path.integral(t_s)
        transition[6, 7] = t_s - last_s
        x = transition @ x
        icrs_from_path = icrs_from_path * Rotation.from_rotvec(x[:3])
        predicted = transition @ covariance @ transition.T + np.diag(walks * abs(t_s - last_s))

        exposed, rate = path.exposed(t_s, camera.exposure_s)
        jacobian, axes = np.c_[np.eye(3, 6), -rate, np.zeros(3)], exposed.as_matrix()
        noise = axes @ (noise + seeing) @ axes.T + camera.stamp_jitter_s**2 * np.outer(rate, rate)
        gain = predicted @ jacobian.T @ np.linalg.inv(jacobian @ predicted @ jacobian.T + noise)
        correction = gain @ (icrs_from_path.inv() * measured * exposed.inv()).as_rotvec()
        kept = np.eye(8) - gain @ jacobian
        covariance = kept @ predicted @ kept.T + gain @ noise @ gain.T
        icrs_from_path = icrs_from_path * Rotation.from_rotvec(correction[:3])
        x, last_s = np.r_[0, 0, 0, (x + correction)[3:]], t_s
        nodes.append(_Node(t_s, icrs_from_path, x, covariance, predicted, transition, correction))
    return nodes


def _carried(nodes, which, t_s, path, shifts=None):
    """From those nodes to those times. `shifts` are added to the nodes' states."""
    x = np.array([node.x for node in nodes]) + (0.0 if shifts is None else shifts)
    node_s = np.array([node.t_s for node in nodes])
    drift = ((path.integral(node_s[which]) - path.integral(t_s)) @ x[which, 3:6, None])[..., 0]
    starts = Rotation.concatenate([node.icrs_from_path for node in nodes])[which]
    return starts * Rotation.from_rotvec(x[which, :3] + drift) * path.at(t_s)


def _smoothed(nodes, t_s, path):
    """By Rauch, Tung and Striebel; and between fixes, a blend of what each end gives."""
    shifts = np.zeros((len(nodes), 8))
    for k in reversed(range(len(nodes) - 1)):
        later = nodes[k + 1]
        scales = np.sqrt(later.predicted.diagonal())
        ahead = (shifts[k + 1] + later.correction) / scales
        ahead = np.linalg.solve(later.predicted / np.outer(scales, scales), ahead) / scales
        shifts[k] = nodes[k].covariance @ later.transition.T @ ahead
    node_s = np.array([node.t_s for node in nodes])
    before = (np.searchsorted(node_s, t_s) - 1).clip(0, len(nodes) - 2)
    share = ((t_s - node_s[before]) / np.diff(node_s)[before]).clip(0, 1)[:, None]
    first, second = (_carried(nodes, before + k, t_s, path, shifts) for k in (0, 1))
    return first * Rotation.from_rotvec(share * (first.inv() * second).as_rotvec())
