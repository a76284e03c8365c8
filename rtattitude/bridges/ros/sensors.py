"""The sensors' packets as ROS's standard messages, in the frames of REP 103."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.bridges.ros.encoding import (
    Fields,
    RosMessage,
    header,
    imu,
    parts,
    pose,
    transform,
)
from rtattitude.bus.packets import FramePacket, GpsPacket, GyroPacket, Message, StarsPacket, decode
from rtattitude.bus.sensor_packets import SENSOR_PACKETS
from rtattitude.config.settings import CameraConfig, Config
from rtattitude.errors import InputError
from rtattitude.formats import ros_names as ros
from rtattitude.geometry.camera import Lens
from rtattitude.service.actor import configured

TRANSFORMS = "tf2_msgs/msg/TFMessage"
_FLOAT64 = 8  # as a PointField has it


class SensorMessages:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._counted: dict[str, tuple[int, list[int]]] = {}  # by gyro: its last time and counts

    def mounts(self, t_ns: int) -> RosMessage:
        config, frames = self._config, list[Fields]()
        instruments = {f"instruments.{name}": each for name, each in config.instruments.items()}
        mounted: dict[str, Any] = {**config.aiding, **instruments}
        for name, each in mounted.items():
            joint, child = getattr(each, "on", None), ros.ros_frame(*name.split(".", 1))
            parent = ros.ros_frame("joints", joint) if joint else ros.BODY
            frames.append(transform(t_ns, parent, child, each.mount))
        return RosMessage("/tf_static", TRANSFORMS, {"transforms": frames})

    def of(self, message: Message) -> Iterator[RosMessage]:
        kind, _, name = message.topic.partition("/")
        table = self._config.table_of(kind) or kind
        settings = configured(getattr(self._config, table), name, table)
        packet: Any = decode(SENSOR_PACKETS[kind], message.payload)
        topic, frame = ros.ros_topic(table, name), ros.ros_frame(table, name)
        match kind:
            case "gyro":
                yield from self._of_gyro(name, topic, packet)
            case "frame" | "stars":
                yield from _of_camera(topic, frame, packet, settings)
            case "gps":
                yield from _of_receiver(topic, packet)
            case "tracker":
                stated = pose(packet.t_ns, ros.SKY, packet.q, np.diag(np.square(packet.sigma_rad)))
                yield RosMessage(topic, ros.POSE, stated)
            case "accelerometer":
                for t_ns, force in zip(packet.t_ns, packet.force_m_s2, strict=True):
                    yield RosMessage(
                        topic, ros.IMU, imu(t_ns, frame, linear_acceleration=parts(force))
                    )
            case "magnetometer":
                for t_ns, field_t in zip(packet.t_ns, np.array(packet.field_nt) / 1e9, strict=True):
                    field = header(t_ns, frame) | {"magnetic_field": parts(field_t)}
                    yield RosMessage(topic, ros.FIELD, field)
            case "encoder":
                for t_ns, angle_rad in zip(packet.t_ns, packet.angle_rad, strict=True):
                    joint = header(t_ns) | {"name": [name], "position": [angle_rad]}
                    yield RosMessage(topic, ros.JOINTS, joint)
                turned_rad = angle_rad + math.radians(settings.zero_deg)
                back = Rotation.from_rotvec(np.multiply(settings.axis, -turned_rad)).as_quat()
                outer = transform(t_ns, ros.BODY, frame, back)
                yield RosMessage("/tf", TRANSFORMS, {"transforms": [outer]})
            case _:
                stamped = header(packet.t_ns, ros.HORIZON if kind == "heading" else frame)
                vector = parts(packet.listed().values[0])
                yield RosMessage(topic, ros.VECTOR, stamped | {"vector": vector})

    def _of_gyro(self, name: str, topic: str, packet: GyroPacket) -> Iterator[RosMessage]:
        """Its channels may be any number, at any angles, so its rates are given in the body."""
        axes = np.array(self._config.gyros[name].axes)
        if any(len(each) != len(axes) for each in packet.rate_rad_s or packet.counts or ()):
            raise InputError(f"it should have {len(axes)} axes")
        if packet.temperature_c is not None:
            warmth = header(packet.t_ns[-1], ros.BODY) | {"temperature": packet.temperature_c}
            yield RosMessage(f"{topic}/temperature", ros.TEMPERATURE, warmth)
        rates = packet.rate_rad_s or self._from_counts(name, packet)
        combined, rank = np.linalg.pinv(axes), np.linalg.matrix_rank(axes)
        for k, (t_ns, channels) in enumerate(zip(packet.t_ns, rates, strict=True)):
            valid = packet.valid[k] if packet.valid else [True]
            if not channels or (
                not all(valid) and np.linalg.matrix_rank(axes * np.c_[valid]) < rank
            ):
                continue
            rate = (combined if all(valid) else np.linalg.pinv(axes * np.c_[valid])) @ channels
            yield RosMessage(topic, ros.IMU, imu(t_ns, ros.BODY, angular_velocity=parts(rate)))

    def _from_counts(self, name: str, packet: GyroPacket) -> list[list[float]]:
        """The first has no rate."""
        settings, rates = self._config.gyros[name], []
        if not settings.rad_per_count:
            raise InputError("it has counts, and the config has no rad_per_count")
        half = 2 ** (settings.count_bits - 1)
        for t_ns, counts in zip(packet.t_ns, packet.counts or (), strict=True):
            (last_ns, last), self._counted[name] = (
                self._counted.get(name, (t_ns, [])),
                (t_ns, counts),
            )
            steps = [(b - a + half) % (2 * half) - half for a, b in zip(last, counts, strict=False)]
            per_count = settings.rad_per_count * 1e9 / max(t_ns - last_ns, 1)
            rates.append([step * per_count for step in steps if t_ns > last_ns])
        return rates


def _of_camera(
    topic: str, frame: str, packet: FramePacket | StarsPacket, camera: CameraConfig
) -> Iterator[RosMessage]:
    stamped = header(packet.t_ns, frame)
    lens = Lens.pinhole(camera.width_px, camera.height_px, camera.fov_deg, camera.mirrored)
    across_px, centre_px = lens.focal_px * lens.parity, (np.array(lens[:2]) - 1) / 2
    matrix = np.array([[across_px, 0, centre_px[0]], [0, lens.focal_px, centre_px[1]], [0, 0, 1]])
    info: Fields = {"width": camera.width_px, "height": camera.height_px}
    info |= {"k": matrix, "r": np.eye(3), "p": np.c_[matrix, np.zeros(3)]}
    k1 = camera.k1 * (2 * lens.focal_px / camera.width_px) ** 2
    info |= {"distortion_model": "plumb_bob", "d": [k1, 0.0, 0.0, 0.0, 0.0]}
    yield RosMessage(f"{topic}/exposure_s", ros.NUMBER, {"data": packet.exposure_s})

    if isinstance(packet, StarsPacket):
        columns = {"x_px": packet.x_px, "y_px": packet.y_px, "flux": packet.flux}
        columns |= {} if packet.sigma_px is None else {"sigma_px": packet.sigma_px}
        rays = np.linalg.solve(
            matrix, np.array([packet.x_px, packet.y_px, np.ones(len(packet.flux))])
        )
        points = np.vstack([rays / np.linalg.norm(rays, axis=0), *columns.values()]).T.astype("<f8")
        listed = [
            {"name": name, "offset": 8 * k, "datatype": _FLOAT64, "count": 1}
            for k, name in enumerate((*"xyz", *columns))
        ]
        cloud: Fields = {"height": 1, "width": len(points), "fields": listed, "is_dense": True}
        cloud |= {"point_step": 8 * len(listed), "row_step": points.nbytes}
        cloud["data"] = np.frombuffer(points.tobytes(), np.uint8)
        yield RosMessage(f"{topic}/camera_info", ros.CAMERA_INFO, stamped | info)
        yield RosMessage(f"{topic}/stars", ros.CLOUD, stamped | cloud)
        return
    image: Fields = {"width": packet.width_px, "height": packet.height_px}
    if packet.x0_px is not None or packet.y0_px is not None:
        info["roi"] = image | {"x_offset": packet.x0_px, "y_offset": packet.y0_px}
    image |= {"encoding": f"mono{packet.dtype[1:]}", "step": len(packet.pixels) // packet.height_px}
    image["data"] = np.frombuffer(packet.pixels, np.uint8)
    yield RosMessage(f"{topic}/camera_info", ros.CAMERA_INFO, stamped | info)
    yield RosMessage(f"{topic}/image_raw", ros.IMAGE, stamped | image)


def _of_receiver(topic: str, fix: GpsPacket) -> Iterator[RosMessage]:
    if fix.velocity_ned_m_s:
        north, east, down = fix.velocity_ned_m_s
        moving = header(fix.t_ns, ros.HORIZON) | {"twist": {"linear": parts([east, north, -down])}}
        yield RosMessage(f"{topic}/vel", ros.TWIST, moving)
    place = {"latitude": fix.lat_deg, "longitude": fix.lon_deg, "altitude": fix.height_m}
    yield RosMessage(
        topic, ros.FIX, header(fix.t_ns, ros.BODY) | place | {"status": {"service": 1}}
    )
