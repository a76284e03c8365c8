"""The tables that the passes over a flight hand to each other, as numpy records."""

from collections.abc import Sequence
from enum import IntFlag

import numpy as np

from rtattitude.arrays import Array
from rtattitude.geometry.camera import POSE_SIZE
from rtattitude.mekf.layout import BIAS, SENSORS
from rtattitude.sensors.gyro import conditioner


class Flag(IntFlag):
    """What a history says of each row. Users store these numbers, so they never change."""

    GYRO_FILLED = conditioner.GAP
    GYRO_EDITED = conditioner.GLITCH
    GYRO_SATURATED = conditioner.SATURATED
    GYRO_STUCK = conditioner.STUCK
    GYRO_INCONSISTENT = conditioner.INCONSISTENT
    NO_GYRO = 1 << 5
    COASTING = 1 << 6
    EXTRAPOLATED = 1 << 7
    JUMP = 1 << 8
    DISPUTED = 1 << 9
    GPS_FILLED = 1 << 10
    FALLBACK = 1 << 11
    UNCERTAIN = 1 << 12
    UNKNOWN = 1 << 13
    TIME_REPEATS = 1 << 14


# Kernels take plain integers. The last two are never shown.
NO_GYRO, JUMP, UNKNOWN = int(Flag.NO_GYRO), int(Flag.JUMP), int(Flag.UNKNOWN)
MADE_UP, COUNTED = 1 << 29, 1 << 30

NEVER_NS = 2**62
NO_FIX = -1

GYRO_SIZE = SENSORS - BIAS

# In body axes. A sample covers the time since the one before. A silence is one sample, of NO_GYRO,
# and a flight's samples begin and end with one, so that every time is covered.
SAMPLE = np.dtype(
    [
        ("t_ns", "i8"),
        ("rate", "f8", 3),
        ("acceleration", "f8", 3),
        ("doubt", "f8"),  # extra rad² per second
        ("flags", "i4"),
        ("regime", "i4"),
    ]
)

REGIME = np.dtype(
    [
        ("angle_walk", "f8", (3, 3)),
        ("bias_walk", "f8", (3, 3)),
        ("bias_covariance", "f8", (3, 3)),
        ("matrix_covariance", "f8", (9, 9)),
        ("matrix_walk", "f8", 9),
        ("path_error", "f8"),
        ("channels", "i8"),  # S is kept while this stays the same
    ]
)

# An instant at which the smoother has a state, and the fix there if `rank` is not NO_FIX.
STEP = np.dtype(
    [
        ("t_ns", "i8"),
        ("rank", "i8"),
        ("stars", "i8"),
        # The fix is rows @ (turn in body axes, lens) = values + unit noise, about these three.
        ("q", "f8", 4),
        ("mount", "f8", 3),
        ("lens", "f8", 2),
        ("rows", "f8", (POSE_SIZE, POSE_SIZE)),
        ("values", "f8", POSE_SIZE),
        ("repeating_share", "f8"),
        ("time_sigma_s", "f8"),  # an error that all fixes share
        ("reseated", "i8"),  # the rank of a sensor whose mount slipped here, or zero
        # How the way here was noisier than the config says.
        ("noise_scale", "f8"),
        ("extra", "f8", 3),  # variances of the attitude, the bias and the lens
        ("is_jump", "i8"),
    ]
)

# A history is a node at each step, and the gyro between them.
NODE = np.dtype(
    [
        ("t_ns", "i8"),
        ("rank", "i8"),
        ("q", "f8", 4),
        ("gyro", "f8", GYRO_SIZE),  # bias and S
        ("bias_variance", "f8", 3),
        ("lens", "f8", 2),  # of the fix's camera
        ("lens_variance", "f8", 2),
        ("covariance", "f8", (3, 3)),  # in ICRS axes
        # A share a of the way to the next node, the covariance is a(1 - a) of this below the line
        # between theirs. The share is that of the gyro's noise, of which `walk_rad2` is the whole.
        ("sag", "f8", (3, 3)),
        ("walk_rad2", "f8"),
        # If not zero, the attitude is only carried on from here, and its variance grows this fast.
        ("held_rad2_s", "f8"),
        ("flags", "i8"),
        ("fix_before_ns", "i8"),
        ("fix_after_ns", "i8"),
        ("p_values", "f8", 4),
    ]
)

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


def joined(parts: Sequence[Array]) -> Array:
    """numpy would copy records a field at a time, which takes several times as long."""
    return np.concatenate([_opaque(part) for part in parts]).view(parts[0].dtype)


def taken(rows: Array, which: Array) -> Array:
    return _opaque(rows)[which].view(rows.dtype)


def in_time_order(rows: Array) -> Array:
    """Rows of the same time keep their order."""
    t_ns = rows["t_ns"]
    return rows if (t_ns[1:] >= t_ns[:-1]).all() else taken(rows, t_ns.argsort(kind="stable"))


def _opaque(rows: Array) -> Array:
    return rows.view(np.dtype((np.void, rows.itemsize)))
