"""The local east, north and up, which other tools' attitudes are against."""

from scipy.spatial.transform import Rotation

from rtattitude.bus.packets import Message
from rtattitude.config.settings import Config
from rtattitude.service.estimator.position_input import PositionInput
from rtattitude.service.tally import Tally


class LocalHorizon:
    """It follows the vehicle, by the same GPS fixes as the service's azimuth does."""

    def __init__(self, config: Config) -> None:
        self._position = PositionInput(config, Tally())

    def take_fix(self, message: Message) -> None:
        self._position.take(message.topic.partition("/")[2], message.payload, is_enabled=True)

    def icrs_from_enu(self, t_ns: int) -> Rotation | None:
        """None until there is a position."""
        observer = self._position.observer
        if not observer.has_position:
            return None
        return Rotation.from_quat(observer.sky_at(t_ns).q_icrs_from_enu)
