"""What the filter believes of each sensor before it has heard from it, from the config."""

import math

import numpy as np

from rtattitude.config.settings import CameraConfig, Config, GyroConfig, TrackerConfig
from rtattitude.geometry.camera import focal_sigma
from rtattitude.geometry.quaternion import as_quaternion
from rtattitude.geometry.vector import ARCSEC
from rtattitude.sensors.aiding import AidingSensor, Errors
from rtattitude.sensors.gyro.model import Gyro
from rtattitude.starid.lost_in_space.joint import MOUNT_SIGMA_RAD
from rtattitude.starid.pose import K1_SIGMA

_ROUGH_MOUNT_RAD = math.radians(1.0)
_ROUGH_OFFSET_S = 0.03
_ROUGH_SCALE_PPM, _ROUGH_ALIGNMENT_DEG = 3_000.0, 0.5
# In a root hour. A lens breathes with temperature, and clocks that are disciplined still wander.
_FOCAL_WALK, _OFFSET_WALK_S = 60e-6, 3e-4


def aiding_of(config: Config) -> list[AidingSensor]:
    """By rank: cameras outrank trackers, because a blind solution is verified."""
    return [_seat(config, rank, each) for rank, each in enumerate(config.aiding.values())]


def _seat(config: Config, rank: int, given: CameraConfig | TrackerConfig) -> AidingSensor:
    log_focal = k1 = 0.0
    if isinstance(given, CameraConfig):
        log_focal, k1 = focal_sigma(given.fov_deg, given.fov_error_deg), given.k1_error or K1_SIGMA
    has_mount, has_offset = rank > 0 and "mount" not in given.freeze, bool(config.gyros)
    prior = Errors(
        (math.radians(given.mount_error_deg or 0.0) or MOUNT_SIGMA_RAD) * has_mount,
        log_focal * ("fov" not in given.freeze),
        k1 * ("k1" not in given.freeze),
        (given.time_offset_error_s or _ROUGH_OFFSET_S)
        * (has_offset and "time_offset" not in given.freeze),
    )
    walk_rth = (given.mount_drift_arcsec_rth * ARCSEC, _FOCAL_WALK, 0.0, _OFFSET_WALK_S)
    return AidingSensor(
        rank=rank,
        sensors=len(config.aiding),
        q_body_from_sensor=as_quaternion(given.mount),
        late_ns=late_ns(given),
        prior=prior,
        walk_rts=Errors(*(each / 60 for each in walk_rth)),
        loose_mount_rad=max(_ROUGH_MOUNT_RAD, prior.mount_rad) * has_mount,
        is_surveyed=given.mount_error_deg is not None,
        may_share_clock=given.time_offset_error_s is None,
    )


def mount_sigma_rad(config: Config, camera: str) -> float:
    """Against the first camera, which defines the body."""
    return aiding_of(config)[list(config.cameras).index(camera)].prior.mount_rad


def late_ns(given: CameraConfig | TrackerConfig) -> int:
    return round(given.time_offset_s * 1e9)


def gyro_of(given: GyroConfig) -> Gyro:
    # Where the config is silent, the other errors are in the proportion that data sheets show:
    # some 100 ppm for a fibre-optic unit, and 0.3 % or more for a MEMS one.
    bias_walk = given.bias_walk_deg_h_rth
    if bias_walk is None:
        bias_walk = max(25 * given.arw_deg_rth, given.bias_deg_h / 20)
    tolerance_ppm = scale_ppm = given.scale_error_ppm
    if tolerance_ppm is None or scale_ppm is None:
        tolerance_ppm = usual_tolerance_ppm(given)
        scale_ppm = max(tolerance_ppm, _ROUGH_SCALE_PPM)
    ones = [1.0] * len(given.axes)
    return Gyro(
        axes_body=np.array(given.axes),
        angle_walk_rad_rts=math.radians(given.arw_deg_rth) / 60,
        bias_rad_s=math.radians(given.bias_deg_h) / 3600,
        bias_walk_rad_s_rts=math.radians(bias_walk) / 3600 / 60,
        tolerance=tolerance_ppm * 1e-6,
        scale_error=scale_ppm * 1e-6 * ("scale" not in given.freeze),
        alignment_error_rad=math.radians(given.alignment_error_deg or _ROUGH_ALIGNMENT_DEG)
        * ("alignment" not in given.freeze),
        may_be_aligned=given.alignment_error_deg is None,
        range_rad_s=math.radians(given.range_deg_s or math.inf),
        scales=np.array([given.scale_positive or ones, given.scale_negative or ones]),
        rad_per_count=given.rad_per_count or 0.0,
        count_bits=given.count_bits,
    )


def usual_tolerance_ppm(given: GyroConfig) -> float:
    return min(max(20_000 * given.arw_deg_rth, 50.0), 10_000.0)
