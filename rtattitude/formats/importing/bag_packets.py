"""A sensor's messages in a ROS bag, as the packets that it would have sent."""

import io
import logging
import math
from collections.abc import Iterator
from typing import Any

import msgpack
import numpy as np
from PIL import Image
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array
from rtattitude.bus.packets import VERSION, Message, validated
from rtattitude.bus.sensor_packets import SENSOR_PACKETS
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.formats import ros_names as ros
from rtattitude.formats.images.reader import as_counts
from rtattitude.formats.importing.bag import Bag
from rtattitude.formats.importing.mapping import Source
from rtattitude.formats.importing.tables import Timed
from rtattitude.formats.tables.times import EARLIEST_COUNT_NS

Fields = dict[str, Any]
_PACKET_NS = 20_000_000
# What comes beside a sensor's main topic: below it in our own bags, or next to it in others'.
_BESIDE = {
    "temperature": ros.TEMPERATURE,
    "vel": ros.TWIST,
    "exposure_s": ros.NUMBER,
    "camera_info": ros.CAMERA_INFO,
}
_COLOURS = {"mono": 1, "bayer": 1, "rgba": 4, "bgra": 4, "rgb": 3, "bgr": 3, "8UC1": 1, "16UC1": 1}

log = logging.getLogger(__name__)


class BagSensor:
    def __init__(self, bag: Bag, table: str, name: str, source: Source, config: Config) -> None:
        self._bag, self._table, self._name, self._source = bag, table, name, source
        self._settings = getattr(config, table)[name]
        topic = bag.topic_of(table, name, source.topic, len(getattr(config, table)) == 1)
        if topic is None:
            raise InputError(
                f"{bag.path}: set topic under [{table}.{name}] in the import file. {bag.listing}"
            )
        self._topic, self._kind = topic, bag.kinds[topic]
        self._bus_topic = config.sensors[f"{table}.{name}"][-(self._kind == ros.CLOUD)]
        self._beside: dict[str, Any] = {}  # the latest of each type

    def packets(self) -> Timed:
        held: Fields = {}
        held_ns = 0
        for logged_ns, fields in self._readings():
            is_listed = isinstance(fields["t_ns"], list)
            if held and (
                logged_ns != held_ns
                if self._bag.is_ours
                else not 0 <= fields["t_ns"][0] - held["t_ns"][0] < _PACKET_NS
                or fields["t_ns"][0] < held["t_ns"][-1]
            ):
                yield held_ns, self._checked(held)
                held = {}
            if not is_listed:
                yield logged_ns, self._checked(fields)
                continue
            for key, value in fields.items():
                held[key] = held.get(key, []) + value if isinstance(value, list) else value
            held_ns = logged_ns
        if held:
            yield held_ns, self._checked(held)

    def _readings(self) -> Iterator[tuple[int, Fields]]:
        near = (self._topic, self._topic.rpartition("/")[0])
        beside = [f"{each}/{part}" for each in near for part in _BESIDE]
        beside = [t for t in beside if self._bag.kinds.get(t) == _BESIDE[t.rpartition("/")[2]]]
        times, left_out = self._source.times, 0
        shift_ns = (times.epoch_ns or 0) + round(times.offset_s * 1e9)
        for logged_ns, kind, message in self._bag.messages([self._topic, *beside]):
            if kind != self._kind:
                self._beside[kind] = message
                continue
            t_ns = (_stamp_ns(message) or logged_ns) + shift_ns
            if t_ns < EARLIEST_COUNT_NS:
                raise self._fault(
                    "its stamps are not dates. If they count from one, give it as epoch"
                )
            if (fields := self._fields(t_ns, message)) is None:
                left_out += 1
            else:
                yield (
                    logged_ns + shift_ns * (logged_ns < EARLIEST_COUNT_NS),
                    {"t_ns": t_ns} | fields,
                )
        if left_out:
            log.warning(
                "%s: %d messages on %s have no value", self._bag.path, left_out, self._topic
            )

    def _fields(self, t_ns: int, message: Any) -> Fields | None:
        """None if it says that it has no value."""
        match self._table:
            case "gyros":
                return self._of_gyro(t_ns, message)
            case "accelerometers":
                force = _given(message.linear_acceleration, message.linear_acceleration_covariance)
                return (force and {"t_ns": [t_ns], "force_m_s2": [force]}) or None
            case "magnetometers":
                field_t = _given(message.magnetic_field, [0.0])
                return (
                    field_t and {"t_ns": [t_ns], "field_nt": [[1e9 * t for t in field_t]]}
                ) or None
            case "joints":
                return self._of_joint(t_ns, message)
            case "cameras":
                return self._of_camera(message)
            case "gps":
                return self._of_receiver(message)
            case "trackers":
                q = [getattr(message.pose.pose.orientation, part) for part in "xyzw"]
                axes = Rotation.from_quat(q).as_matrix()
                covariance = axes.T @ message.pose.covariance.reshape(6, 6)[3:, 3:] @ axes
                return {"q": q, "sigma_rad": np.sqrt(abs(covariance.diagonal())).tolist()}
            case "headings":
                east, north, up = message.vector.x, message.vector.y, message.vector.z
                pitch = {"pitch_deg": math.degrees(math.atan2(up, math.hypot(east, north)))}
                heading = {"heading_deg": math.degrees(math.atan2(east, north)) % 360}
                return heading if math.isnan(up) else heading | pitch
        return {"direction": direction} if (direction := _given(message.vector, [0.0])) else None

    def _of_gyro(self, t_ns: int, message: Any) -> Fields | None:
        """In the body's frame it is projected on the channels. In any other, it is the channels."""
        if not (rate := _given(message.angular_velocity, message.angular_velocity_covariance)):
            return None
        if message.header.frame_id.strip("/") == ros.BODY:
            rate = (np.array(self._settings.axes) @ rate).tolist()
        elif len(self._settings.axes) != 3:
            raise self._fault(f"it has three axes, and the config gives {len(self._settings.axes)}")
        warmth = self._beside.get(ros.TEMPERATURE)
        return {
            "t_ns": [t_ns],
            "rate_rad_s": [rate],
            "temperature_c": warmth and warmth.temperature,
        }

    def _of_joint(self, t_ns: int, message: Any) -> Fields | None:
        names = list(message.name)
        if self._name not in names and len(names) > 1:
            raise self._fault(f"it has the joints {', '.join(names):.200}, and not {self._name}")
        place = names.index(self._name) if self._name in names else 0
        angles_rad = [each for each in message.position[place:][:1].tolist() if math.isfinite(each)]
        return {"t_ns": [t_ns], "angle_rad": angles_rad} if angles_rad else None

    def _of_receiver(self, fix: Any) -> Fields | None:
        if fix.status.status < 0 or not math.isfinite(fix.latitude + fix.longitude + fix.altitude):
            return None
        fields = {"lat_deg": fix.latitude, "lon_deg": fix.longitude, "height_m": fix.altitude}
        moving = self._beside.get(ros.TWIST)
        is_fresh = moving and abs(_stamp_ns(moving) - _stamp_ns(fix)) <= 2 * 10**9
        if moving and is_fresh and (enu := _given(moving.twist.linear, [0.0])):
            fields["velocity_ned_m_s"] = [enu[1], enu[0], -enu[2]]
        return fields

    def _of_camera(self, message: Any) -> Fields:
        stated, given_s = self._beside.get(ros.NUMBER), getattr(self._source, "exposure_s", None)
        fields: Fields = {"exposure_s": given_s or (stated.data if stated else 0.0)}
        if self._kind == ros.CLOUD:
            if not {"x_px", "y_px", "flux"} <= set(names := [f.name for f in message.fields]):
                raise self._fault("its points are not stars, with x_px, y_px and flux")
            points = np.frombuffer(bytes(message.data), "<f8").reshape(-1, len(names))
            return fields | dict(zip(names[3:], points.T[3:].tolist(), strict=True))
        height, width = (counts := as_counts(self._pixels(message))).shape
        info, whole = self._beside.get(ros.CAMERA_INFO), self._settings
        if info and (info.roi.width, info.roi.height) == (width, height):
            fields |= {"x0_px": info.roi.x_offset, "y0_px": info.roi.y_offset}
        elif (width, height) != (whole.width_px, whole.height_px):
            raise self._fault(
                f"it is {width} × {height}, but the config's cameras.{self._name} is "
                f"{whole.width_px} × {whole.height_px}"
            )
        pixels = counts.astype(counts.dtype.newbyteorder("<")).tobytes()
        size = {"width_px": width, "height_px": height, "dtype": f"u{8 * counts.itemsize}"}
        return fields | size | {"pixels": pixels}

    def _pixels(self, image: Any) -> Array:
        try:
            if self._kind == ros.COMPRESSED:
                return np.asarray(Image.open(io.BytesIO(bytes(image.data))))
            colours = next((n for key, n in _COLOURS.items() if image.encoding.startswith(key)), 0)
            if not colours:
                raise ValueError(f"its encoding is {image.encoding:.40}")
            dtype = np.dtype(f"{'<>'[image.is_bigendian]}u{2 if '16' in image.encoding else 1}")
            rows = np.frombuffer(bytes(image.data), np.uint8).reshape(image.height, image.step)
            rows = rows[:, : image.width * colours * dtype.itemsize].copy().view(dtype)
            pixels = rows.astype(dtype.newbyteorder("=")).reshape(image.height, image.width, -1)
            return pixels[..., 0] if colours == 1 else pixels[..., :3]
        except (OSError, ValueError) as error:
            raise self._fault(f"an image can't be read ({error!s:.100})") from None

    def _checked(self, fields: Fields) -> Message:
        fields = {"v": VERSION} | {key: each for key, each in fields.items() if each is not None}
        try:
            validated(SENSOR_PACKETS[self._bus_topic.partition("/")[0]], fields)
        except InputError as error:
            raise self._fault(str(error)) from None
        return Message(self._bus_topic, msgpack.packb(fields))

    def _fault(self, cause: str) -> InputError:
        return InputError(f"{self._bag.path}, {self._topic}: {cause}")


def _stamp_ns(message: Any) -> int:
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def _given(vector: Any, covariance: Any) -> list[float]:
    """Empty if it has no value, which a covariance that begins with -1 also says."""
    values = [vector.x, vector.y, vector.z]
    return values if covariance[0] != -1 and math.isfinite(sum(values)) else []
