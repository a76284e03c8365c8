"""The packet of what the filter has learned of its sensors. See docs/self-calibration.md."""

from pydantic import BaseModel

from rtattitude.bus.packets import LIST_BYTES, Packet, Time
from rtattitude.config.values import Number


class GyroEstimate(BaseModel):
    matrix: list[Number]
    matrix_sigma: list[Number]
    scale_ppm: list[Number]
    scale_sigma_ppm: list[Number]
    turn_arcsec: list[Number]
    turn_sigma_arcsec: list[Number]


class AidingEstimate(BaseModel, extra="allow"):
    mount: list[Number]
    mount_sigma_arcsec: list[Number]
    time_offset_s: Number
    time_offset_sigma_s: Number
    fov_deg: Number | None = None
    fov_sigma_deg: Number | None = None
    k1: Number | None = None
    k1_sigma: Number | None = None


class CalibrationPacket(Packet, extra="allow"):
    """Each table of aiding sensors has its map, and each kind describes its own intrinsics."""

    most_bytes = LIST_BYTES

    t_ns: Time
    gyros: dict[str, GyroEstimate]
    cameras: dict[str, AidingEstimate]
    trackers: dict[str, AidingEstimate]
