"""Every kind of sensor's packet."""

from rtattitude.bus.coarse_packets import COARSE_PACKETS
from rtattitude.bus.packets import (
    AIDING_PACKETS,
    FramePacket,
    GpsPacket,
    GyroPacket,
    SensorPacket,
    StarsPacket,
)

# By the first part of their topics.
SENSOR_PACKETS: dict[str, type[SensorPacket]] = {
    "gyro": GyroPacket,
    "frame": FramePacket,
    "stars": StarsPacket,
    "gps": GpsPacket,
    **AIDING_PACKETS,
    **COARSE_PACKETS,
}
