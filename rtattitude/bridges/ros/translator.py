"""Whatever is on the bus, as ROS 2 messages."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.bridges.horizon import LocalHorizon
from rtattitude.bridges.ros.encoding import RosMessage, header, imu, parts, pose, stamp, transform
from rtattitude.bridges.ros.sensors import TRANSFORMS, SensorMessages
from rtattitude.bus.operations import EventPacket, HealthPacket, Level, PreviewPacket
from rtattitude.bus.packets import AttitudePacket, Message, decode
from rtattitude.bus.sensor_packets import SENSOR_PACKETS
from rtattitude.config.settings import Config
from rtattitude.formats import ros_names as ros

_LOG_LEVELS = {Level.GREEN: 20, Level.YELLOW: 30, Level.RED: 40}


class RosTranslator:
    def __init__(self, config: Config) -> None:
        self._vehicle, self._horizon = config.vehicle, LocalHorizon(config)
        self.sensors = SensorMessages(config)
        self.latest: AttitudePacket | None = None

    def of(self, message: Message) -> list[RosMessage]:
        """Raises InputError if it is malformed. Some topics have no counterpart."""
        kind, _, name = message.topic.partition("/")
        if kind == "gps":
            self._horizon.take_fix(message)
        if kind in SENSOR_PACKETS:
            return list(self.sensors.of(message))
        if kind == "attitude":
            return list(self._of_attitude(decode(AttitudePacket, message.payload)))
        if kind == "health":
            health = decode(HealthPacket, message.payload)
            values = health.model_dump(exclude={"t_ns", "level", "reason"}, exclude_none=True)
            return [self._diagnosis(health.t_ns, name, health.level, health.reason or "", values)]
        if kind == "event":
            event = decode(EventPacket, message.payload)
            line = {"level": _LOG_LEVELS[event.level], "name": event.source, "msg": event.text}
            line["stamp"] = stamp(event.t_ns or 0)
            return [RosMessage("/rosout", "rcl_interfaces/msg/Log", line)]
        if kind == "preview":
            preview = decode(PreviewPacket, message.payload)
            image = header(preview.t_ns, ros.ros_frame("cameras", name))
            image |= {"format": "jpeg", "data": np.frombuffer(preview.image, np.uint8)}
            return [RosMessage(ros.ros_topic("cameras", name, "preview"), ros.COMPRESSED, image)]
        return []

    def _of_attitude(self, packet: AttitudePacket) -> Iterator[RosMessage]:
        t_ns, covariance = packet.t_ns, np.reshape(packet.cov_rad2, (3, 3))
        measured = {"angular_velocity": parts(packet.rate_rad_s)}
        frames = [transform(t_ns, ros.SKY, ros.BODY, packet.q)]
        yield RosMessage("/pose_icrs", ros.POSE, pose(t_ns, ros.SKY, packet.q, covariance))
        if (horizon := self._horizon.icrs_from_enu(t_ns)) is not None:
            q = (horizon.inv() * Rotation.from_quat(packet.q)).as_quat()
            yield RosMessage("/pose", ros.POSE, local := pose(t_ns, ros.HORIZON, q, covariance))
            measured["orientation"] = parts(q)
            measured["orientation_covariance"] = local["pose"]["covariance"][3:, 3:]
            frames = [
                transform(t_ns, ros.SKY, ros.HORIZON, horizon.as_quat()),
                transform(t_ns, ros.HORIZON, ros.BODY, q),
            ]
        yield RosMessage("/attitude", ros.IMU, imu(t_ns, ros.BODY, **measured))
        yield RosMessage("/tf", TRANSFORMS, {"transforms": frames})

        last, self.latest = self.latest, packet
        if not last or (last.mode, last.t_ns // 10**9) != (packet.mode, t_ns // 10**9):
            level = Level.GREEN if packet.mode == "tracking" else Level.YELLOW
            values = {"resets": packet.resets, "aiding": ", ".join(packet.aiding or ())}
            yield self._diagnosis(t_ns, "attitude", level, packet.mode, values)

    def _diagnosis(
        self, t_ns: int, name: str, level: Level, text: str, values: dict[str, object]
    ) -> RosMessage:
        status = {
            "level": list(Level).index(level),
            "name": f"rtattitude: {name}",
            "message": text,
            "hardware_id": self._vehicle,
            "values": [{"key": key, "value": str(value)} for key, value in values.items()],
        }
        fields = header(t_ns) | {"status": [status]}
        return RosMessage("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray", fields)
