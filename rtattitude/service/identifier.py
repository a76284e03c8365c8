"""The identifier actor: star lists in, and out again with a blind solution where there is one.

It is never told the attitude, so each of its solutions is an independent check on the filter.
While the filter is tracking, a camera's own lists pass unsolved, and the estimator asks for the
solution of any that it can't account for. That comes to the same as solving them all.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from rtattitude.arrays import Floats
from rtattitude.bus.internal import BlindFields, MatchesPacket, RecheckPacket, rows_of
from rtattitude.bus.packets import Message, decode
from rtattitude.config.settings import Config
from rtattitude.estimation.star_fix import PLENTY
from rtattitude.finding.smear import unrolled
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.identify.joint import Field, identify_jointly
from rtattitude.identify.match import identify_blind
from rtattitude.identify.pool import pooled
from rtattitude.identify.pose import Pose
from rtattitude.identify.reasons import why_unsolved
from rtattitude.service.actor import Actor, configured
from rtattitude.service.motion_feed import MotionFeed
from rtattitude.service.sensors import camera_of, centroid_table, index_of, read_stars
from rtattitude.sky.observer import geocentric_sky

_KEPT_LISTS = 256
_POOLED_LISTS, _POOL_SPAN_NS = 20, 4 * 10**9
# Pooling and joint solves take up to a second, so each camera gets one try in this long.
_TRY_HARDER_EVERY_NS = 10**9
_JOINT_SPAN_NS = 10**9
_SAME_INSTANT_NS = 10**6


class _Seen(NamedTuple):
    t_ns: int
    stars: Floats
    gyro_run: int | None
    q_start_from_camera: Quaternion | None


class Identifier(Actor):
    name = "identifier"
    topics = ("stars/+", "motion", "recheck/+")
    is_slow = True

    def __init__(self, config: Config) -> None:
        super().__init__()
        self._config, self._settings = config, config.cameras
        self._cameras = {
            name: camera_of(each, rank) for rank, (name, each) in enumerate(config.cameras.items())
        }
        self._indexes = {name: index_of(each) for name, each in config.cameras.items()}
        self.tally.expect(f"stars/{name}" for name in config.cameras)
        self.begin()

    def begin(self) -> None:
        self._motion = MotionFeed(self._config)
        self._recent = {name: deque[_Seen](maxlen=_POOLED_LISTS) for name in self._cameras}
        self._unchecked = {name: deque[MatchesPacket](maxlen=_KEPT_LISTS) for name in self._cameras}
        self._tried_ns = dict.fromkeys(self._cameras, 0)
        self._last_places: dict[str, bytes] = {}

    def react(self, kind: str, sensor: str, payload: bytes) -> Iterator[Message]:
        if kind == "motion":
            self._motion.take(payload)
        elif kind == "recheck":
            yield from self._recheck(sensor, decode(RecheckPacket, payload).t_ns)
        else:
            yield self._identify(sensor, payload).on(f"matches/{sensor}")

    def _recheck(self, sensor: str, t_ns: int) -> Iterator[Message]:
        kept = configured(self._unchecked, sensor, "cameras")
        if sent := next((each for each in reversed(kept) if each.t_ns == t_ns), None):
            blind, reason = self._solve(sensor, rows_of(sent.stars), t_ns)
            self.tally.count(f"stars/{sensor}", "solved_blind", blind is not None)
            news = {"blind": blind, "reason": reason, "is_unchecked": False, "seq": None}
            yield sent.model_copy(update=news).on(f"matches/{sensor}")

    def _identify(self, sensor: str, payload: bytes) -> MatchesPacket:
        camera = configured(self._cameras, sensor, "cameras")
        packet, listed = read_stars(payload)
        stars, t_ns = centroid_table(listed, camera.lens), packet.t_ns
        self.tally.count_arrival(f"stars/{sensor}", packet.seq, t_ns)
        places = stars.tobytes()
        is_copy = len(stars) > 0 and (packet.copied or places == self._last_places.get(sensor))
        self._last_places[sensor] = places
        line_time_s, attitude, rate = self._settings[sensor].line_time_s, None, None
        if line_time_s or self._motion.is_lost:
            attitude, rate = self._motion.turns.at(t_ns, camera.q_body_from_camera) or (None, None)
        if rate and line_time_s:
            unrolled(stars, camera.lens, rate, line_time_s)
        if not (packet.stacked or is_copy):
            self._recent[sensor].append(_Seen(t_ns, stars, self._motion.gyro_run, attitude))

        # Stars found in windows lie near predicted ones by construction, and so prove nothing.
        can_wait = packet.guided is None and not self._motion.is_lost and len(stars) >= PLENTY
        blind, reason = (
            (None, None) if packet.guided or can_wait else self._solve(sensor, stars, t_ns)
        )
        stacked = packet.stacked
        is_worth_more = reason and not (stacked or is_copy) and self._motion.is_lost
        if is_worth_more and self._may_try_harder(sensor, t_ns):
            pool, lists = self._pool(sensor)
            if lists > 1 and (blind := self._solve(sensor, pool, t_ns)[0]):
                stars, stacked = pool, lists
            blind = blind or self._solve_jointly(sensor)
        if blind:
            self.tally.count(f"stars/{sensor}", "solved_blind")
        matches = MatchesPacket(
            t_ns=t_ns,
            exposure_s=packet.exposure_s,
            found=len(listed),
            stars=stars.tobytes(),
            searched_px2=packet.searched_px2,
            from_frame=packet.guided is not None,
            is_stacked=bool(stacked),
            is_copy=is_copy,
            seq=None if stacked else packet.seq if packet.guided is None else packet.frame_seq,
            blind=blind,
            reason=None if blind else reason,
            is_unchecked=can_wait,
        )
        if can_wait:
            self._unchecked[sensor].append(matches)
        return matches

    def _solve(
        self, sensor: str, stars: Floats, t_ns: int
    ) -> tuple[BlindFields | None, str | None]:
        camera = self._cameras[sensor]
        lens, index = camera.lens, self._indexes[sensor]
        match = identify_blind(stars, index, geocentric_sky(t_ns), lens, camera.focal_sigma)
        if match is None:
            return None, why_unsolved(len(stars), lens.fov_deg)
        if match.belief.pose.lens.mirrored != lens.mirrored:
            # Which axis is flipped decides the mount, and the stars can't tell.
            setting = str(not lens.mirrored).lower()
            return None, f"the stars match only in a mirror. Set mirrored = {setting}."
        return _fields(match.belief.pose, len(match.pairs), match.scatter_px), None

    def _may_try_harder(self, sensor: str, t_ns: int) -> bool:
        if abs(t_ns - self._tried_ns[sensor]) < _TRY_HARDER_EVERY_NS:
            return False
        self._tried_ns[sensor] = t_ns
        return True

    def _pool(self, sensor: str) -> tuple[Floats, int]:
        now = self._recent[sensor][-1]
        lists = [
            (q_now_from_then, then.stars)
            for then in self._recent[sensor]
            if (q_now_from_then := _turn_since(then, now, _POOL_SPAN_NS))
        ]
        return (pooled(self._cameras[sensor].lens, lists) if lists else now.stars), len(lists)

    def _solve_jointly(self, sensor: str) -> BlindFields | None:
        now, mount = self._recent[sensor][-1], self._cameras[sensor].q_body_from_camera
        fields = [self._field(sensor, now.stars, mount)]
        for name, recent in self._recent.items():
            if name == sensor or not recent:
                continue
            then = min(recent, key=lambda seen: abs(seen.t_ns - now.t_ns))
            if q_camera_from_other := _turn_since(then, now, _JOINT_SPAN_NS):
                fields.append(
                    self._field(name, then.stars, quaternion.multiply(mount, q_camera_from_other))
                )
            elif abs(then.t_ns - now.t_ns) < _SAME_INSTANT_NS:
                fields.append(self._field(name, then.stars, self._cameras[name].q_body_from_camera))
        found = identify_jointly(fields, geocentric_sky(now.t_ns))
        return found and _fields(*found, scatter_px=0.0)

    def _field(self, name: str, stars: Floats, mount: Quaternion) -> Field:
        camera = self._cameras[name]
        return Field(stars, camera.lens, camera.focal_sigma, mount, camera.chart)


def _turn_since(then: _Seen, now: _Seen, within_ns: int) -> Quaternion | None:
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


def _fields(pose: Pose, matched: int, scatter_px: float) -> BlindFields:
    return BlindFields(
        q_icrs_from_camera=list(pose.q_icrs_from_camera),
        focal_px=pose.lens.focal_px,
        k1=pose.lens.k1,
        matched=matched,
        scatter_px=scatter_px,
    )
