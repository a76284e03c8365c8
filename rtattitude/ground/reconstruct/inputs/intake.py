"""Reads a log once, into a stream for each sensor."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from rtattitude.arrays import Array
from rtattitude.bus.operations import Switch, printable
from rtattitude.bus.packets import (
    SMALL_BYTES,
    VERSION,
    GpsPacket,
    decode,
    unpack,
    validated,
)
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.formats.logs.bundle import Bundle
from rtattitude.formats.logs.reader import FlightLog
from rtattitude.formats.progress import progress_bar
from rtattitude.geometry.vector import ZERO
from rtattitude.ground.reconstruct.inputs.gyro_stream import GyroStream
from rtattitude.ground.reconstruct.inputs.log_pieces import LogPieces
from rtattitude.ground.reconstruct.inputs.places import PLACE
from rtattitude.ground.reconstruct.inputs.skies import KNOT_NS
from rtattitude.ground.reconstruct.inputs.streams import (
    ORDER_STEP,
    CoarseStream,
    ListStream,
    OnboardStream,
    ReadingStream,
    Stream,
)
from rtattitude.ground.reconstruct.pieces.runner import Runner
from rtattitude.ground.reconstruct.pieces.scratch import Scratch
from rtattitude.mekf.records import NEVER_NS
from rtattitude.sensors.gps import PositionGate
from rtattitude.service.priors import aiding_of, joint_of
from rtattitude.service.tally import Tally
from rtattitude.sky.observer import Site

_EACH_SECOND_NS = 10**9


class Intake:
    def __init__(self, config: Config, scratch: Scratch, wants_onboard: bool) -> None:
        self.config, self._tally = config, Tally()
        shared = scratch, self._tally
        self.gyros = [GyroStream(name, each, *shared) for name, each in config.gyros.items()]
        self.aiding: list[Stream] = [ListStream(*each, *shared) for each in config.cameras.items()]
        others = list(zip(config.aiding_topics, aiding_of(config), strict=True))[len(self.aiding) :]
        self.aiding += [
            CoarseStream(topic, each.late_ns, *shared)
            if each.is_coarse
            else ReadingStream(topic, each, *shared)
            for topic, each in others
        ]
        self.encoders = {
            name: CoarseStream(f"encoder/{name}", joint_of(config, name).late_ns, *shared)
            for name in config.joints
        }
        self.onboard = OnboardStream(*shared, wants_onboard)
        self.streams: list[Stream] = [
            *self.gyros,
            *self.aiding,
            *self.encoders.values(),
            self.onboard,
        ]
        self._by_topic = {stream.topic: stream for stream in self.streams}
        self._track, self._order = (
            _ThinnedGps(_EACH_SECOND_NS if config.accelerometers else KNOT_NS),
            0,
        )
        self._disabled_at: dict[str, int] = {}  # by topic
        self._unknown_topics: set[str] = set()  # of sensors that the config lacks
        self.has_unused_frames = False

    def read(self, log: FlightLog, from_frames: bool | None, runner: Runner) -> None:
        reading, arrived_ns = None, 0
        with progress_bar("Reading", sum(file.stored_bytes for file in log.files)) as advance:
            pieces = LogPieces(log, self.config, from_frames, runner)
            for file, piece in pieces.read(advance):
                if file is not reading and file.first_ns < arrived_ns:
                    for stream in self.streams:
                        stream.stamps.start_afresh()
                reading, arrived_ns = file, max(arrived_ns, piece.latest_ns)
                self._take(piece.bundle)
        self.has_unused_frames = pieces.has_unused_frames
        for topic in list(self._disabled_at):
            self._switch(topic, True, NEVER_NS)
        for stream in self.streams:
            stream.finish()

    @property
    def places(self) -> Array:
        return self._track.places()

    @property
    def malformed(self) -> Iterator[str]:
        for topic, each in self._tally.summary(0, None).malformed.items():
            yield f"{each.count} packets on {topic} are malformed: {each.cause}"

    @property
    def problems(self) -> Iterator[str]:
        """Of all the packets that could not be used."""
        yield from self.malformed
        for topic in sorted(self._unknown_topics)[:8]:
            kind, _, name = topic.partition("/")
            yield f"the log has {topic}, but the config has no {self.config.table_of(kind)}.{name}"

    def _take(self, bundle: Bundle) -> None:
        singly = []
        for topic, rows in bundle.by_topic():
            kind, _, name = topic.partition("/")
            if stream := self._by_topic.get(topic):
                stream.take(bundle, rows, self._order + ORDER_STEP * rows)
            elif (table := self.config.table_of(kind)) and name not in getattr(self.config, table):
                self._unknown_topics.add(printable(topic))
            elif kind == "gps" or topic == "command":
                singly += [(row, topic) for row in rows.tolist()]
        for row, topic in sorted(singly):
            if topic == "command":
                self._obey(bundle.payload(row), self._order + ORDER_STEP * row)
            elif topic not in self._disabled_at:
                try:
                    self._track.add(decode(GpsPacket, bundle.payload(row)))
                except InputError as error:
                    self._tally.reject(topic, str(error))
        self._order += ORDER_STEP * len(bundle.table)

    def _obey(self, payload: bytes, order: int) -> None:
        """What the operator switched off stays unused. No other command outlasts hindsight."""
        with suppress(InputError):
            switch = validated(Switch, {"v": VERSION} | unpack(payload, SMALL_BYTES))
            if named := self.config.sensor_named(switch.sensor):
                self._switch(self.config.sensors[named][-1], switch.do == "enable", order)

    def _switch(self, topic: str, is_enabled: bool, order: int) -> None:
        since = self._disabled_at.setdefault(topic, order)
        if is_enabled:
            del self._disabled_at[topic]
            if stream := self._by_topic.get(topic):
                stream.ignored.append(range(since, order))


class _ThinnedGps:
    """GPS, thinned to a fix in each such span, and the last before each gap."""

    def __init__(self, every_ns: int) -> None:
        self._every_ns = every_ns
        self._gate, self._kept, self._knot = PositionGate(), bytearray(), NEVER_NS
        self._latest: tuple[int, Site] | None = None

    def add(self, fix: GpsPacket) -> None:
        site = Site(fix.lat_deg, fix.lon_deg, fix.height_m, fix.velocity_ned_m_s or ZERO)
        if self._latest and abs(fix.t_ns - self._latest[0]) > KNOT_NS:
            self._keep(*self._latest)
        self._latest = fix.t_ns, site
        if fix.t_ns // self._every_ns != self._knot:
            self._keep(fix.t_ns, site)

    def places(self) -> Array:
        if self._latest:
            self._keep(*self._latest)
        places = np.frombuffer(bytes(self._kept), PLACE)
        return places[np.unique(places["t_ns"], return_index=True)[1]]

    def _keep(self, t_ns: int, site: Site) -> None:
        self._latest = None
        if self._gate.admits(t_ns, site):
            self._knot = t_ns // self._every_ns
            self._kept += np.array((t_ns, (*site[:3], *site.velocity_ned_m_s)), PLACE).tobytes()
