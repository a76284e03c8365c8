"""The estimator actor: gyro, tracker, GPS and matches packets in, attitude out."""

from collections.abc import Iterator

from rtattitude.bus.packets import (
    GpsPacket,
    MatchesPacket,
    Message,
    StatusPacket,
    TrackerPacket,
    decode,
    rows_of,
)
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.estimation.fixes import TrackerFix
from rtattitude.estimation.fusion import Verdict
from rtattitude.estimation.navigator import Estimate, Mode, Navigator, Refusal
from rtattitude.estimation.star_fix import BlindSolution, StarFix
from rtattitude.estimation.timeline import Applied
from rtattitude.finding.stars import SIGMA
from rtattitude.geometry.quaternion import as_quaternion
from rtattitude.geometry.vector import ZERO
from rtattitude.identify.pose import Pose
from rtattitude.service import sensors
from rtattitude.service.actor import Actor, configured
from rtattitude.service.attitude import AttitudeWriter
from rtattitude.service.gyro_input import GyroInput
from rtattitude.service.hints import CameraNews, Hints
from rtattitude.sky.observer import Site

Result = list[Estimate] | Refusal

# Each new position has the frames since its time fused again, and stars need it only roughly.
_STAR_POSITION_EVERY_NS = 5 * 10**9
_QUIET_TICKS = 2


class Estimator(Actor):
    name = "estimator"
    topics = ("gyro/+", "matches/+", "tracker/+", "gps/+")

    def __init__(self, config: Config) -> None:
        super().__init__()
        if not config.cameras and not config.trackers:
            raise InputError(
                "the config has nothing that gives an attitude. "
                "Add a [cameras.<name>] or a [trackers.<name>] table."
            )
        self._config = config
        cameras = [sensors.camera_of(each, k) for k, each in enumerate(config.cameras.values())]
        self._cameras = dict(zip(config.cameras, map(CameraNews, cameras), strict=True))
        # By rank: cameras outrank trackers, because a blind solution is verified.
        self._fix_topics = [
            *(f"stars/{name}" for name in config.cameras),
            *(f"tracker/{name}" for name in config.trackers),
        ]
        self._gyro_name = next(iter(config.gyros), None)
        gyro = sensors.gyro_of(config.gyros[self._gyro_name]) if self._gyro_name else None
        self._gyros = {name: GyroInput(name, unit) for name, unit in config.gyros.items()}
        self._observer = sensors.observer_of(config.site)
        self._star_observer = sensors.observer_of(config.site, _STAR_POSITION_EVERY_NS)
        self._navigator = Navigator(gyro, cameras, sensors.tuning_of(config.filter), self._on_fix)
        self._hints = Hints(self._cameras, self._navigator, self._star_observer)
        self._problems = dict.fromkeys(self._fix_topics, "no packet yet")
        self._writer = AttitudeWriter(self._observer)
        self._quiet_ticks: int | None = None  # since the last gyro packet, if there are ticks
        self._readers = {
            "gyro": self._on_gyro,
            "matches": self._on_matches,
            "tracker": self._on_tracker,
            "gps": self._on_gps,
        }

    def react(self, kind: str, sensor: str, payload: bytes) -> Iterator[Message]:
        mode = self._navigator.mode
        result = self._readers[kind](sensor, payload)
        if isinstance(result, Refusal):
            topic = f"{'stars' if kind == 'matches' else kind}/{sensor}"
            self.count(topic, result.value)
            if topic in self._problems:
                self._problems[topic] = (
                    f"its packets are {result.replace('_', ' ')}; check its clock"
                )
            return
        for estimate in result:
            yield self._writer.write(estimate)
        yield from self._hints.due()
        if self._navigator.mode is not mode:
            yield self.report()

    def tick(self) -> Iterator[Message]:
        """On a busy bus fixes can overtake the gyro. It has stopped only if ticks pass too."""
        self._quiet_ticks = (self._quiet_ticks or 0) + 1
        if self._quiet_ticks >= _QUIET_TICKS:
            self._navigator.may_give_up_on_gyro = True
            yield from map(self._writer.write, self._navigator.poll())
        yield self.report()

    def health(self) -> StatusPacket:
        state = self._navigator.state
        news = {
            "mode": self._navigator.mode.value,
            "reason": self._reason(),
            "attitudes": self._writer.seq,
            "resets": self._navigator.resets,
            "cameras": {name: each.status(state) for name, each in self._cameras.items()},
        }
        return super().health().model_copy(update=news)

    def _reason(self) -> str | None:
        if self._navigator.mode in (Mode.TRACKING, Mode.STARS_ONLY):
            return None
        if (ahead_s := self._navigator.fixes_ahead_s or 0.0) > 1.0:
            return f"the fixes are stamped {ahead_s:.1f} s ahead of the gyro. Check their clocks."
        if self._problems:
            return " ".join(f"{topic}: {why.rstrip('.')}." for topic, why in self._problems.items())
        if self._navigator.mode == Mode.COASTING:
            return "no star or tracker packets are coming."
        return f"there is a fix, but no gyro/{self._gyro_name} packet of its time yet."

    def _on_gyro(self, sensor: str, payload: bytes) -> Result:
        seq, t_ns, channel_rates = configured(self._gyros, sensor, "gyros").read(payload)
        self.count_arrival(f"gyro/{sensor}", seq)
        if sensor != self._gyro_name or len(t_ns) == 0:
            return []
        navigator, strays = self._navigator, self._navigator.stray_gyro_packets
        if self._quiet_ticks is not None:
            self._quiet_ticks, navigator.may_give_up_on_gyro = 0, False
        result = navigator.add_gyro(t_ns, channel_rates)
        if navigator.stray_gyro_packets != strays:
            self.count(f"gyro/{sensor}", Refusal.TOO_EARLY.value)
        return result

    def _on_matches(self, sensor: str, payload: bytes) -> Result:
        news = configured(self._cameras, sensor, "cameras")
        packet, camera, blind = decode(MatchesPacket, payload), news.camera, None
        if found := packet.blind:
            lens = camera.lens._replace(focal_px=found.focal_px, k1=found.k1)
            pose = Pose(as_quaternion(found.q_icrs_from_camera), lens)
            blind = BlindSolution(pose, found.matched, found.scatter_px)
            self._problems.pop(f"stars/{sensor}", None)
        elif packet.reason:
            self._problems[f"stars/{sensor}"] = packet.reason
        stars = rows_of(packet.stars)
        news.wants_guides = packet.from_frame
        if not packet.is_stacked:
            news.found = packet.found
        elif news.matched:
            stars[:, SIGMA] *= 2**0.5  # the brightest have been fused once already, frame by frame
        fix = StarFix(
            t_ns=packet.t_ns,
            camera=camera,
            stars=stars,
            searched_px2=packet.searched_px2 or camera.lens.width_px * camera.lens.height_px,
            observer=self._star_observer,
            blind=blind,
            exposure_s=packet.exposure_s,
            is_stacked=packet.is_stacked,
        )
        return self._navigator.add_fix(fix)

    def _on_tracker(self, sensor: str, payload: bytes) -> Result:
        mount = as_quaternion(configured(self._config.trackers, sensor, "trackers").mount)
        packet, topic = decode(TrackerPacket, payload), f"tracker/{sensor}"
        self.count_arrival(topic, packet.seq)
        self._problems.pop(topic, None)
        rank, q = self._fix_topics.index(topic), as_quaternion(packet.q)
        return self._navigator.add_fix(TrackerFix(packet.t_ns, rank, q, packet.sigma_rad, mount))

    def _on_gps(self, sensor: str, payload: bytes) -> Result:
        configured(self._config.gps, sensor, "gps")
        fix = decode(GpsPacket, payload)
        self.count_arrival(f"gps/{sensor}", fix.seq)
        site = Site(fix.lat_deg, fix.lon_deg, fix.height_m, fix.velocity_ned_m_s or ZERO)
        self._observer.add_fix(fix.t_ns, site)
        if (changed_ns := self._star_observer.add_fix(fix.t_ns, site)) is not None:
            self._navigator.reconsider_from(changed_ns)
        return []

    def _on_fix(self, applied: Applied) -> None:
        fix, outcome, earlier = applied
        topic = self._fix_topics[fix.rank]
        self.count(topic, outcome.verdict.value)
        if earlier:
            self.count(topic, earlier.value, -1)
        if outcome.verdict.is_good:
            self._problems.pop(topic, None)
        elif outcome.verdict == Verdict.GATED:
            self._problems[topic] = "its fixes contradict the filter"
        if isinstance(fix, StarFix):
            self._cameras[topic.removeprefix("stars/")].take(fix, outcome.pairs)
