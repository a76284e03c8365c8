"""Acquires near a guessed attitude, where the cameras see too few stars for a blind solve.

A load's stars are looked for among their neighbours in the catalogue. A pointing error brings those
into view, and they must not pass for guides; named for what they are, they add to the proof.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.sensors.camera.fix import BlindSolution
from rtattitude.sensors.camera.model import Camera
from rtattitude.service.identifier.blind_solver import Seen, Together
from rtattitude.sky.astrometry import Sky
from rtattitude.starid import direct
from rtattitude.starid.acquisition import Sought, Watch, name_sought
from rtattitude.starid.chart import MAGNITUDE
from rtattitude.starid.lost_in_space import blind
from rtattitude.starid.pose import PAIR_STAR, Pose
from rtattitude.starid.view import stars_in_view

DEPTH = 1_000  # of a field's stars, the most that a guide may be among
_NEIGHBOURS, _REACH_SIGMAS = 80, 3.0
_TRY_EVERY_NS = 450_000_000
# Another scene is another chance of a false match: a turn of this share of a field makes one.
_NEW_SCENE_SHARE, _NEW_SCENE_NS = 0.2, 10**9


class Guess(NamedTuple):
    q_icrs_from_body: Quaternion
    sigma_rad: float
    # By camera, and then by its chart's numbers: the guides' count rates, or NaN.
    guides: Mapping[str, Mapping[int, float]] = {}
    is_disputed: bool = False  # something else says that it is wrong


class NearSolver:
    def __init__(self, cameras: Mapping[str, Camera]) -> None:
        self._cameras = cameras
        self._tried_ns = dict.fromkeys(cameras, 0)
        self._scenes, self._scene = 0, dict[str, Seen]()

    def solve(self, lists: Sequence[Together], guess: Guess, sky: Sky) -> dict[str, BlindSolution]:
        """For each camera in which stars were named. The first list has just come."""
        name, now, _ = lists[0]
        is_soon = abs(now.t_ns - self._tried_ns[name]) < _TRY_EVERY_NS
        if is_soon or sum(len(each.seen.stars) for each in lists) < 2:
            return {}
        self._tried_ns[name] = now.t_ns
        least_log_odds = (
            blind.LEAST_LOG_ODDS if guess.is_disputed else self._least_log_odds(name, now)
        )
        watches = [self._watch(each, guess, sky) for each in lists]
        assignment = name_sought(watches, guess.q_icrs_from_body, guess.sigma_rad)
        if assignment is None or assignment.log_odds <= least_log_odds:
            return {}
        self._scenes, self._scene = 0, {}
        return {
            lists[number].name: BlindSolution(
                assignment.pose(number), count, 0.0, is_near_guess=True
            )
            for number, count in Counter(camera for camera, *_ in assignment.named).items()
        }

    def _watch(self, each: Together, guess: Guess, sky: Sky) -> Watch:
        camera, rates = self._cameras[each.name], guess.guides.get(each.name, {})
        lens, magnitudes = camera.lens, camera.chart.stars[:, MAGNITUDE]
        pose = Pose(quaternion.multiply(guess.q_icrs_from_body, each.mount), lens)
        margin_px = min(_REACH_SIGMAS * guess.sigma_rad * lens.focal_px, 3 * lens.width_px)
        view = stars_in_view(camera.chart, sky, pose, margin_px, DEPTH)
        view = view[: max(_NEIGHBOURS, (view[:, PAIR_STAR] <= max(rates, default=0)).sum())]
        stars = view[:, PAIR_STAR].astype(np.int64)
        # The neighbours are as bright, for their magnitudes, as the guides are for theirs.
        scales = [rate * 10 ** (0.4 * magnitudes[star]) for star, rate in rates.items()]
        usual = (np.median(scales) if scales else math.nan) * 10 ** (-0.4 * magnitudes[stars])
        counts_s = np.array(list(map(rates.get, stars.tolist(), usual)), np.float64)
        sought = Sought(view[:, :3], magnitudes[stars], counts_s * each.seen.exposure_s)
        mount_sigma = camera.sensor.mount.prior_sigma
        return Watch(each.seen.stars, sought, lens, camera.focal_sigma, each.mount, mount_sigma)

    def _least_log_odds(self, name: str, now: Seen) -> float:
        """Those of a tracking match at first, and rising with each scene, to a blind solve's."""
        if name not in self._scene or self._has_moved_on(name, now):
            self._scene[name] = now
            self._scenes += 1
        scenes = math.ceil(self._scenes / len(self._scene))
        return min(direct.LEAST_LOG_ODDS + math.log(scenes), blind.LEAST_LOG_ODDS)

    def _has_moved_on(self, name: str, now: Seen) -> bool:
        then = self._scene[name]
        is_linked = now.gyro_run is not None and now.gyro_run == then.gyro_run
        if not (is_linked and then.q_start_from_camera and now.q_start_from_camera):
            return abs(now.t_ns - then.t_ns) >= _NEW_SCENE_NS
        rotvec = quaternion.rotvec_between(then.q_start_from_camera, now.q_start_from_camera)
        return (
            math.degrees(math.hypot(*rotvec)) > _NEW_SCENE_SHARE * self._cameras[name].lens.fov_deg
        )
