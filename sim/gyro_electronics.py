"""What lies between a gyro's sensing element and its packets: a filter, a heater and a port."""

import math

import numpy as np
from scipy.signal import butter, lfilter, lfilter_zi

from rtattitude.arrays import Floats

from .rng import stream
from .scenario import Heater

_THERMOMETER_STEP_C, _THERMOMETER_NOISE_C = 1 / 16, 0.03
_POLL_JITTER_S, _READ_S = 2e-4, 2e-6


class LowPass:
    """A Butterworth filter of the second order. `delay_s` is its group delay for slow motion."""

    def __init__(self, bandwidth_hz: float, rate_hz: float) -> None:
        self._b, self._a = butter(2, bandwidth_hz, fs=rate_hz)
        delays = (np.average(np.arange(3), weights=each) for each in (self._b, self._a))
        self.delay_s: float = np.subtract(*delays) / rate_hz
        self._memory: Floats | None = None

    def filtered(self, values: Floats) -> Floats:
        if self._memory is None:
            self._memory = np.outer(lfilter_zi(self._b, self._a), values[0])
        result, self._memory = lfilter(self._b, self._a, values, axis=0, zi=self._memory)
        return result


class HeatedUnit:
    def __init__(self, heater: Heater, channels: int, rng: np.random.Generator) -> None:
        self._heater, self._rng, self._phase = heater, rng, rng.uniform(0, 2 * math.pi)
        sigma = math.radians(heater.bias_deg_h_per_c) / 3600
        self.slopes_rad_s_per_c: Floats = sigma * rng.standard_normal(channels)

    def bias_rad_s(self, t_s: Floats) -> Floats:
        return np.outer(self._warming_c(t_s) - self._warming_c(t_s * 0), self.slopes_rad_s_per_c)

    def reading_c(self, t_s: Floats) -> float | None:
        true_c = self._heater.mean_c + self._warming_c(t_s).mean()
        steps = round(self._rng.normal(true_c, _THERMOMETER_NOISE_C) / _THERMOMETER_STEP_C)
        return steps * _THERMOMETER_STEP_C if self._heater.is_reported else None

    def _warming_c(self, t_s: Floats) -> Floats:
        heater = self._heater
        return heater.amplitude_c * np.sin(2 * math.pi * t_s / heater.period_s + self._phase)


def bunched_s(t_s: Floats, bunch_s: float, rate_hz: float, seed: int) -> Floats:
    """When each sample is read from a USB adapter that hands them over once in a while."""
    every_s = bunch_s * 1.003  # its timer is no crystal, and keeps no step with the gyro
    polls = np.ceil(t_s / every_s).astype(np.int64)
    waits = {poll: stream(seed, "poll", poll).exponential() for poll in set(polls.tolist())}
    wait_s = np.minimum([_POLL_JITTER_S * waits[poll] for poll in polls.tolist()], bunch_s / 2)
    return polls * every_s + wait_s + (t_s - (polls - 1) * every_s) * rate_hz * _READ_S
