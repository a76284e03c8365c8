"""Acquires from a load, where the cameras see too few stars for a blind solve.

The load's stars are looked for among their neighbours in the catalogue. A pointing error brings
those into view, and they must not pass for guides; named for what they are, they add to the proof.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from rtattitude.bus.operations import SetLoad
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.estimation.cameras import Camera
from rtattitude.estimation.launch import from_angles
from rtattitude.estimation.star_fix import BlindSolution
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import IDENTITY, Quaternion, as_quaternion
from rtattitude.geometry.vector import ARCSEC, norm
from rtattitude.guiding.acquisition import Sought, Watch, name_sought
from rtattitude.guiding.angles import direction_of
from rtattitude.identify import blind, direct
from rtattitude.identify.chart import MAGNITUDE
from rtattitude.identify.pose import PAIR_STAR, Pose
from rtattitude.identify.view import stars_in_view
from rtattitude.service.blind_solver import Seen, Together
from rtattitude.service.priors import mount_sigma_rad
from rtattitude.sky.astrometry import CATALOGUE_SKY, Sky
from rtattitude.sky.catalogue import EPOCH_YEAR

# A load's star is the chart's nearest within this, or within two pixels, where pairs are merged.
_SAME_STAR_RAD = 30 * ARCSEC
_DEPTH = 1_000  # stars in a field
_NEIGHBOURS, _REACH_SIGMAS = 80, 3.0
_TRY_EVERY_NS = 450_000_000
# Another scene is another chance of a false match: a turn of this share of a field makes one.
_NEW_SCENE_SHARE, _NEW_SCENE_NS = 0.2, 10**9


def body_attitude(order: SetLoad, config: Config) -> Quaternion:
    if order.instrument is not None and order.instrument not in config.instruments:
        raise InputError(f"the load is for instruments.{order.instrument}, which the config lacks")
    mount = config.instruments[order.instrument].mount if order.instrument else IDENTITY
    aim = from_angles(order.ra_deg, order.dec_deg, order.roll_deg)
    return quaternion.multiply(aim, quaternion.inverse(as_quaternion(mount)))


def charted(
    order: SetLoad, config: Config, cameras: Mapping[str, Camera]
) -> dict[str, dict[int, float]]:
    """Each camera's count rates, by its chart's numbers. A load for another rig is refused."""
    if unknown := [star.camera for star in order.stars if star.camera not in cameras]:
        raise InputError(f"the load has stars for cameras.{unknown[0]}, which the config lacks")
    q, sky = (
        body_attitude(order, config),
        CATALOGUE_SKY._replace(years=order.epoch_year - EPOCH_YEAR),
    )
    listed = {}
    for name, camera in cameras.items():
        pose = Pose(quaternion.multiply(q, camera.q_body_from_camera), camera.lens)
        view = stars_in_view(camera.chart, sky, pose, 0.1 * camera.lens.width_px, _DEPTH)
        found = {}
        for star in (each for each in order.stars if each.camera == name):
            gaps = np.linalg.norm(view[:, :3] - direction_of(star.ra_deg, star.dec_deg), axis=1)
            if gaps.min(initial=1.0) < max(_SAME_STAR_RAD, 2 / camera.lens.focal_px):
                found[int(view[gaps.argmin(), PAIR_STAR])] = star.counts_s or math.nan
        listed[name] = found
    count = sum(map(len, listed.values()))
    if 2 * count <= len(order.stars):
        raise InputError(
            f"only {count} of the load's {len(order.stars)} stars are catalogue stars in their "
            "cameras' fields. Check its equinox, and that it was planned with this config."
        )
    return listed


class LoadSolver:
    def __init__(self, order: SetLoad, config: Config, cameras: Mapping[str, Camera]) -> None:
        self._cameras, self._listed = cameras, charted(order, config, cameras)
        self._q, self._sigma_rad = body_attitude(order, config), math.radians(order.sigma_deg)
        self._mount_sigmas = {name: mount_sigma_rad(config, name) for name in cameras}
        self._tried_ns = dict.fromkeys(cameras, 0)
        self._scenes, self._scene = 0, dict[str, Seen]()

    def solve(self, lists: Sequence[Together], sky: Sky) -> dict[str, BlindSolution]:
        """For each camera in which stars were named. The first list has just come."""
        name, now, _ = lists[0]
        if abs(now.t_ns - self._tried_ns[name]) < _TRY_EVERY_NS:
            return {}
        self._tried_ns[name] = now.t_ns
        if sum(len(each.seen.stars) for each in lists) < 2:
            return {}
        naming = name_sought([self._watch(each, sky) for each in lists], self._q, self._sigma_rad)
        least_log_odds = self._least_log_odds(name, now)
        if naming is None or naming.log_odds <= least_log_odds:
            return {}
        self._scenes, self._scene = 0, {}
        return {
            lists[number].name: BlindSolution(naming.pose(number), count, 0.0, is_from_load=True)
            for number, count in Counter(camera for camera, *_ in naming.named).items()
        }

    def _watch(self, each: Together, sky: Sky) -> Watch:
        camera, rates = self._cameras[each.name], self._listed[each.name]
        pose = Pose(quaternion.multiply(self._q, each.mount), camera.lens)
        margin_px = min(_REACH_SIGMAS * self._sigma_rad * camera.lens.focal_px, 3 * camera.lens[0])
        view = stars_in_view(camera.chart, sky, pose, margin_px, _DEPTH)
        view = view[: max(_NEIGHBOURS, (view[:, PAIR_STAR] <= max(rates, default=0)).sum())]
        stars = view[:, PAIR_STAR].astype(np.int64)
        magnitudes = camera.chart.stars[stars, MAGNITUDE]
        # The neighbours are as bright, for their magnitudes, as the guides are for theirs.
        scales = [
            rate * 10 ** (0.4 * camera.chart.stars[k, MAGNITUDE]) for k, rate in rates.items()
        ]
        usual = (np.median(scales) if scales else math.nan) * 10 ** (-0.4 * magnitudes)
        counts_s = np.array(list(map(rates.get, stars.tolist(), usual)), np.float64)
        sought = Sought(view[:, :3], magnitudes, counts_s * each.seen.exposure_s)
        optics = camera.lens, camera.focal_sigma
        return Watch(each.seen.stars, sought, *optics, each.mount, self._mount_sigmas[each.name])

    def _least_log_odds(self, name: str, now: Seen) -> float:
        """Those of a tracking match at first, and rising with each scene, to a blind solve's."""
        then = self._scene.get(name)
        if (
            then
            and then.q_start_from_camera
            and now.q_start_from_camera
            and now.gyro_run is not None
        ):
            turn = quaternion.turn_between(then.q_start_from_camera, now.q_start_from_camera)
            field_rad = math.radians(self._cameras[name].lens.fov_deg)
            is_new = now.gyro_run != then.gyro_run or norm(turn) > _NEW_SCENE_SHARE * field_rad
        else:
            is_new = then is None or abs(now.t_ns - then.t_ns) >= _NEW_SCENE_NS
        if is_new:
            self._scene[name] = now
            self._scenes += 1
        scenes = math.ceil(self._scenes / len(self._scene))
        return min(direct.LEAST_LOG_ODDS + math.log(scenes), blind.LEAST_LOG_ODDS)
