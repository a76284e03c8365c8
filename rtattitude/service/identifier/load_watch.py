"""The identifier's side of a load: the one that the estimator last sent, and the search for it."""

from collections.abc import Mapping, Sequence

import numpy as np

from rtattitude.bus.internal import LoadPacket
from rtattitude.bus.packets import decode
from rtattitude.config.settings import Config
from rtattitude.sensors.camera.fix import BlindSolution
from rtattitude.sensors.camera.model import Camera
from rtattitude.service.estimator.loads import guess_of
from rtattitude.service.identifier.blind_solver import Together
from rtattitude.service.identifier.near_solver import Guess, NearSolver
from rtattitude.sky.astrometry import unflattened
from rtattitude.sky.observer import geocentric_sky


class LoadWatch:
    def __init__(self, config: Config, cameras: Mapping[str, Camera]) -> None:
        self._config, self._cameras = config, cameras
        self._packet, self._solver = LoadPacket(serial=-1), NearSolver(cameras)
        self.guess: Guess | None = None

    def take(self, payload: bytes) -> None:
        packet, before = decode(LoadPacket, payload), self._packet
        if (packet.serial, packet.load) != (before.serial, before.load):
            self.guess = (
                guess_of(packet.load, self._config, self._cameras)[0] if packet.load else None
            )
            self._solver = NearSolver(self._cameras)
        self._packet = packet

    def solve(self, lists: Sequence[Together], guess: Guess) -> dict[str, BlindSolution]:
        flat = self._packet.sky
        sky = unflattened(np.array(flat)) if flat else geocentric_sky(lists[0].seen.t_ns)
        return self._solver.solve(lists, guess._replace(is_disputed=self._packet.is_disputed), sky)
