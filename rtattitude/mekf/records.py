"""The records that the filter's kernels take.

Python passes a single one as an array of one row, which numba takes ten times as fast.
"""

import numpy as np

from rtattitude.mekf.layout import BIAS, CORE_SIZE, LOCAL_SIZE, SCALE

NEVER_NS = 2**62
MOST_ROWS = 5  # of a measurement
NO_GYRO = 1 << 5  # a flag of a sample

# The gyro's samples over an interval, preintegrated.
TRANSITION = np.dtype(
    [
        ("step_s", "f8"),
        ("q_start_from_end", "f8", 4),
        ("jacobian", "f8", (BIAS, CORE_SIZE)),  # the rows of Φ that differ from the identity
        ("path_rad", "f8", 3),  # the angle travelled about each axis
        ("extra_rad2", "f8"),
        ("extra_bias", "f8"),  # rad²/s²
        ("flags", "i8"),
        ("noise", "f8", (SCALE, SCALE)),  # Q of the attitude and the bias, which `predict` fills in
    ]
)

# What is carried along with the error state's mean, and has no covariance.
AUXILIARY = np.dtype(
    [
        ("q", "f8", 4),  # q_icrs_from_body
        ("rate", "f8", 3),  # rad/s in body axes, corrected
        ("rate_sigma", "f8"),  # zero while the gyro measures it
        # Since the last update: the angles travelled; and with no gyro, the time and its sigma.
        ("path_rad", "f8", 3),
        ("unmeasured_s", "f8"),
        ("unmeasured_rad", "f8"),
        # See `adaptation`.
        ("noise_scale", "f8"),
        ("mean_nis", "f8"),
        ("innovation_mean", "f8", 3),
        ("suspected_rad2", "f8", 3),
        # See `excitation`.
        ("mean_reading", "f8", 3),
        ("steady_reading", "f8", 3),
        ("excited_s", "f8", 3),
        # See `sensors.time_offset`.
        ("lag_rad", "f8", 3),
        ("sensitivity_rad_s", "f8", 3),
        ("last_reading", "f8", 3),
        ("mean_change", "f8", 3),
        ("has_last_reading", "i8"),
        # See `time_offset_prior` and `scale_prior`.
        ("offset_state", "i8"),  # the first sensor's
        ("offset_prior_s", "f8"),
        ("scale_tolerance", "f8"),
        ("scale_log_odds", "f8"),
        ("channels", "i8"),  # those of the gyro whose S this is
        ("transition", TRANSITION),  # room for the step in hand
    ]
)

# A gyro sample in body axes. It covers the time since the one before.
SAMPLE = np.dtype(
    [
        ("t_ns", "i8"),
        ("rate", "f8", 3),
        ("acceleration", "f8", 3),
        ("extra_rad2_s", "f8"),  # noise beyond the gyro's own, as where a gap was filled
        ("flags", "i4"),
        ("model", "i4"),  # for the smoother: its row of the `GYRO_TERMS`
    ]
)

# The priors and the process noise of the core states.
GYRO_TERMS = np.dtype(
    [
        ("channels", "i8"),  # names the unit and those of its channels that are used
        ("angle_walk", "f8", (3, 3)),  # rad²/s
        ("bias_walk", "f8", (3, 3)),  # rad²/s³
        ("scale_walk", "f8", 9),  # 1/s
        ("path_variance", "f8", (3, 3)),  # of what S leaves: about each axis, by each one's path
        ("bias", "f8", 3),
        ("bias_covariance", "f8", (3, 3)),
        ("scale", "f8", 9),
        ("scale_covariance", "f8", (9, 9)),
        ("scale_prior", "f8", (9, 9)),  # that covariance before anything was learned
        ("scale_tolerance", "f8"),  # if not zero, S may well be within this
        ("scale_log_odds", "f8"),
        ("lost_rad2", "f8", (3, 3)),  # what a fault may have cost before it was seen
    ]
)

# What is known of one sensor's local states, at a fix's stamp. The attitude's mean is in `q`.
LOCAL = np.dtype(
    [
        ("q", "f8", 4),
        ("mean", "f8", LOCAL_SIZE),
        ("covariance", "f8", (LOCAL_SIZE, LOCAL_SIZE)),
        *((name, AUXILIARY[name]) for name in ("rate", "lag_rad", "sensitivity_rad_s")),
    ]
)

# residual = jacobian @ (the local states' departure from `q` and `mean`) + noise.
MEASUREMENT = np.dtype(
    [
        ("q", "f8", 4),
        ("mean", "f8", LOCAL_SIZE),
        ("residual", "f8", MOST_ROWS),
        ("jacobian", "f8", (MOST_ROWS, LOCAL_SIZE)),
        ("sigma", "f8", MOST_ROWS),  # of each row's noise, which is independent of the others'
        ("repeating_share", "f8"),  # of its variance, what the next measurement will have too
    ]
)
