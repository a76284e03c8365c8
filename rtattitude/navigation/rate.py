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
    gain = variance / (variance + 2 * fused.covariance.diagonal()[ATTITUDE:BIAS] / since_s**2)
    fused.aux["rate"] += gain * rotvec / since_s
    kept = max(1 - gain.min(), tuning.LEAST_RATE_VARIANCE_KEPT)
    fused.aux["rate_sigma"] = math.sqrt(variance * kept)
