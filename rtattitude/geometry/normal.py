"""The normal distribution. scipy's would cost a flight computer tens of megabytes."""

import math

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.compiled import inner_kernel


def normal_cdf(sigmas: Floats) -> Floats:
    shares = np.array(sigmas, np.float64, order="C")
    _replace_by_cdf(shares.reshape(-1))
    return shares


@inner_kernel
def _replace_by_cdf(values: Floats) -> None:
    for k in range(len(values)):
        values[k] = math.erfc(-values[k] / math.sqrt(2.0)) / 2
