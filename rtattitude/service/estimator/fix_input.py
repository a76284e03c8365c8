"""Aiding sensors' packets as fixes, and what has become of each sensor's."""

from collections.abc import Callable, Iterator

import numpy as np

from rtattitude.bus.internal import MatchesPacket, RecheckPacket, rows_of
from rtattitude.bus.packets import AIDING_PACKETS, Message, decode
from rtattitude.config.settings import Config
from rtattitude.detection.stars import SIGMA
from rtattitude.geometry.quaternion import as_quaternion
from rtattitude.geometry.vector import ZERO
from rtattitude.mekf import tuning
from rtattitude.navigation.out_of_sequence import Applied
from rtattitude.navigation.outcome import Outcome, Verdict
from rtattitude.sensors.camera.fix import BlindSolution, StarFix
from rtattitude.sensors.fix import Fix
from rtattitude.sensors.gyro.clock import Refusal
from rtattitude.service.actor import configured
from rtattitude.service.camera.preview import EachSecond, named
from rtattitude.service.estimator.hints import CameraNews
from rtattitude.service.estimator.innovations import InnovationPicker, innovation_of
from rtattitude.service.priors import aiding_of
from rtattitude.service.sensors import cameras_of
from rtattitude.service.tally import Tally
from rtattitude.sky.observer import Observer
from rtattitude.starid.pose import Pose

NO_PACKET = "no packet yet"
_PROBLEMS = {
    Verdict.GATED: "its fixes contradict the filter",
    Verdict.FROZEN: "it is frozen, and sends the same again",
    Verdict.DARK: "the Sun is down, or too low to trust",
    Refusal.REPEATED: "its packets repeat the same time; check its clock",
    Refusal.TOO_LATE: "its packets are too late; check its clock",
    Refusal.TOO_EARLY: "its packets are too early; check its clock",
    Refusal.TOO_FAST: "there are over 1,000 fixes a second",
}


class FixInput:
    def __init__(self, config: Config, observer: Observer, tally: Tally) -> None:
        self._config, self._observer, self._tally = config, observer, tally
        self.cameras = {name: CameraNews(camera) for name, camera in cameras_of(config).items()}
        self.sensors, self.topics = aiding_of(config), config.aiding_topics  # by rank
        self.problems = dict.fromkeys(self.topics, NO_PACKET)
        self._last: dict[str, object] = {}
        self._shown = {name: EachSecond() for name in config.cameras}
        self._innovation_topics = config.innovation_topics
        self._pickers = [InnovationPicker() for _ in config.aiding]
        self._outbox: list[Callable[[], Message]] = []

    def from_matches(self, sensor: str, payload: bytes) -> tuple[Fix, int | None]:
        """The fix, and the sensor's own seq."""
        news = configured(self.cameras, sensor, "cameras")
        packet, camera, blind = decode(MatchesPacket, payload), news.camera, None
        if found := packet.blind:
            lens = camera.lens._replace(focal_px=found.focal_px, k1=found.k1)
            pose = Pose(as_quaternion(found.q_icrs_from_camera), lens)
            blind = BlindSolution(pose, found.matched, found.scatter_px, found.is_near_guess)
            self.problems.pop(f"stars/{sensor}", None)
        elif packet.reason:
            self.problems[f"stars/{sensor}"] = packet.reason
        stars = rows_of(packet.stars)
        news.wants_guides = packet.from_frame
        if not packet.is_stacked:
            news.found = packet.found
        elif news.matched:
            stars[:, SIGMA] *= tuning.STACKED_VARIANCE**0.5
        fix = StarFix(
            t_ns=packet.t_ns - camera.sensor.late_ns,
            camera=camera,
            sensor=camera.sensor,
            reading=stars,
            searched_px2=packet.searched_px2 or camera.lens.width_px * camera.lens.height_px,
            observer=self._observer,
            blind=blind,
            exposure_s=packet.exposure_s,
            stamp_s2=(packet.time_sigma_s or 0.0) ** 2,
            is_stacked=packet.is_stacked,
            is_copy=packet.is_copy,
            is_unchecked=packet.is_unchecked,
            unrolled_rad_s=packet.unrolled_rad_s or ZERO,
        )
        return fix, packet.seq

    def from_packet(self, kind: str, name: str, payload: bytes) -> tuple[Fix, int | None]:
        """Of any sensor but a camera."""
        if (topic := f"{kind}/{name}") not in self.topics:
            table = self._config.table_of(kind) or kind
            configured(getattr(self._config, table), name, table)
        packet = decode(AIDING_PACKETS[kind], payload)
        sensor = self.sensors[self.topics.index(topic)]
        self._tally.count_arrival(topic, packet.seq, packet.t_ns)
        if self.problems.get(topic) == NO_PACKET:
            del self.problems[topic]
        values = sensor.values_in(packet)
        is_copy, self._last[topic] = values[0] == self._last.get(topic), values[0]
        reading = np.array([values], sensor.READING)
        return Fix(packet.t_ns - sensor.late_ns, sensor, reading, is_copy), packet.seq

    def refused(self, fix: Fix, refusal: Refusal) -> None:
        self._tally.count(self.topics[fix.rank], refusal.value)
        self.problems[self.topics[fix.rank]] = _PROBLEMS[refusal]

    def applied(self, applied: Applied) -> None:
        fix, outcome, earlier = applied
        topic = self.topics[fix.rank]
        self._tally.count(topic, outcome.verdict.value)
        if earlier:
            self._tally.count(topic, earlier.value, -1)
        if outcome.verdict.is_good:
            self.problems.pop(topic, None)
        elif outcome.verdict in _PROBLEMS:
            self.problems[topic] = _PROBLEMS[outcome.verdict]
        elif fix.sensor.is_coarse:
            self.problems[topic] = "no other coarse sensor fixes an attitude with it, and agrees"
        if self._pickers[fix.rank].picks(applied):
            self._outbox.append(
                lambda: innovation_of(applied).on(self._innovation_topics[fix.rank])
            )
        if isinstance(fix, StarFix):
            self._take_stars(topic.removeprefix("stars/"), fix, outcome, is_first=earlier is None)

    def _take_stars(self, name: str, fix: StarFix, outcome: Outcome, is_first: bool) -> None:
        self.cameras[name].take(fix, outcome.pairs)
        stamp_ns = fix.stamp_ns
        is_settled = outcome.verdict is Verdict.FUSED and fix.is_explained_by(outcome.pairs)
        if fix.is_unchecked and not (is_settled or outcome.verdict is Verdict.FROZEN):
            self._outbox.append(lambda: RecheckPacket(t_ns=stamp_ns).on(f"recheck/{name}"))
        if is_first and not fix.is_stacked and self._shown[name].picks(stamp_ns):
            self._outbox.append(lambda: named(fix, outcome).on(f"named/{name}"))

    def news(self) -> Iterator[Message]:
        """What the fixes have led to. It is made only now, so that no attitude waits for it."""
        while self._outbox:
            yield self._outbox.pop(0)()
