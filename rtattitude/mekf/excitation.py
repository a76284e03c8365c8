"""The rate by which the gyro's scale and alignment are learned.

At rest, or at a steady rate, the readings vary by noise alone. A filter that took that for motion
would grow sure of an S that cancels the noise. So an axis counts as exactly steady until its
readings have clearly changed, and what the motion can't show stays as uncertain as it was.
"""

from rtattitude.arrays import Floats
from rtattitude.compiled import exact_kernel
from rtattitude.mekf.layout import MEAN_READING, STEADY_READING, UNSTEADY_S

_MEMORY_S = 0.2
_CLEAR_SIGMAS = 7.0  # of the running mean; the steady value is as noisy, so this is five of both
_SETTLING_S = 1.5


@exact_kernel
def telling_rate(
    track: Floats, axis: int, reading: float, step_s: float, walk_rad2_s: float
) -> float:
    """The reading itself, or the steady one from which it has not departed."""
    mean = track[MEAN_READING + axis]
    mean += (reading - mean) * min(step_s / _MEMORY_S, 1.0)
    track[MEAN_READING + axis] = mean
    variance = walk_rad2_s / max(2 * _MEMORY_S, step_s)
    if (mean - track[STEADY_READING + axis]) ** 2 > _CLEAR_SIGMAS**2 * variance:
        track[STEADY_READING + axis], track[UNSTEADY_S + axis] = mean, _SETTLING_S
    if track[UNSTEADY_S + axis] <= 0.0:
        return track[STEADY_READING + axis]
    track[UNSTEADY_S + axis] -= step_s
    if track[UNSTEADY_S + axis] <= 0.0:
        track[STEADY_READING + axis] = mean
    return reading
