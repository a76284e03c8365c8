"""Compares two units that each sense every turn, and has the fixes say which is wrong."""

import math

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.geometry.vector import ZERO
from rtattitude.mekf import tuning
from rtattitude.mekf.state import State
from rtattitude.sensors.gyro.angles import AngleTrack
from rtattitude.sensors.gyro.bad_axis import Trial
from rtattitude.sensors.gyro.clock import Break
from rtattitude.sensors.gyro.unit import Batch, Disagreement, GyroUnit

_WINDOW_NS = round(tuning.QUICK_PARITY_MEMORY * 1e9)
_WITHOUT = {0: np.eye(6)[:, 3:], 1: np.eye(6)[:, :3]}


class CrossCheck:
    """The parity test, on their mean rates about the body's axes less a slow mean."""

    def __init__(self, first: GyroUnit, second: GyroUnit) -> None:
        self.units, self._tracks = (first, second), (AngleTrack(3), AngleTrack(3))
        self.discord = 0.0  # as a multiple of what is allowed
        self._end_ns = self._discord_ns = 0
        self._slow_rad_s, self._fault_rad_s = np.zeros(3), 0.0
        self._trial: Trial | None = None
        self._culprit: int | None = None

    def take(self, unit: GyroUnit, batch: Batch) -> None:
        track = self._tracks[self.units.index(unit)]
        if batch.after is not Break.NONE:
            track.restart()
            self._slow_rad_s[:] = 0.0
        rates = batch.channel_rates @ batch.noise_model.body_from_channels
        track.add(batch.t_ns, rates + (math.nan if unit.has_own_fault else 0.0), batch.spans_gaps)
        ends_ns = [each.t_ns.item(-1) for each in self._tracks if len(each.t_ns)]
        if len(ends_ns) == 2 and abs(min(ends_ns) - self._end_ns) >= _WINDOW_NS:
            self._compare(self._end_ns, min(ends_ns))
            self._end_ns = min(ends_ns)

    def judge(self, fixed: State) -> None:
        if self._trial and (culprit := self._trial.judge(fixed)) is not None:
            self._trial, self._culprit = None, culprit
            self._announce()

    def _compare(self, start_ns: int, end_ns: int) -> None:
        span = np.array([start_ns]), np.array([end_ns])
        rates = np.hstack([track.means(*span) for track in self._tracks])
        if start_ns > end_ns or np.isnan(rates).any():
            self._trial = None
            return
        span_s, apart = (end_ns - start_ns) * 1e-9, rates[0, :3] - rates[0, 3:] - self._slow_rad_s
        size = float(np.linalg.norm(apart))
        self.discord = size / self._sigma_rad_s(rates, start_ns, end_ns) / tuning.PARITY_THRESHOLD
        if self.discord < tuning.CALM_PARITY:
            self._slow_rad_s += apart * span_s / tuning.SLOW_PARITY_MEMORY
        if self.discord > 1:
            self._discord_ns = end_ns
            if size > self._fault_rad_s:
                self._fault_rad_s = tuning.PARITY_FAULT_MARGIN * size
                self._announce()
        elif self._fault_rad_s and abs(end_ns - self._discord_ns) > tuning.PARITY_CALM:
            self._fault_rad_s, self._trial, self._culprit = 0.0, None, None
            self._announce()
        if self._fault_rad_s and self._culprit is None:
            walk = max(each.gyro.angle_walk_rad_rts for each in self.units)
            self._trial = self._trial or Trial(_WITHOUT, walk, ZERO, start_ns)
            biases = np.ravel([each.bias_rad_s for each in self.units])
            self._trial.follow(span[1], rates - biases)

    def _sigma_rad_s(self, rates: Floats, start_ns: int, end_ns: int) -> float:
        """Where it depends on the motion, it is by the calmer unit: a fault is no excuse."""
        span_s, speed = (
            (end_ns - start_ns) * 1e-9,
            np.linalg.norm(rates.reshape(2, 3), axis=1).min(),
        )
        swing = min(track.swing_rad_s(start_ns, end_ns) for track in self._tracks)
        variance = (tuning.GYRO_CLOCKS_APART * swing / span_s) ** 2
        for gyro in (each.gyro for each in self.units):
            errors = gyro.tolerance, gyro.scale_error, gyro.alignment_error_rad
            variance += (max(*errors, tuning.LEAST_AXIS_ERROR) * speed) ** 2
            variance += gyro.angle_walk_rad_rts**2 / span_s + gyro.bias_rad_s**2
        return math.sqrt(variance)

    def _announce(self) -> None:
        for number, (unit, other) in enumerate((self.units, self.units[::-1])):
            is_suspect = self._fault_rad_s and self._culprit in (None, number)
            found = Disagreement(self._fault_rad_s, self._culprit == number)
            unit.note_disagreement(other.name, found if is_suspect else None)
