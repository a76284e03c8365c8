"""The packets of what the filter makes of its sensors. See docs/self-calibration.md."""

from pydantic import BaseModel

from rtattitude.bus.packets import LIST_BYTES, Packet, Time
from rtattitude.config.values import Flag, NotNegative, Number, Text, Whole


class GyroEstimate(BaseModel):
    matrix: list[Number]
    matrix_sigma: list[Number]
    scale_ppm: list[Number]
    scale_sigma_ppm: list[Number]
    turn_arcsec: list[Number]
    turn_sigma_arcsec: list[Number]
    bias_deg_h_per_c: list[Number] = []
    bias_sigma_deg_h_per_c: list[Number] = []
    noise_factor: Number = 1.0
    bias_walk_deg_h_rth: Number = 0.0


class AidingEstimate(BaseModel, extra="allow"):
    mount: list[Number]
    mount_sigma_arcsec: list[Number]
    time_offset_s: Number
    time_offset_sigma_s: Number
    clock_drift_ppm: Number = 0.0
    clock_drift_sigma_ppm: Number = 0.0
    stamp_jitter_s: Number = 0.0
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


class InnovationPacket(Packet):
    """The lists are about the body's axes, and are empty if there was nothing to compare."""

    t_ns: Time
    residual: list[Number]
    sigma: list[NotNegative]
    nis: NotNegative
    dof: Whole
    fused: Flag
    reason: Text | None = None
