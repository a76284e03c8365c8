"""The records that the filter's kernels take.

Python keeps a single one as an array of one row, which it can copy and index much faster.
"""

import numpy as np

from rtattitude.mekf.layout import BIAS, LOCAL_SIZE, SCALE, THERMAL

NEVER_NS = 2**62
MOST_ROWS, ATTITUDE_ROWS = 8, 3  # of a measurement. Only the first three depend on the attitude.
ROW_KNOTS = 9  # from the first row of an image to the last
NO_GYRO = 1 << 5  # a flag of a sample

# The gyro's samples over an interval, preintegrated.
TRANSITION = np.dtype(
    [
        ("step_s", "f8"),
        ("q_start_from_end", "f8", 4),
        ("jacobian", "f8", (BIAS, THERMAL)),  # the attitude's rows of Φ
        ("warming_c", "f8"),
        ("path_rad", "f8", 3),  # the angle travelled about each axis
        ("extra_rad2", "f8"),
        ("extra_bias", "f8"),  # rad²/s²
        ("flags", "i8"),
        ("noise", "f8", (SCALE, SCALE)),  # Q of the attitude and the bias, which `predict` fills in
    ]
)

# The body's motion round a fix, in its own axes. See `sensors.time_offset` and `sensors.exposure`.
MOTION = np.dtype(
    [
        ("lag_rad", "f8", 3),  # from the stamp to the middle of the exposure
        ("blur_rad", "f8", 3),  # from there to the mean attitude over the exposure
        ("row_lags_rad", "f8", (ROW_KNOTS, 3)),  # from that to each row's mean
        ("sensitivity_rad_s", "f8", 3),  # of all that to an error in time
        ("curvature_rad", "f8", 3),  # the sigma of what the sensitivity leaves of such an error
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
        ("vetted_scale", "f8"),  # the highest that the calibration's covariance allows for
        ("last_sigmas", "f8", 3),
        ("mean_chi2", "f8"),
        ("mean_nis", "f8"),  # per degree of freedom, for the operator
        ("wander_scale", "f8"),
        ("mean_correction", "f8", 3),
        ("innovation_mean", "f8", 3),
        ("suspected_rad2", "f8", 3),
        ("allowance", "f8"),  # see `shared_noise`
        # See `excitation`.
        ("mean_reading", "f8", 3),
        ("steady_reading", "f8", 3),
        ("excited_s", "f8", 3),
        # See `sensors.time_offset`.
        ("motion", MOTION),
        ("last_reading", "f8", 3),
        ("mean_change", "f8", 3),
        ("last_window_s", "f8"),  # of that reading; zero if there is none to compare
        # See `clock_prior` and `scale_prior`.
        ("offset_state", "i8"),  # the first sensor's. Its drift is the next.
        ("offset_prior_s", "f8"),
        ("drift_prior", "f8"),
        ("age_s", "f8"),  # of those priors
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
        ("warming_c_s", "f8"),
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
        ("calibration_walk", "f8", 12),  # of S, and of the bias per degree
        ("path_variance", "f8", (3, 3)),  # of what S leaves: about each axis, by each one's path
        ("bias", "f8", 3),
        ("bias_covariance", "f8", (3, 3)),
        ("scale", "f8", 9),
        ("scale_covariance", "f8", (9, 9)),
        ("scale_prior", "f8", (9, 9)),  # that covariance before anything was learned
        ("scale_tolerance", "f8"),  # if not zero, S may well be within this
        ("scale_log_odds", "f8"),
        ("thermal", "f8", 3),  # rad/s per °C
        ("thermal_covariance", "f8", (3, 3)),
        ("lost_rad2", "f8", (3, 3)),  # what a fault may have cost before it was seen
    ]
)

# What is known of one sensor's local states, at a fix's stamp. The attitude's mean is in `q`.
LOCAL = np.dtype(
    [
        ("q", "f8", 4),
        ("mean", "f8", LOCAL_SIZE),
        ("covariance", "f8", (LOCAL_SIZE, LOCAL_SIZE)),
        ("rate", "f8", 3),
        ("motion", MOTION),
        ("jitter_s2", "f8"),  # see `shared_noise`
        ("scatter2", "f8"),
    ]
)

# residual = jacobian @ (the local states' departure from `q` and `mean`) + noise.
MEASUREMENT = np.dtype(
    [
        ("q", "f8", 4),
        ("mean", "f8", LOCAL_SIZE),
        ("residual", "f8", MOST_ROWS),
        ("jacobian", "f8", (MOST_ROWS, LOCAL_SIZE)),
        ("sigma", "f8", MOST_ROWS),  # of each row's own noise
        ("repeating_share", "f8"),  # of that variance, what the next measurement will have too
        # The noise that the attitude's rows share: the stamp's, the sensor's and the path's.
        ("jitter_s2", "f8"),
        ("scatter2", "f8"),
        ("scatter", "f8", (ATTITUDE_ROWS, 3)),  # how the rows take three errors of that variance
        ("curvature_rad", "f8", 3),
        # See `coarse`.
        ("is_coarse", "f8"),
        ("zenith", "f8", 3),  # in ICRS axes
        ("path_kept", "f8"),
        ("velocity_variance", "f8"),
        ("follows_on", "f8"),
        ("field_step", "f8", 3),
    ]
)

# What a fix says of the attitude, against what was predicted, in body axes.
INNOVATION = np.dtype(
    [
        ("rotvec_rad", "f8", 3),
        # The parts of its covariance. The last two are for a `jitter_s2` and a `scatter2` of 1.
        ("predicted", "f8", (3, 3)),
        ("own", "f8", (3, 3)),
        ("per_jitter", "f8", (3, 3)),
        ("per_scatter", "f8", (3, 3)),
    ]
)
