"""What the filter believes of each sensor before it has heard from it, from the config."""

import math
from pkgutil import resolve_name

import numpy as np

from rtattitude.config.coarse import CoarseConfig
from rtattitude.config.sensor import AidingConfig
from rtattitude.config.settings import Config, GyroConfig
from rtattitude.geometry.quaternion import as_quaternion
from rtattitude.geometry.vector import ARCSEC
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import Block
from rtattitude.mekf.shared_noise import SharedNoise
from rtattitude.sensors.aiding import AidingSensor
from rtattitude.sensors.coarse.joint import Joint
from rtattitude.sensors.coarse.sensor import CoarseSensor
from rtattitude.sensors.gyro.model import Gyro
from rtattitude.starid.lost_in_space.joint import MOUNT_SIGMA_RAD


def aiding_of(config: Config) -> list[AidingSensor]:
    """By rank. Unless it is coarse the first defines the body, and so has no mount to find."""
    return [_aiding(config, rank, each) for rank, each in enumerate(config.aiding.values())]


def _aiding(config: Config, rank: int, given: AidingConfig) -> AidingSensor:
    kind = resolve_name(given.sensor)
    if isinstance(given, CoarseConfig):
        return _coarse(kind, rank, given, joint_of(config, given.on))
    mount_rad, mount_walk = mount_sigma_rad(rank, given), given.mount_drift_arcsec_rth * ARCSEC / 60
    has_offset = bool(config.gyros) and "time_offset" not in given.freeze
    offset_s = (given.time_offset_error_s or tuning.TIME_OFFSET_PRIOR) * has_offset
    offset_walk = tuning.TIME_OFFSET_WALK_IN_AN_HOUR / 60
    drift = offset_s / tuning.DRIFT_TIME
    drift_walk, drift_while_off = (
        drift * tuning.DRIFT_WALK_IN_AN_HOUR / 60,
        drift * tuning.DRIFT_WHILE_OFF,
    )
    jitter_s, scatter = given.stamp_jitter_s, getattr(given, kind.scatter.name, None)
    if "time_offset" in given.freeze:
        jitter_s = jitter_s or 0.0
    # With no gyro the shared noise is never learned, so caution would last for ever.
    sizes = jitter_s, scatter and scatter * kind.scatter.unit
    shared = SharedNoise.start(kind.scatter, *sizes, caution=float(bool(config.gyros)))
    return kind(
        rank=rank,
        q_body_from_sensor=as_quaternion(given.mount),
        late_ns=late_ns(given),
        mount=Block("mount", 3, mount_rad, mount_walk, tuning.MOUNT_WHILE_OFF),
        time_offset=Block("time_offset", 1, offset_s, offset_walk, tuning.TIME_OFFSET_WHILE_OFF),
        drift=Block("clock_drift", 1, drift, drift_walk, drift_while_off),
        shared=shared,
        intrinsics=kind.intrinsics_of(given),
        loose_mount_rad=max(tuning.LOOSE_MOUNT_PRIOR, mount_rad) * (mount_rad > 0),
        is_surveyed=given.mount_error_deg is not None,
        may_share_clock=given.time_offset_error_s is None,
    )


def _coarse(kind: type[CoarseSensor], rank: int, given: CoarseConfig, joint: Joint) -> CoarseSensor:
    mount_rad = math.radians(given.mount_error_deg or 0.0) or kind.usual_mount_rad(given)
    mount_rad, walk = (
        mount_rad * ("mount" not in given.freeze),
        given.mount_drift_arcsec_rth * ARCSEC / 60,
    )
    delay_s = (given.time_offset_error_s or kind.usual_delay_s) * (
        "time_offset" not in given.freeze
    )
    delay = Block(
        "delay", 1, delay_s, tuning.TIME_OFFSET_WALK_IN_AN_HOUR / 60, tuning.TIME_OFFSET_WHILE_OFF
    )
    return kind(
        rank=rank,
        q_body_from_sensor=as_quaternion(given.mount),
        late_ns=late_ns(given),
        mount=Block("mount", 3, mount_rad, walk, tuning.MOUNT_WHILE_OFF),
        intrinsics=(*joint.blocks, delay, *kind.intrinsics_of(given)),
        settings=given,
        joint=joint,
    )


def joint_of(config: Config, name: str | None) -> Joint:
    if name is None:
        return Joint()
    given = config.joints[name]
    zero_rad = math.radians(given.zero_deg), math.radians(given.zero_error_deg)
    return Joint(name, given.axis, *zero_rad, round(given.time_offset_s * 1e9))


def mount_sigma_rad(rank: int, given: AidingConfig) -> float:
    is_free = rank > 0 and "mount" not in given.freeze
    return (math.radians(given.mount_error_deg or 0.0) or MOUNT_SIGMA_RAD) * is_free


def late_ns(given: AidingConfig) -> int:
    return round(given.time_offset_s * 1e9)


def gyro_of(given: GyroConfig) -> Gyro:
    # Where the config is silent, the other errors are in the proportion that data sheets show:
    # some 100 ppm for a fibre-optic unit, and 0.3 % or more for a MEMS one.
    bias_walk = given.bias_walk_deg_h_rth
    if bias_walk is None:
        bias_walk = max(
            tuning.BIAS_WALK_PER_ARW * given.arw_deg_rth,
            tuning.BIAS_WALK_IN_AN_HOUR * given.bias_deg_h,
        )
    tolerance_ppm = scale_ppm = given.scale_error_ppm
    if tolerance_ppm is None or scale_ppm is None:
        tolerance_ppm = usual_tolerance_ppm(given)
        scale_ppm = max(tolerance_ppm, tuning.SCALE_PRIOR * 1e6)
    per_degree = given.bias_deg_h_per_c or tuning.THERMAL_PRIOR * given.bias_deg_h
    ones = [1.0] * len(given.axes)
    return Gyro(
        axes_body=np.array(given.axes),
        angle_walk_rad_rts=math.radians(given.arw_deg_rth) / 60,
        bias_rad_s=math.radians(given.bias_deg_h) / 3600,
        bias_walk_rad_s_rts=math.radians(bias_walk) / 3600 / 60,
        tolerance=tolerance_ppm * 1e-6,
        scale_error=scale_ppm * 1e-6 * ("scale" not in given.freeze),
        alignment_error_rad=(
            math.radians(given.alignment_error_deg or 0.0) or tuning.ALIGNMENT_PRIOR
        )
        * ("alignment" not in given.freeze),
        may_be_aligned=given.alignment_error_deg is None,
        range_rad_s=math.radians(given.range_deg_s or math.inf),
        scales=np.array([given.scale_positive or ones, given.scale_negative or ones]),
        rad_per_count=given.rad_per_count or 0.0,
        count_bits=given.count_bits,
        thermal_rad_s_c=math.radians(per_degree) / 3600 * ("temperature" not in given.freeze),
        delay_s=given.delay_s,
    )


def usual_tolerance_ppm(given: GyroConfig) -> float:
    return 1e6 * min(
        max(tuning.TOLERANCE_PER_ARW * given.arw_deg_rth, tuning.LEAST_TOLERANCE),
        tuning.MOST_TOLERANCE,
    )
