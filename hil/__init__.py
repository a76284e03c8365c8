"""Real devices onto the bus. These names are what a third-party driver is written against."""

from .driver import (
    CameraDriver,
    CameraSettings,
    DeviceError,
    GnssDriver,
    GnssFix,
    GnssHeading,
    GyroSample,
    Picture,
    Request,
    Settings,
    TrackerDriver,
    TrackerFix,
)
from .gyros.stream import GyroDriver, GyroSettings

__all__ = [
    "CameraDriver",
    "CameraSettings",
    "DeviceError",
    "GnssDriver",
    "GnssFix",
    "GnssHeading",
    "GyroDriver",
    "GyroSample",
    "GyroSettings",
    "Picture",
    "Request",
    "Settings",
    "TrackerDriver",
    "TrackerFix",
]
