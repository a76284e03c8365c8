"""How a sensor's time offset shows in a fix.

The state is kept at a fix's stamp. The *lag* is the turn from there to the instant of the exposure,
by the offset as now estimated. An error in that shows as a turn of the *lever* times the error.
Until an offset stands clear of zero its estimate wanders widely. The lag is then by the lever too,
so that the filter is exactly linear in it.

The lever is the body's rate, but only its changes reveal the offset, and the gyro's noise must not
pass for those. So it follows only changes that are far above the noise. They are taken over a
window centred on the exposure, whose noise is uncorrelated with the fix's innovation.
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats, Ints
from rtattitude.compiled import exact_kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import IDENTITY, quaternion_at
from rtattitude.geometry.vector import ZERO, Vector, norm, plus, scaled, vector_at
from rtattitude.mekf.kalman import ANGLE_WALK, SAMPLE_RATE, corrected, turn_in_sample
from rtattitude.mekf.layout import (
    BIAS,
    HAS_LAST_READING,
    LAG,
    LAST_READING,
    LEVER,
    MEAN_CHANGE,
    NOISE_SCALE,
    RATE,
    TURN,
    Q,
    first_offset,
)

HALF_WINDOW_NS = 40_000_000
# A larger offset belongs in the config. `calibrate align` finds it.
MOST_OFFSET_NS = 250_000_000
_ESTABLISHED_SIGMAS = 3.0
# With a gyro this much noisier than its config, noise may have passed for a change of rate.
_MISJUDGED_NOISE = 10.0
_FIXES_IN_A_TURNAROUND = 30
# A change counts if it is this clear by itself, or if the running mean of those before it is.
_CLEAR_SIGMAS, _SUSTAINED_SIGMAS, _MEAN_WEIGHT = 5.0, 2.0, 0.4


class Samples(NamedTuple):
    """The gyro's, and the span round a fix that they cover without a break."""

    ends_ns: Ints
    table: Floats
    start_ns: int
    end_ns: int


@exact_kernel
def established_s(mean: Floats, covariance: Floats, rank: int) -> float:
    """A sensor's offset if it is clearly not zero. The lag follows the gyro's samples this far."""
    at, most_s = first_offset(len(mean)) + rank, MOST_OFFSET_NS * 1e-9
    is_clear = mean[at] ** 2 > _ESTABLISHED_SIGMAS**2 * covariance[at, at]
    return min(max(mean[at], -most_s), most_s) if is_clear else 0.0


def may_be_late(track: Floats, rotvec_rad: Vector) -> bool:
    """Whether a wrong time offset could explain a fix that is off by this turn."""
    if track[NOISE_SCALE] > _MISJUDGED_NOISE:
        return True
    lever, change = track[LEVER : LEVER + 3], track[MEAN_CHANGE : MEAN_CHANGE + 3]
    size = norm(rotvec_rad)
    return any(
        abs(rate @ rotvec_rad) > 0.7 * size * speed and size < speed * MOST_OFFSET_NS * 1e-9
        for rate in (lever, change * _FIXES_IN_A_TURNAROUND)
        if (speed := math.hypot(*rate))
    )


@exact_kernel
def time_fix(
    track: Floats,
    mean: Floats,
    covariance: Floats,
    noise: Floats,
    plain_samples: tuple[Ints, Floats, int, int],
    stamp_ns: int,
    rank: int,
) -> None:
    """Set the lag and the lever, for a state that is at the stamp."""
    samples, late_s = Samples(*plain_samples), established_s(mean, covariance, rank)
    exposed_ns = stamp_ns - round(late_s * 1e9)
    reached_ns = min(max(exposed_ns, samples.start_ns), samples.end_ns)
    _move_lever(track, mean, covariance, noise, samples, reached_ns)
    lag = _turn(samples, mean, stamp_ns, reached_ns)
    lag = plus(lag, vector_at(track, RATE), (exposed_ns - reached_ns) * 1e-9)
    lag = plus(lag, vector_at(track, LEVER), late_s - mean[first_offset(len(mean)) + rank])
    track[LAG], track[LAG + 1], track[LAG + 2] = lag


@exact_kernel
def _move_lever(
    track: Floats, mean: Floats, covariance: Floats, noise: Floats, samples: Samples, t_ns: int
) -> None:
    start_ns = max(t_ns - HALF_WINDOW_NS, samples.start_ns)
    end_ns = min(t_ns + HALF_WINDOW_NS, samples.end_ns)
    is_whole = end_ns - start_ns == 2 * HALF_WINDOW_NS
    if start_ns < end_ns:
        reading = _mean_reading(samples, start_ns, end_ns)
        rate, window_s = corrected(reading, mean[BIAS:]), (end_ns - start_ns) * 1e-9
        for axis in range(3):
            variance = 2 * track[NOISE_SCALE] * noise[ANGLE_WALK + axis, axis] / window_s
            if is_whole and track[HAS_LAST_READING]:
                _follow(track, axis, reading[axis] - track[LAST_READING + axis], variance)
            behind = rate[axis] - track[LEVER + axis]
            if behind**2 > _CLEAR_SIGMAS**2 * variance:
                _creep(track, mean, covariance, axis, behind)
            track[LAST_READING + axis] = reading[axis]
    track[HAS_LAST_READING] = is_whole


@exact_kernel
def _follow(track: Floats, axis: int, change: float, variance: float) -> None:
    mean = track[MEAN_CHANGE + axis]
    if max(abs(change) / _CLEAR_SIGMAS, abs(mean) / _SUSTAINED_SIGMAS) ** 2 > variance:
        track[LEVER + axis] += change
    # One sudden change says nothing of the next.
    most = _CLEAR_SIGMAS * variance**0.5
    track[MEAN_CHANGE + axis] += _MEAN_WEIGHT * (min(max(change, -most), most) - mean)


@exact_kernel
def _creep(track: Floats, mean: Floats, covariance: Floats, axis: int, by_rad_s: float) -> None:
    """Move the lever and the attitude together, so that no fix can tell and nothing is learned."""
    offset, turn = first_offset(len(mean)), TURN + axis
    angle = by_rad_s * (mean[offset] - established_s(mean, covariance, 0))
    about = (angle * (axis == 0), angle * (axis == 1), angle * (axis == 2))
    track[Q], track[Q + 1], track[Q + 2], track[Q + 3] = quaternion.perturbed(
        quaternion_at(track, Q), about
    )
    track[LEVER + axis] += by_rad_s
    for j in range(covariance.shape[1]):
        covariance[turn, j] += by_rad_s * covariance[offset, j]
    for i in range(len(covariance)):
        covariance[i, turn] += by_rad_s * covariance[i, offset]


@exact_kernel
def _turn(samples: Samples, mean: Floats, from_ns: int, to_ns: int) -> Vector:
    q, start_ns, end_ns = IDENTITY, min(from_ns, to_ns), max(from_ns, to_ns)
    sample = int(np.searchsorted(samples.ends_ns, start_ns, side="right"))
    while start_ns < end_ns:
        stop_ns = min(samples.ends_ns[sample], end_ns)
        _, turn = turn_in_sample(samples.ends_ns, samples.table, sample, start_ns, stop_ns, mean)
        q, start_ns, sample = quaternion.perturbed(q, turn), stop_ns, sample + 1
    return scaled(quaternion.rotvec_between(IDENTITY, q), 1.0 if from_ns < to_ns else -1.0)


@exact_kernel
def _mean_reading(samples: Samples, start_ns: int, end_ns: int) -> Vector:
    total, now_ns = ZERO, start_ns
    sample = int(np.searchsorted(samples.ends_ns, start_ns, side="right"))
    while now_ns < end_ns:
        stop_ns = min(samples.ends_ns[sample], end_ns)
        share = (stop_ns - now_ns) / (end_ns - start_ns)
        total = plus(total, vector_at(samples.table[sample], SAMPLE_RATE), share)
        now_ns, sample = stop_ns, sample + 1
    return total
