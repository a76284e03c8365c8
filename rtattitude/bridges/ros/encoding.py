"""ROS 2 messages from plain dicts, through rosbags. What a dict lacks is zero."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Floats
from rtattitude.extras import needed

Fields = dict[str, Any]


class RosMessage(NamedTuple):
    topic: str
    kind: str
    fields: Fields


class Encoder:
    def __init__(self) -> None:
        types = needed("rosbags.typesys", "ROS 2's messages")
        self.store = types.get_typestore(types.Stores.ROS2_HUMBLE)

    def cdr(self, message: RosMessage) -> bytes:
        return bytes(
            self.store.serialize_cdr(self._built(message.kind, message.fields), message.kind)
        )

    def definition(self, kind: str) -> str:
        return self.store.generate_msgdef(kind, ros_version=2)[0]

    def _built(self, kind: str, fields: Fields) -> Any:
        members = self.store.fielddefs[kind][1]
        return self.store.types[kind](*(self._value(of, fields.get(name)) for name, of in members))

    def _value(self, of: tuple[Any, Any], given: Any) -> Any:
        node, detail = of
        if node.name == "NAME":
            return self._built(detail, given or {})
        if node.name == "BASE":
            return given if given is not None else "" if detail[0] == "string" else 0
        item, size = detail
        if item[0].name == "BASE" and item[1][0] != "string":
            values = np.zeros(size * (node.name == "ARRAY")) if given is None else given
            return np.ravel(values).astype(item[1][0], copy=False)
        return [self._value(item, each) for each in given or ()]


def header(t_ns: int, frame: str = "") -> Fields:
    return {"header": {"stamp": stamp(t_ns), "frame_id": frame}}


def stamp(t_ns: int) -> Fields:
    """ROS 2's seconds end in 2038. Those after it wrap, as they do in ROS itself."""
    seconds, rest_ns = divmod(t_ns, 10**9)
    return {"sec": (seconds + 2**31) % 2**32 - 2**31, "nanosec": rest_ns}


def parts(values: Sequence[float] | Floats) -> Fields:
    """Of a vector or a quaternion."""
    return dict(zip("xyzw", values, strict=False))


def transform(t_ns: int, parent: str, child: str, q: Sequence[float] | Floats) -> Fields:
    return header(t_ns, parent) | {"child_frame_id": child, "transform": {"rotation": parts(q)}}


def pose(t_ns: int, frame: str, q: Sequence[float] | Floats, own_rad2: Floats) -> Fields:
    """Its covariance is about the frame's fixed axes. It is at the frame's origin."""
    axes, covariance = Rotation.from_quat(q).as_matrix(), np.zeros((6, 6))
    covariance[3:, 3:] = axes @ own_rad2 @ axes.T
    posed = {"pose": {"orientation": parts(q)}, "covariance": covariance}
    return header(t_ns, frame) | {"pose": posed}


def imu(t_ns: int, frame: str, **given: Any) -> Fields:
    """What it doesn't measure has a covariance that begins with -1."""
    quantities = "orientation", "angular_velocity", "linear_acceleration"
    absent = {f"{each}_covariance": [-1.0] + [0.0] * 8 for each in quantities if each not in given}
    return header(t_ns, frame) | {"orientation": {"w": 1.0}} | absent | given
