"""The live bus as a growing dirfile, with a frame for each attitude."""

import math
import time
from pathlib import Path

import numpy as np

from rtattitude.bridges.pump import Bridge
from rtattitude.bus.calibration import InnovationPacket
from rtattitude.bus.downlink.layout import MODES
from rtattitude.bus.packets import AttitudePacket, GpsPacket, Message, decode
from rtattitude.config.settings import Config
from rtattitude.formats.dirfile import GrowingDirfile
from rtattitude.formats.histories.columns import BIAS, PLACE, SIGMAS, Q
from rtattitude.formats.ros_names import ros_name
from rtattitude.geometry.vector import ARCSEC

VERSION = 1
_WHOLE = "t_ns", "mode", "resets"
_ANGLES = "ra_deg", "dec_deg", "roll_deg", "az_deg", "el_deg", "sun_angle_deg"
_RATES = tuple(f"rate_{axis}_deg_s" for axis in "xyz")
_WRITE_EVERY_S = 0.1


class DirfileBridge(Bridge):
    def __init__(self, config: Config, path: Path) -> None:
        super().__init__()
        self._innovations = {
            topic: "nis_{}_{}".format(*map(ros_name, topic.split("/")[1:]))
            for topic in config.innovation_topics
        }
        self.topics, self.where = ["attitude", "gps/+", *self._innovations], str(path)
        self._held = dict.fromkeys((*PLACE, *self._innovations.values()), math.nan)
        self._names = *Q, *_ANGLES, *SIGMAS, *_RATES, *BIAS, *self._held
        self._wholes, self._reals = list[tuple[int, ...]](), list[tuple[float | None, ...]]()
        self._file, self._written_s = (
            GrowingDirfile(path, VERSION, {"vehicle": config.vehicle}),
            0.0,
        )
        self._write()

    def take(self, message: Message) -> None:
        if message.topic == "attitude":
            self._take_attitude(decode(AttitudePacket, message.payload))
        elif name := self._innovations.get(message.topic):
            news = decode(InnovationPacket, message.payload)
            self._held[name] = news.nis / news.dof if news.dof else math.nan
        else:
            fix = decode(GpsPacket, message.payload)
            self._held |= {name: getattr(fix, name) for name in PLACE}

    def _take_attitude(self, packet: AttitudePacket) -> None:
        self.count_attitude(packet.seq)
        mode = MODES.index(packet.mode) if packet.mode in MODES else -1
        self._wholes.append((packet.t_ns, mode, packet.resets % 2**63))
        self._reals.append(
            (
                *packet.q,
                *(getattr(packet, name) for name in _ANGLES),
                *(math.sqrt(abs(each)) / ARCSEC for each in packet.cov_rad2[::4]),
                *map(math.degrees, packet.rate_rad_s),
                *(each / ARCSEC for each in (*packet.bias_rad_s, *[math.nan] * 3)[:3]),
                *self._held.values(),
            )
        )

    def tick(self) -> None:
        if self._wholes and time.monotonic() - self._written_s >= _WRITE_EVERY_S:
            self._write()

    def close(self) -> None:
        self._write()
        self._file.finish()

    def _write(self) -> None:
        wholes = np.array(self._wholes, np.int64).reshape(-1, len(_WHOLE))
        reals = np.array(self._reals, float).reshape(-1, len(self._names))
        rows = dict(zip((*_WHOLE, *self._names), (*wholes.T, *reals.T), strict=True))
        self._wholes, self._reals, self._written_s = [], [], time.monotonic()
        (self._file.add if len(wholes) else self._file.declare)(rows)
