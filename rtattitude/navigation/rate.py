"""The body's rate while there is no gyro."""

import math

import numpy as np

from rtattitude.geometry import quaternion
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import ATTITUDE, BIAS
from rtattitude.mekf.state import State


def learn_rate(predicted: State, fused: State) -> None:
    """It follows from the corrections, as in an alpha-beta filter."""
    rotvec = np.array(quaternion.rotvec_between(predicted.q_icrs_from_body, fused.q_icrs_from_body))
    since_s, variance = predicted.aux["unmeasured_s"], predicted.aux["rate_sigma"] ** 2
    # What the last fix left wrong is not the rate's doing, and after a coarse one it is large.
    left_rad2 = (
        predicted.covariance.diagonal()[ATTITUDE:BIAS] - predicted.aux["unmeasured_rad"] ** 2
    )
    both_rad2 = np.maximum(2 * fused.covariance.diagonal()[ATTITUDE:BIAS], left_rad2)
    gain = variance / (variance + both_rad2 / since_s**2)
    fused.aux["rate"] += gain * rotvec / since_s
    kept = max(1 - gain.min(), tuning.LEAST_RATE_VARIANCE_KEPT)
    fused.aux["rate_sigma"] = math.sqrt(variance * kept)


def follow_rate(predicted: State, fused: State) -> None:
    """The same for a coarse fix. It corrects only some axes, and may come just after another."""
    rotvec = np.array(quaternion.rotvec_between(predicted.q_icrs_from_body, fused.q_icrs_from_body))
    since_s, memory_s = predicted.aux["unmeasured_s"], 2e-9 * tuning.COARSE_WINDOW
    fused.aux["rate"] += rotvec / max(since_s, memory_s)
    fused.aux["rate_sigma"] *= max(1 - since_s / memory_s, tuning.LEAST_RATE_VARIANCE_KEPT**0.5)
