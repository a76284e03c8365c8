"""Where each quantity is kept in the filter's arrays."""

from rtattitude.compiled import kernel

# The error state: a small turn about the body's axes; the gyro's bias; and its scale and alignment
# errors as a matrix S, row by row. The true rate is (I - S) (reading - bias).
# All but the turn are additive, and sit at the same place in `State.mean`.
TURN, BIAS, MATRIX, SENSORS = 0, 3, 6, 15
# Then come the cameras and trackers, by rank. Each has a small turn of its mount about the body's
# axes, and a lens: the log focal length and k1. The first has no mount, as it defines the body.
MOUNT_SIZE, LENS_SIZE = 3, 2
# Last, in the live filter only, is how late each one's time stamps are.

# `State.track` holds what is carried along with the attitude but has no covariance.
Q = 0  # q_icrs_from_body
RATE = 4  # rad/s in body axes, corrected
RATE_SIGMA = 7  # zero while the gyro measures it
PATH = 8  # the angle travelled since the last fix
NOISE_SCALE = 9  # what the gyro's stated noise variances are multiplied by
LEAN = 10  # a running mean of the corrections about each axis, in their sigmas
SUSPECTED = 13  # the square of the error that this points to
MEAN_NIS = 16  # a running mean of squared innovations, in sigmas, per dimension
MEAN_READING, STEADY_READING, UNSTEADY_S = 17, 20, 23  # for each axis: see `steadiness`
UNMEASURED_S, UNMEASURED_RAD = 26, 27  # since the last fix with no gyro: the time, and its sigma
SMOOTHER_TRACK_SIZE = 28
LAG, LEVER, LAST_READING, MEAN_CHANGE, HAS_LAST_READING = 28, 31, 34, 37, 40  # see `timing`
OFFSET_PRIOR = 41  # see `synchrony`
MATRIX_TOLERANCE, MATRIX_LOG_ODDS = 42, 43  # see `data_sheet`
TRACK_SIZE = 44


@kernel
def lens_start(rank: int) -> int:
    return SENSORS + (MOUNT_SIZE + LENS_SIZE) * rank


@kernel
def offsets_start(sensors: int) -> int:
    """This is also the size of the smoother's state."""
    return max(lens_start(sensors) - MOUNT_SIZE, SENSORS)


@kernel
def first_offset(size: int) -> int:
    """In a live state of this size."""
    return offsets_start((size - SENSORS + MOUNT_SIZE) // (MOUNT_SIZE + LENS_SIZE + 1))
