"""What a history says of each instant."""

from enum import IntFlag

import numpy as np

from rtattitude.mekf import backward, records
from rtattitude.sensors.gyro import conditioner


class Flag(IntFlag):
    """What a history says of each row. Users store these numbers, so they never change."""

    GYRO_FILLED = conditioner.GAP
    GYRO_EDITED = conditioner.GLITCH
    GYRO_SATURATED = conditioner.SATURATED
    GYRO_STUCK = conditioner.STUCK
    GYRO_INCONSISTENT = conditioner.INCONSISTENT
    NO_GYRO = records.NO_GYRO
    COASTING = 1 << 6
    EXTRAPOLATED = 1 << 7
    JUMP = backward.JUMP
    DISPUTED = 1 << 9
    GPS_FILLED = 1 << 10
    FALLBACK = 1 << 11
    UNCERTAIN = 1 << 12
    UNKNOWN = backward.UNKNOWN
    TIME_REPEATS = 1 << 14
    COARSE = 1 << 15


# Flags of a sample that are never shown.
MADE_UP, COUNTED = 1 << 29, 1 << 30

# A history at any instant.
CARRIED = np.dtype(
    [
        ("q", "f8", 4),
        ("rate", "f8", 3),
        ("covariance", "f8", (3, 3)),  # in body axes
        ("node", "i8"),  # the last at or before it
        ("flags", "i8"),
    ]
)
