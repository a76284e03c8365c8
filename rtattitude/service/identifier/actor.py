"""The identifier actor: star lists in, and out again with a blind solution where there is one.

It is never told the filter's attitude, so each of its solutions is an independent check on that.
While the filter is tracking, a camera's own lists pass unsolved, and the estimator asks for the
solution of any that it can't account for. That comes to the same as solving them all. While the
filter is lost, the stars of any load that has been commanded are looked for too.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any

from rtattitude.bus.internal import BlindFields, MatchesPacket, RecheckPacket, rows_of
from rtattitude.bus.packets import Message, decode
from rtattitude.config.settings import Config
from rtattitude.detection.stars import FLUX, X, Y
from rtattitude.detection.streaks.smear import unrolled
from rtattitude.sensors.camera.fix import BlindSolution
from rtattitude.service.actor import Actor, configured
from rtattitude.service.identifier.blind_solver import BlindSolver, Seen
from rtattitude.service.identifier.load_watch import LoadWatch
from rtattitude.service.identifier.near_solver import Guess
from rtattitude.service.motion_feed import MotionFeed
from rtattitude.service.sensors import (
    cameras_of,
    centroid_table,
    distortion_of,
    lights_of,
    read_stars,
    temperature_of,
)
from rtattitude.starid.association import PLENTY

_KEPT_LISTS = 256


class Identifier(Actor):
    name = "identifier"
    topics = ("stars/+", "motion", "recheck/+", "load")
    is_slow = True

    def __init__(self, config: Config) -> None:
        super().__init__()
        self._config, self._settings = config, config.cameras
        self._cameras = cameras_of(config)
        self._distortions = {name: distortion_of(each) for name, each in config.cameras.items()}
        self._lights = {name: lights_of(config, name) for name in config.cameras}
        self.tally.expect(f"stars/{name}" for name in config.cameras)
        self.begin()

    def begin(self) -> None:
        self._motion = MotionFeed(self._config)
        self._solver = BlindSolver(self._config, self._cameras)
        self._unchecked = {name: deque[MatchesPacket](maxlen=_KEPT_LISTS) for name in self._cameras}
        self._last_places: dict[str, bytes] = {}
        self._unsolved = {name: deque[MatchesPacket](maxlen=_KEPT_LISTS) for name in self._cameras}
        self._load = LoadWatch(self._config, self._cameras)

    def react(self, kind: str, sensor: str, payload: bytes) -> Iterator[Message]:
        if kind == "motion":
            self._motion.take(payload)
        elif kind == "recheck":
            yield from self._recheck(sensor, decode(RecheckPacket, payload).t_ns)
        elif kind == "load":
            self._load.take(payload)
        else:
            matches = self._identify(sensor, payload)
            yield matches.on(f"matches/{sensor}")
            is_fresh = not (matches.is_stacked or matches.is_copy)
            if self._load.guess and self._motion.is_lost and is_fresh and not matches.blind:
                self._unsolved[sensor].append(matches)
                yield from self._acquire(sensor, self._load.guess)

    def _acquire(self, sensor: str, load: Guess) -> Iterator[Message]:
        """The lists that prove the load have gone already. They go again, each with its pose."""
        lists = self._solver.together(sensor)
        solutions = self._load.solve(lists, load)
        for name, seen, _ in sorted(lists, key=lambda each: self._cameras[each.name].number):
            sent = _sent_at(self._unsolved[name], seen.t_ns + self._cameras[name].sensor.late_ns)
            if sent and name in solutions:
                self.tally.count(f"stars/{name}", "solved_from_load")
                yield _again(sent, solutions[name]).on(f"matches/{name}")

    def _recheck(self, sensor: str, t_ns: int) -> Iterator[Message]:
        if sent := _sent_at(configured(self._unchecked, sensor, "cameras"), t_ns):
            answer = self._solver.solve(sensor, rows_of(sent.stars), t_ns)
            self.tally.count(f"stars/{sensor}", "solved_blind", isinstance(answer, BlindSolution))
            yield _again(sent, answer).on(f"matches/{sensor}")

    def _identify(self, sensor: str, payload: bytes) -> MatchesPacket:
        camera = configured(self._cameras, sensor, "cameras")
        packet, listed = read_stars(payload)
        stars, t_ns = centroid_table(listed, camera.lens), packet.t_ns
        self.tally.count_arrival(f"stars/{sensor}", packet.seq, t_ns)
        if distortion := self._distortions[sensor]:
            stars[:, X : Y + 1] = distortion.corrected(
                stars, stars[:, FLUX], temperature_of(packet)
            )
        if lights := self._lights[sensor]:
            stars = stars[~lights.are_at(stars)]
        places = stars.tobytes()
        is_copy = len(stars) > 0 and (packet.copied or places == self._last_places.get(sensor))
        self._last_places[sensor] = places
        line_time_s, attitude, rate = self._settings[sensor].line_time_s, None, None
        if line_time_s or self._motion.is_lost:
            moving = self._motion.attitudes.at(
                t_ns - camera.sensor.late_ns, camera.q_body_from_camera
            )
            attitude, rate = moving or (None, None)
        if rate and line_time_s:
            unrolled(stars, camera.lens, rate, line_time_s)
        if not (packet.stacked or is_copy):
            seen_ns, run = t_ns - camera.sensor.late_ns, self._motion.gyro_run
            self._solver.remember(sensor, Seen(seen_ns, stars, run, attitude, packet.exposure_s))

        # Stars found in windows lie near predicted ones by construction, and so prove nothing.
        can_wait = packet.guided is None and not self._motion.is_lost and len(stars) >= PLENTY
        answer = None if packet.guided or can_wait else self._solver.solve(sensor, stars, t_ns)
        stacked = packet.stacked
        is_worth_more = isinstance(answer, str) and not (stacked or is_copy)
        if is_worth_more and self._motion.is_lost and (harder := self._solver.try_harder(sensor)):
            answer, stars, stacked = harder
        if isinstance(answer, BlindSolution):
            self.tally.count(f"stars/{sensor}", "solved_blind")
        matches = MatchesPacket(
            t_ns=t_ns,
            exposure_s=packet.exposure_s,
            time_sigma_s=packet.time_sigma_s,
            found=len(listed),
            stars=stars.tobytes(),
            searched_px2=packet.searched_px2,
            unrolled_rad_s=rate if line_time_s else None,
            from_frame=packet.guided is not None,
            is_stacked=bool(stacked),
            is_copy=is_copy,
            seq=None if stacked else packet.seq if packet.guided is None else packet.frame_seq,
            is_unchecked=can_wait,
            **_as_fields(answer),
        )
        if can_wait:
            self._unchecked[sensor].append(matches)
        return matches


def _sent_at(kept: deque[MatchesPacket], t_ns: int) -> MatchesPacket | None:
    return next((each for each in reversed(kept) if each.t_ns == t_ns), None)


def _again(sent: MatchesPacket, answer: BlindSolution | str) -> MatchesPacket:
    return sent.model_copy(update=_as_fields(answer) | {"is_unchecked": False, "seq": None})


def _as_fields(answer: BlindSolution | str | None) -> dict[str, Any]:
    if not isinstance(answer, BlindSolution):
        return {"blind": None, "reason": answer}
    (q, lens), matched, scatter_px, is_near_guess = answer
    blind = BlindFields(
        q_icrs_from_camera=list(q),
        focal_px=lens.focal_px,
        k1=lens.k1,
        matched=matched,
        scatter_px=scatter_px,
        is_near_guess=is_near_guess,
    )
    return {"blind": blind, "reason": None}
