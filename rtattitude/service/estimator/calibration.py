"""What the filter has learned of the sensors, in the config's terms, for the topic calibration."""

import math
from collections.abc import Sequence

import numpy as np

from rtattitude.bus.calibration import AidingEstimate, CalibrationPacket, GyroEstimate
from rtattitude.config.settings import CameraConfig, Config, TrackerConfig
from rtattitude.geometry import camera
from rtattitude.geometry.vector import ARCSEC
from rtattitude.mekf.layout import MATRIX, SENSORS
from rtattitude.mekf.state import State
from rtattitude.sensors.aiding import AidingSensor
from rtattitude.sensors.gyro.bank import GyroBank
from rtattitude.service.sensors import lens_of

# From S, row by row: the turn that takes the configured axes to the true ones.
_TURN_FROM_MATRIX = np.cross(np.eye(3)[:, None], np.eye(3)).reshape(3, 9) / 2


def estimates_of(
    config: Config, seats: Sequence[AidingSensor], bank: GyroBank, state: State
) -> CalibrationPacket:
    packet = CalibrationPacket(t_ns=state.t_ns, gyros={}, cameras={}, trackers={})
    for name, unit in zip(config.gyros, bank.units, strict=True):
        if state.noise_model.channels == unit.noise_model.channels:
            packet.gyros[name] = _of_gyro(state)
    for seat, (full_name, settings) in zip(seats, config.aiding.items(), strict=True):
        table, _, name = full_name.partition(".")
        getattr(packet, table)[name] = _of_aiding(seat, settings, state)
    return packet


def _of_gyro(state: State) -> GyroEstimate:
    own = slice(MATRIX, SENSORS)
    matrix, covariance = state.mean[own], state.covariance[own, own]
    sigmas = np.sqrt(covariance.diagonal().clip(0))
    turn_rad2 = (_TURN_FROM_MATRIX @ covariance @ _TURN_FROM_MATRIX.T).diagonal().clip(0)
    return GyroEstimate(
        matrix=matrix.tolist(),
        matrix_sigma=sigmas.tolist(),
        scale_ppm=(matrix[::4] * 1e6).tolist(),
        scale_sigma_ppm=(sigmas[::4] * 1e6).tolist(),
        turn_arcsec=(_TURN_FROM_MATRIX @ matrix / ARCSEC).tolist(),
        turn_sigma_arcsec=(np.sqrt(turn_rad2) / ARCSEC).tolist(),
    )


def _of_aiding(
    seat: AidingSensor, settings: CameraConfig | TrackerConfig, state: State
) -> AidingEstimate:
    sigmas, (late_s, late_s2) = np.sqrt(state.covariance.diagonal().clip(0)), seat.offset_in(state)
    estimate = AidingEstimate(
        mount=list(seat.placing(state, is_timed=False).q_body_from_sensor),
        mount_sigma_arcsec=(sigmas[seat.mount_states] / ARCSEC).tolist() or [0.0] * 3,
        time_offset_s=settings.time_offset_s + late_s,
        time_offset_sigma_s=math.sqrt(max(late_s2, 0.0)),
    )
    if isinstance(settings, CameraConfig):
        lens = camera.adjusted(lens_of(settings), *state.mean[seat.lens_states].tolist())
        focal_sigma, estimate.k1_sigma = sigmas[seat.lens_states].tolist()
        estimate.fov_deg, estimate.k1 = lens.fov_deg, lens.k1
        estimate.fov_sigma_deg = math.degrees(focal_sigma * math.sin(math.radians(lens.fov_deg)))
    return estimate
