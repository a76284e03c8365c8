"""A coarse sensor's window, linearised about a state and tried against it."""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.geometry.vector import ZERO
from rtattitude.mekf import tuning
from rtattitude.mekf.coarse import fuse_coarse
from rtattitude.mekf.layout import (
    DELAY,
    FIELD_ERROR,
    MOUNT,
    OF_KIND,
    VELOCITY_AFTER,
    VELOCITY_BEFORE,
)
from rtattitude.mekf.state import State
from rtattitude.navigation.gyro_buffer import GyroBuffer
from rtattitude.navigation.outcome import CoarseInnovation
from rtattitude.sensors.coarse.fix import Sensed
from rtattitude.sensors.coarse.magnetometer import Magnetometer, field_step
from rtattitude.sensors.coarse.moments import window_moments
from rtattitude.sensors.coarse.noise import SwayNoise, WindowNoise, WindowResidual
from rtattitude.sensors.coarse.sensor import CoarseSensor, Comparison


class HeldJacobian(NamedTuple):
    """That by a magnetometer's iron, and the geometry at which it was found."""

    geometry: Floats
    rows: Floats


class CoarseMemory(NamedTuple):
    """What a coarse sensor's windows leave for its next."""

    noise: WindowNoise | SwayNoise
    held: HeldJacobian | None = None
    gated_ns: int | None = None  # the first of those in a row that were
    heading_rad2: float = 0.0  # its variance before the last that was fused


class Linearised(NamedTuple):
    sensor: CoarseSensor
    compared: Comparison
    measurement: Array  # one `MEASUREMENT`, with the noise by which it is gated
    trial: WindowResidual
    memory: CoarseMemory
    covariance: Floats  # of the innovation
    heading_rad2: float

    @property
    def innovation(self) -> CoarseInnovation:
        """A vector that points the other way has no small error, though its rows may look it."""
        residual, covariance = self.trial.residual, self.covariance
        if self.compared.is_reversed:
            residual = np.full(len(residual), math.pi)
        nis = float(residual @ np.linalg.solve(covariance, residual))
        return CoarseInnovation(residual, np.sqrt(covariance.diagonal()), nis)

    def fuse_into(self, state: State) -> tuple[float, int]:
        """Returns the NIS, and its degrees of freedom."""
        rank = self.sensor.rank
        self.measurement["jacobian"][0, self.sensor.updated_rows :] = 0.0
        columns = state.layout.states[rank], state.layout.first_considered.item(rank)
        return fuse_coarse(*state.arrays, self.measurement, *columns)


def linearised(
    state: State,
    sensed: Sensed,
    q_icrs_from_enu: Quaternion,
    buffer: GyroBuffer,
    is_iterated: bool = False,
) -> Linearised:
    """The gyro takes each reading to the state's time, which is no earlier."""
    sensor, estimates = sensed.sensor, state.local(sensed.sensor.rank)
    (samples, (start_ns, end_ns)), estimate = buffer.around(state.t_ns), estimates[0]
    memory = state.status(sensor.rank).coarse or CoarseMemory(sensor.new_noise())
    noise, held, gated_ns, before_rad2 = memory
    if isinstance(noise, SwayNoise):  # it is linear in these, and they are about to be renewed
        estimate["mean"][VELOCITY_BEFORE : VELOCITY_AFTER + 2] = 0.0
    (moments,) = window_moments(
        sensed.readings,
        samples,
        state.mean,
        (state.t_ns, start_ns, min(end_ns, state.t_ns)),
        estimates,
        q_icrs_from_enu,
        sensor.q_body_from_sensor,
        sensor.joint.axes,
        sensed.reference or ZERO,
    )
    compared = sensor.compare(
        sensed.readings, moments, sensed.reference or ZERO, estimate["mean"][sensor.own_states]
    )
    measurements, rows = sensor.measurement_of(compared, moments, estimate), len(compared.axes)
    measurement = measurements[0]
    jacobian, own_rad2 = measurement["jacobian"][:rows], compared.variance
    # What the Jacobian leaves out is of the order of the attitude's error squared, and persists.
    bent = (jacobian[:, :MOUNT] @ estimate["covariance"][:MOUNT, :MOUNT]).ravel()
    own_rad2 = own_rad2 + tuning.CURVATURE_WINDOWS * (bent @ bent) * (not is_iterated)
    heading_rad2 = 0.0
    if isinstance(sensor, Magnetometer) and sensed.reference:
        geometry = np.concatenate([moments["pose"].ravel(), compared.wanted])
        held = _held(jacobian[:, OF_KIND:], geometry, held, state.attitude_sigma_rad)
        up = moments["jacobian"][2, :MOUNT]
        heading_rad2 = float(up @ estimate["covariance"][:MOUNT, :MOUNT] @ up)
        step = measurement["field_step"] = field_step(sensed.reference, before_rad2, heading_rad2)
        estimate["covariance"][FIELD_ERROR:, FIELD_ERROR:] += step[:, None] * step
    if unmeasured_s := moments["unmeasured_s"]:
        own_rad2 = own_rad2 + (unmeasured_s * state.aux["rate_sigma"]) ** 2
    if jitter_s := sensor.settings.stamp_jitter_s:
        own_rad2 = own_rad2 + (jitter_s * jacobian[:, DELAY]) ** 2 / len(sensed.readings)
    trial = WindowResidual(measurement["residual"][:rows].copy(), own_rad2, sensed.interval_s)
    noise, variance = noise.before(trial)
    measurement["sigma"][:rows] = np.sqrt(variance)
    measurement["zenith"] = quaternion.rotate(q_icrs_from_enu, (0.0, 0.0, 1.0))
    measurement["path_kept"] = math.exp(-sensed.interval_s / tuning.COARSE_PATH_MEMORY)
    covariance = jacobian @ estimate["covariance"] @ jacobian.T + np.diag(variance)
    memory = CoarseMemory(noise, held, gated_ns, before_rad2)
    return Linearised(sensor, compared, measurements, trial, memory, covariance, heading_rad2)


def _held(
    jacobian: Floats, geometry: Floats, held: HeldJacobian | None, sigma_rad: float
) -> HeldJacobian:
    """Keep to the first estimate of the Jacobian until the sensor has surely turned.

    At rest nothing tells a heading from hard iron. But the estimate wanders, and a Jacobian that
    followed it would seem to (Huang, Mourikis and Roumeliotis 2009). Those by the mount and the
    joint are never held: they must turn with the attitude's, or the three would be told apart.
    """
    most_rad = min(tuning.SURE_TURN * sigma_rad, tuning.MOST_HELD_TURN)
    if held and abs(geometry - held.geometry).max() < most_rad:
        jacobian[:] = held.rows
        return held
    return HeldJacobian(geometry, jacobian.copy())
