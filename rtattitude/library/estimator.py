"""The service with no bus."""

from os import PathLike
from pathlib import Path

from rtattitude.bus.sensor_packets import SENSOR_PACKETS
from rtattitude.config.settings import load_config
from rtattitude.errors import InputError
from rtattitude.formats.logs.layout import Label
from rtattitude.library.attitude import Attitude, attitude_of
from rtattitude.library.packing import GivenPacket, Packer
from rtattitude.library.recent import RecentAttitudes
from rtattitude.service.offline import Core, build_actors
from rtattitude.service.replay import OUTPUTS, InputPicker
from rtattitude.service.warm_up import warm_up

_KNOWN = {*SENSOR_PACKETS, *OUTPUTS, "command"}
_WHOLE_LOG = Label("library", "all", None)


class Estimator:
    """Packets in, attitudes out: the same bits as `replay` gives. Use it from one thread."""

    def __init__(self, config: str | PathLike[str]) -> None:
        settings = load_config(config if isinstance(config, str) else Path(config))
        self._actors = build_actors(settings)
        warm_up(settings)
        self._core, self._packer, self._picker = Core(self._actors), Packer(), InputPicker(True)
        self._recent = RecentAttitudes(settings.filter.acceleration_deg_s2)

    def feed(self, topic: str, packet: GivenPacket) -> list[Attitude]:
        """The attitudes that follow from it. A malformed one raises, and changes nothing."""
        message = self._packer.message(topic, packet)
        if "/" in topic and topic.partition("/")[0] not in _KNOWN:
            kinds = ", ".join(f"{kind}/" for kind in SENSOR_PACKETS)
            raise InputError(f"no sensor has the topic {topic:.100}. They begin with {kinds}")
        if not self._picker.picks(_WHOLE_LOG, message):
            return []
        if not self._core.hearing(topic) and topic.partition("/")[0] in SENSOR_PACKETS:
            raise InputError(f"the config has no sensor for the topic {topic:.100}")
        answers = self._core.answers(message)
        for cause in [each.tally.take_rejection() for each in self._actors]:
            if cause:
                raise InputError(f"{topic}: {cause}")
        attitudes = [attitude_of(each.payload) for each in answers if each.topic == "attitude"]
        for attitude in attitudes:
            self._recent.add(attitude)
        return attitudes

    def at(self, t_ns: int) -> Attitude:
        """Within the 10 s before the latest attitude, or the second after it."""
        return self._recent.at(t_ns)

    @property
    def latest(self) -> Attitude | None:
        return self._recent.latest

    @property
    def reason(self) -> str | None:
        """Why there is no attitude, or no fix."""
        news = self._actors[0].health().filter
        return news.reason if news else None
