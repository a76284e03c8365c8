"""A gyro unit: from its channels' readings to body rates, and its errors in body axes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.estimation.mekf import ANGLE_WALK, BIAS_WALK, SCALE_ERROR


@dataclass(frozen=True)
class Gyro:
    """Every channel has the same noise. Three or more of them, at any angles, span the body."""

    axes_body: Floats  # a row per channel
    angle_walk_rad_rts: float
    bias_rad_s: float  # 1 sigma at switch-on
    bias_walk_rad_s_rts: float
    scale_error: float  # scale and alignment together, as a fraction

    @cached_property
    def body_from_channels(self) -> Floats:
        """Multiplies rows of readings from the right: the least-squares body rate."""
        return np.ascontiguousarray(np.linalg.pinv(self.axes_body).T)

    @cached_property
    def dilution(self) -> Array:
        """The covariance in body axes of an error of 1 in each channel."""
        return np.linalg.inv(self.axes_body.T @ self.axes_body)

    def process_noise(self) -> Floats:
        noise = np.zeros((SCALE_ERROR + 1, 3))
        noise[ANGLE_WALK : ANGLE_WALK + 3] = self.angle_walk_rad_rts**2 * self.dilution
        noise[BIAS_WALK : BIAS_WALK + 3] = self.bias_walk_rad_s_rts**2 * self.dilution
        noise[SCALE_ERROR] = self.scale_error
        return noise


NO_GYRO = Gyro(np.eye(3), 0.0, 0.0, 0.0, 0.0)


class Counter:
    """Turns accumulated counts into mean rates."""

    def __init__(self, rad_per_count: float, bits: int) -> None:
        self._rad_per_count = rad_per_count
        self._spare_bits = 64 - bits
        self._last: tuple[Ints, Ints] | None = None

    def rates(self, t_ns: Ints, counts: Ints) -> tuple[Ints, Floats]:
        """The first reading, and the first after time has gone back, is only a starting point."""
        if self._last is not None and self._last[0][0] < t_ns[0]:
            t_ns, counts = np.append(self._last[0], t_ns), np.vstack([self._last[1], counts])
        self._last = t_ns[-1:], counts[-1:]
        # Shifting up and back again takes the difference modulo the counter's range, signed.
        steps = np.diff(counts, axis=0) << self._spare_bits >> self._spare_bits
        return t_ns[1:], steps * self._rad_per_count / (np.diff(t_ns)[:, None] * 1e-9)
