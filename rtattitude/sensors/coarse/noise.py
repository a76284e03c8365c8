"""What a coarse sensor's innovations show of its noise (theory.md, "Noise of coarse sensors").

Each kind of noise gives the variance by which a window is gated, and then weighs it for the update.
Neither learns a steady lie: one window teaches little, and a gated one only by its change.
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats, Record
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import VELOCITY_AFTER, VELOCITY_BEFORE
from rtattitude.sky.constants import STANDARD_GRAVITY_M_S2


class WindowResidual(NamedTuple):
    """A window against the prediction, in radians."""

    residual: Floats
    own_rad2: Floats  # each row's noise, as stated or as its readings scatter
    interval_s: float


class WindowNoise(NamedTuple):
    """White noise, learned from successive residuals; and any disturbance, from their size."""

    white_rad2: float = 0.0
    disturbance: float = 0.0  # its variance, as a multiple of the rest
    last: Floats | None = None  # the residual that the last window left

    def before(self, trial: WindowResidual) -> tuple["WindowNoise", Floats]:
        white_rad2, last = self.white_rad2, self.last
        if last is not None and len(last) == len(trial.residual):
            most_rad2 = tuning.MOST_TAUGHT * max(white_rad2, trial.own_rad2.min())
            step_rad2 = min(_mean_square(trial.residual - last) / 2, most_rad2)
            white_rad2 += tuning.COARSE_NOISE_WEIGHT * (step_rad2 - white_rad2)
            white_rad2 = min(white_rad2, tuning.MOST_COARSE_NOISE**2)
        noise = WindowNoise(white_rad2, self.disturbance, trial.residual)
        return noise, np.maximum(trial.own_rad2, white_rad2)

    def after(self, trial: WindowResidual, nis: float, measurement: Record | None) -> "WindowNoise":
        """`measurement` is None if it was gated. Otherwise it is given its weight."""
        excess = min(nis, tuning.NIS_GATE) / len(trial.residual) - tuning.TOLERATED_COARSE_NIS
        kept = math.exp(-trial.interval_s / tuning.DISTURBANCE_MEMORY)
        disturbance = max(self.disturbance * kept, excess)
        if measurement is not None:
            measurement["sigma"] *= math.sqrt(1 + tuning.DISTURBANCE_WEIGHT * disturbance)
        return self._replace(disturbance=disturbance)

    def corrected(self, residual: Floats) -> "WindowNoise":
        """With what the update has left of it."""
        return self._replace(last=residual)


class SwayNoise(NamedTuple):
    """An accelerometer's: the acceleration is that of a velocity which comes and goes.

    So its errors cancel from window to window, but for the velocities at the two ends. All is in
    units of gravity, so that an acceleration is an angle and a velocity an angle times a time.
    """

    swing_rad2: float  # the acceleration's mean square, on one axis
    sway_s2: float  # the velocity's
    jolt_rad2: float = 0.0  # that of the latest changes in the acceleration
    velocity_s: Floats = np.zeros(2)  # by a leaky sum
    last: Floats | None = None
    was_fused: bool = False

    @classmethod
    def start(cls, swing_rad: float) -> "SwayNoise":
        return cls(swing_rad**2, (swing_rad * tuning.PENDULUM_TIME) ** 2)

    def before(self, trial: WindowResidual) -> tuple["SwayNoise", Floats]:
        jolt_rad2 = 0.0 if self.last is None else _mean_square(trial.residual - self.last)
        jolt_rad2 = max(jolt_rad2, tuning.JOLT_KEPT * self.jolt_rad2)
        noise = self._replace(jolt_rad2=jolt_rad2, last=trial.residual)
        return noise, trial.own_rad2 + self.swing_rad2 + jolt_rad2

    def after(self, trial: WindowResidual, nis: float, measurement: Record | None) -> "SwayNoise":
        if measurement is None:
            return self._replace(velocity_s=np.zeros(2), was_fused=False)
        level, interval_s = trial.residual[:2], trial.interval_s
        weight = -math.expm1(-interval_s / tuning.SWAY_MEMORY)
        most_rad2 = tuning.MOST_TAUGHT * (self.swing_rad2 + trial.own_rad2[0])
        swing_rad2 = self.swing_rad2 + weight * (
            min(_mean_square(level), most_rad2) - self.swing_rad2
        )
        kept = math.exp(-interval_s / tuning.PENDULUM_TIME)
        velocity_s = kept * self.velocity_s + interval_s * level
        sway_s2 = self.sway_s2 + weight * (_mean_square(velocity_s) - self.sway_s2)

        least_s2 = (tuning.LEAST_SWAY / STANDARD_GRAVITY_M_S2) ** 2
        variance = tuning.SWAY_WINDOWS * max(sway_s2, _mean_square(velocity_s), least_s2)
        measurement["velocity_variance"] = variance
        measurement["follows_on"] = self.was_fused and interval_s < tuning.PENDULUM_TIME
        measurement["sigma"][:2], jacobian = trial.own_rad2[:2] ** 0.5, measurement["jacobian"]
        for axis in range(2):
            jacobian[axis, VELOCITY_BEFORE + axis] = -1 / interval_s
            jacobian[axis, VELOCITY_AFTER + axis] = 1 / interval_s
        return SwayNoise(swing_rad2, sway_s2, self.jolt_rad2, velocity_s, self.last, True)

    def corrected(self, residual: Floats) -> "SwayNoise":
        return self


def _mean_square(values: Floats) -> float:
    return float(values @ values) / len(values)
