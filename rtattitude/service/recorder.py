"""The recorder actor: all that is on the vehicle's bus, into a flight log."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from rtattitude.bus import internal
from rtattitude.bus.access import Bus
from rtattitude.bus.operations import Level, StatusPacket
from rtattitude.bus.packets import Message, decode
from rtattitude.config.export import as_toml
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.formats.logs.layout import Label
from rtattitude.formats.logs.recording import Recording
from rtattitude.navigation.navigator import Mode
from rtattitude.service.actor import Actor

# Anyone can invent topics, and a file has room for only so many. These and the sensors' always fit.
_MOST_TOPICS, _ESSENTIAL = 1_000, ("attitude", "status", "event", "command", "ack")


class Recorder(Actor):
    """Enter `recording` before it is run."""

    name = "recorder"
    topics = ("#",)

    def __init__(self, config: Config, bus: Bus, path: Path) -> None:
        super().__init__()
        self._settings = settings = config.record
        self._cameras = config.cameras
        frames = "some" if settings.frames == "all" and settings.frame_every_s else settings.frames
        label = Label("record", frames, as_toml(config, path))
        self.recording = Recording(path, settings, bus.prefix, label, self._on_drop)
        self.tally.expect(["log"])
        self._kept_ns: dict[str, int] = {}
        self._is_lost = True
        self._topics = {*_ESSENTIAL, *(t for topics in config.sensors.values() for t in topics)}

    def handle(self, message: Message) -> Iterator[Message]:
        """The topic is kept just as it came."""
        kind, _, sensor = message.topic.partition("/")
        if kind == "status" and self._settings.frames == "lost":
            with suppress(InputError):
                mode = decode(StatusPacket, message.payload).mode
                self._is_lost = mode not in (Mode.TRACKING, Mode.STARS_ONLY)
        if kind not in internal.TOPICS and (kind != "frame" or self._wants_frame(sensor)):
            self.tally.count("log", "received")
            if self._has_room_for(message.topic):
                self.recording.add(self.tally.arrived_ns, message)
            else:
                self._on_drop(message)
        return iter(())

    def tick(self) -> Iterator[Message]:
        trouble = self.recording.failure
        if self.recording.is_short_of_room and not trouble:
            trouble = f"under {self._settings.reserve_mb:g} MB are free, so frames are not recorded"
        if trouble != self.trouble:
            news = trouble or f"recording to {self.recording.path}"
            self.tell("recording", Level.RED if trouble else Level.GREEN, news)
        self.trouble = trouble
        yield self.report()

    def _has_room_for(self, topic: str) -> bool:
        if topic not in self._topics and len(self._topics) < _MOST_TOPICS:
            self._topics.add(topic)
        return topic in self._topics

    def _wants_frame(self, camera: str) -> bool:
        settings, now_ns = self._settings, self.tally.arrived_ns
        if settings.frames == "none" or (settings.frames == "lost" and not self._is_lost):
            return False
        camera = camera if camera in self._cameras else ""
        if abs(now_ns - self._kept_ns.get(camera, 0)) < settings.frame_every_s * 1e9:
            return False
        self._kept_ns[camera] = now_ns
        return True

    def _on_drop(self, _: Message) -> None:
        self.tally.count("log", "dropped")
