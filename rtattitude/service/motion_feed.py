"""What the estimator's motion packets tell the other actors."""

import math

from rtattitude.bus.internal import MotionPacket
from rtattitude.bus.packets import decode
from rtattitude.config.settings import Config
from rtattitude.geometry.attitude_history import AttitudeHistory
from rtattitude.geometry.quaternion import as_quaternion

# How often the estimator sends motion and guide packets, in packet time.
HINT_EVERY_NS = 100_000_000


def hints_kept(config: Config) -> int:
    """Enough to reach back to the latest frame that can still be used."""
    return math.ceil(config.filter.max_latency_s * 1e9 / HINT_EVERY_NS) + 3


class MotionFeed:
    def __init__(self, config: Config) -> None:
        self.attitudes = AttitudeHistory(hints_kept(config))
        self.latest: MotionPacket | None = None

    def take(self, payload: bytes) -> None:
        self.latest = packet = decode(MotionPacket, payload)
        self.attitudes.add(packet.t_ns, as_quaternion(packet.q_start_from_body), packet.run)

    @property
    def is_lost(self) -> bool:
        return self.latest is None or self.latest.is_lost

    @property
    def gyro_run(self) -> int | None:
        """Frames can be laid over each other within one run of the gyro."""
        return self.latest.run if self.latest and self.latest.by_gyro else None
