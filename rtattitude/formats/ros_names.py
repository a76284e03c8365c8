"""What a sensor and its frame are called in ROS. See docs/bridges.md."""

import re

BODY, HORIZON, SKY = "base_link", "enu", "icrs"
CONFIG_TOPIC = "/rtattitude/config"

IMU, IMAGE, COMPRESSED, CLOUD, FIX, FIELD, JOINTS, CAMERA_INFO, TEMPERATURE = (
    f"sensor_msgs/msg/{name}"
    for name in (
        *("Imu", "Image", "CompressedImage", "PointCloud2", "NavSatFix", "MagneticField"),
        *("JointState", "CameraInfo", "Temperature"),
    )
)
POSE, VECTOR, TWIST = (
    f"geometry_msgs/msg/{name}Stamped" for name in ("PoseWithCovariance", "Vector3", "Twist")
)
NUMBER = "std_msgs/msg/Float64"


def ros_name(name: str) -> str:
    """ROS allows only letters, digits and single underscores, so others go by their codes."""
    return re.sub(r"^[\d_]|_(?=_|$)|[^A-Za-z0-9_]", lambda found: f"x{ord(found[0]):x}", name)


def ros_topic(table: str, name: str, part: str = "") -> str:
    return f"/{table}/{ros_name(name)}/{part}".rstrip("/")


def ros_frame(table: str, name: str) -> str:
    return f"{table}_{ros_name(name)}" + "_optical" * (table == "cameras")
