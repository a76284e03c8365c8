"""Solves the cameras' lists with no attitude: singly, pooled over time, or all cameras together."""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from rtattitude.arrays import Floats
from rtattitude.config.settings import Config
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.sensors.camera.fix import BlindSolution
from rtattitude.sensors.camera.model import Camera
from rtattitude.service.sensors import index_of
from rtattitude.sky.observer import geocentric_sky
from rtattitude.starid.lost_in_space.joint import CameraStars, identify_jointly
from rtattitude.starid.lost_in_space.pool import pooled
from rtattitude.starid.match import identify_blind
from rtattitude.starid.reasons import why_mirrored, why_unsolved

_POOLED_LISTS, _POOL_SPAN_NS = 20, 4 * 10**9
# Pooling and joint solves take up to a second, so each camera gets one try in this long.
_TRY_HARDER_EVERY_NS = 10**9
_JOINT_SPAN_NS = 10**9
_SAME_INSTANT_NS = 10**6


class Seen(NamedTuple):
    t_ns: int
    stars: Floats
    gyro_run: int | None
    q_start_from_camera: Quaternion | None
    exposure_s: float = 0.0  # or zero, if it is not known


class Together(NamedTuple):
    """A camera's list, with a mount that allows for any turn between its time and another's."""

    name: str
    seen: Seen
    mount: Quaternion


class Harder(NamedTuple):
    solution: BlindSolution
    stars: Floats  # that it is the solution of
    lists: int | None  # how many were pooled to make them


class BlindSolver:
    def __init__(self, config: Config, cameras: Mapping[str, Camera]) -> None:
        self._cameras = cameras
        self._indexes = {name: index_of(each) for name, each in config.cameras.items()}
        self._recent = {name: deque[Seen](maxlen=_POOLED_LISTS) for name in cameras}
        self._tried_ns = dict.fromkeys(cameras, 0)

    def remember(self, sensor: str, seen: Seen) -> None:
        self._recent[sensor].append(seen)

    def solve(self, sensor: str, stars: Floats, t_ns: int) -> BlindSolution | str:
        """The solution, or why there is none."""
        camera = self._cameras[sensor]
        lens, index = camera.lens, self._indexes[sensor]
        match = identify_blind(stars, index, geocentric_sky(t_ns), lens, camera.focal_sigma)
        if match is None:
            return why_unsolved(len(stars), lens.fov_deg)
        if match.estimate.pose.lens.mirrored != lens.mirrored:
            return why_mirrored(lens.mirrored)
        return BlindSolution(match.estimate.pose, len(match.pairs), match.scatter_px)

    def try_harder(self, sensor: str) -> Harder | None:
        """For the list that was remembered last, with the help of the others."""
        now = self._recent[sensor][-1]
        if abs(now.t_ns - self._tried_ns[sensor]) < _TRY_HARDER_EVERY_NS:
            return None
        self._tried_ns[sensor] = now.t_ns
        lists = [
            (q_now_from_then, then.stars)
            for then in self._recent[sensor]
            if (q_now_from_then := _turn_since(then, now, _POOL_SPAN_NS))
        ]
        if len(lists) > 1:
            pool = pooled(self._cameras[sensor].lens, lists)
            if isinstance(solution := self.solve(sensor, pool, now.t_ns), BlindSolution):
                return Harder(solution, pool, len(lists))
        found = identify_jointly(
            list(map(self._field, self.together(sensor))), geocentric_sky(now.t_ns)
        )
        return found and Harder(BlindSolution(*found, scatter_px=0.0), now.stars, None)

    def together(self, sensor: str) -> list[Together]:
        """The list that was remembered last, and then those of other cameras that go with it."""
        now, mount = self._recent[sensor][-1], self._cameras[sensor].q_body_from_camera
        lists = [Together(sensor, now, mount)]
        for name, recent in self._recent.items():
            if name == sensor or not recent:
                continue
            then = min(recent, key=lambda seen: abs(seen.t_ns - now.t_ns))
            if q_camera_from_other := _turn_since(then, now, _JOINT_SPAN_NS):
                lists.append(Together(name, then, quaternion.multiply(mount, q_camera_from_other)))
            elif abs(then.t_ns - now.t_ns) < _SAME_INSTANT_NS:
                lists.append(Together(name, then, self._cameras[name].q_body_from_camera))
        return lists

    def _field(self, each: Together) -> CameraStars:
        camera = self._cameras[each.name]
        return CameraStars(
            each.seen.stars, camera.lens, camera.focal_sigma, each.mount, camera.chart
        )


def _turn_since(then: Seen, now: Seen, within_ns: int) -> Quaternion | None:
    """q_now_from_then, if the gyro links them."""
    is_linked = now.gyro_run is not None and now.gyro_run == then.gyro_run
    if (
        is_linked
        and now.q_start_from_camera
        and then.q_start_from_camera
        and abs(now.t_ns - then.t_ns) < within_ns
    ):
        return quaternion.between(now.q_start_from_camera, then.q_start_from_camera)
    return None
