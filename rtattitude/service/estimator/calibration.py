"""What the filter has learned of the sensors, in the config's terms, for the topic calibration."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtattitude.bus.calibration import AidingEstimate, CalibrationPacket, GyroEstimate
from rtattitude.config.sensor import AidingConfig
from rtattitude.config.settings import Config
from rtattitude.geometry.vector import ARCSEC
from rtattitude.mekf.layout import CORE_SIZE, INTRINSICS, MOUNT, SCALE, THERMAL, TIME_OFFSET
from rtattitude.mekf.state import State
from rtattitude.sensors.aiding import AidingSensor
from rtattitude.sensors.coarse.sensor import CoarseSensor
from rtattitude.sensors.gyro.bank import GyroBank

# From S, row by row: the rotation vector that takes the configured axes to the true ones.
_ROTVEC_FROM_MATRIX = np.cross(np.eye(3)[:, None], np.eye(3)).reshape(3, 9) / 2


def estimates_of(
    config: Config, sensors: Sequence[AidingSensor], bank: GyroBank, state: State
) -> CalibrationPacket:
    tables: dict[str, Any] = {"gyros": {}, "cameras": {}, "trackers": {}}
    for unit in bank.units:
        if state.gyro["channels"] == unit.noise_model["channels"]:
            tables["gyros"][unit.name] = gyro_estimate(state)
    for sensor, (full_name, settings) in zip(sensors, config.aiding.items(), strict=True):
        table, _, name = full_name.partition(".")
        tables.setdefault(table, {})[name] = aiding_estimate(sensor, settings, state)
        if isinstance(sensor, CoarseSensor) and sensor.joint.name:
            tables.setdefault("joints", {})[sensor.joint.name] = sensor.describe_joint(state)
    return CalibrationPacket(t_ns=state.t_ns, **tables)


def gyro_estimate(state: State) -> GyroEstimate:
    own = slice(SCALE, THERMAL)
    matrix, covariance = state.mean[own], state.covariance[own, own]
    sigmas = np.sqrt(covariance.diagonal().clip(0))
    turn_rad2 = (_ROTVEC_FROM_MATRIX @ covariance @ _ROTVEC_FROM_MATRIX.T).diagonal().clip(0)
    thermal_variances = state.covariance.diagonal()[THERMAL:CORE_SIZE].clip(0)
    return GyroEstimate(
        matrix=matrix.tolist(),
        matrix_sigma=sigmas.tolist(),
        scale_ppm=(matrix[::4] * 1e6).tolist(),
        scale_sigma_ppm=(sigmas[::4] * 1e6).tolist(),
        turn_arcsec=(_ROTVEC_FROM_MATRIX @ matrix / ARCSEC).tolist(),
        turn_sigma_arcsec=(np.sqrt(turn_rad2) / ARCSEC).tolist(),
        bias_deg_h_per_c=(state.mean[THERMAL:CORE_SIZE] / ARCSEC).tolist(),
        bias_sigma_deg_h_per_c=(np.sqrt(thermal_variances) / ARCSEC).tolist(),
        noise_factor=math.sqrt(state.aux["noise_scale"]),
        bias_walk_deg_h_rth=math.sqrt(np.trace(state.walks[1]) / 3) * 60 / ARCSEC,
    )


def aiding_estimate(sensor: AidingSensor, settings: AidingConfig, state: State) -> AidingEstimate:
    local = state.local(sensor.rank)[0]
    sigmas = np.sqrt(local["covariance"].diagonal().clip(0))
    own = slice(INTRINSICS, INTRINSICS + sum(block.size for block in sensor.intrinsics))
    described: dict[str, Any] = {
        "mount": list(sensor.mount_in(state)),
        "mount_sigma_arcsec": (sigmas[MOUNT:TIME_OFFSET] / ARCSEC).tolist(),
        **sensor.describe(settings, local["mean"][own], sigmas[own]),
    }
    if sensor.is_coarse:
        return AidingEstimate(**described)
    clock = sensor.clock_in(state)
    described[sensor.scatter.name] = math.sqrt(local["scatter2"]) / sensor.scatter.unit
    return AidingEstimate(
        time_offset_s=settings.time_offset_s + clock.offset_s,
        time_offset_sigma_s=math.sqrt(max(clock.offset_s2, 0.0)),
        clock_drift_ppm=clock.drift * 1e6,
        clock_drift_sigma_ppm=math.sqrt(max(clock.drift2, 0.0)) * 1e6,
        stamp_jitter_s=math.sqrt(local["jitter_s2"]),
        **described,
    )
