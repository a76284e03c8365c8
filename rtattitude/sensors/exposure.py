"""What a sensor sees is the mean over its exposure, and not the middle (theory.md, "Exposure").

The gyro's own path gives that mean, for each row of a rolling shutter. So vibration that the gyro
can follow is no error.
"""

import math
from typing import NamedTuple

from rtattitude.arrays import Array, Floats, Ints, Record
from rtattitude.compiled import exact_kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.matrix import put
from rtattitude.geometry.quaternion import IDENTITY
from rtattitude.geometry.vector import ZERO, Vector, plus, scaled, vector_at
from rtattitude.mekf import tuning
from rtattitude.mekf.preintegration import corrected_rate, increment, sample_after
from rtattitude.mekf.records import NO_GYRO, ROW_KNOTS


class Shutter(NamedTuple):
    exposure_ns: int = 0
    readout_ns: int = 0  # from the first row's exposure to the last's; negative if upward


class SampledMotion(NamedTuple):
    """The samples have no break in the span that is covered. Beyond it the rate is held."""

    samples: Array
    mean: Floats  # for the bias and S
    start_ns: int
    end_ns: int
    rate: Vector


@exact_kernel
def time_reach_ns(time_s2: float) -> int:
    """The largest error of a time whose errors are spread evenly, with this mean square."""
    return int(math.sqrt(3e18 * time_s2))


@exact_kernel
def rate_half_window_ns(exposure_ns: int, time_s2: float) -> int:
    """That of a mean which is spread as the exposure is, when its time has this variance."""
    half_ns = min(exposure_ns // 2, tuning.LONGEST_HALF_EXPOSURE)
    spread_ns = min(int(math.sqrt(half_ns**2 + 3e18 * time_s2)), tuning.RATE_HALF_WINDOW)
    return max(spread_ns, half_ns, tuning.LEAST_RATE_HALF_WINDOW)


@exact_kernel
def follow_exposure(
    motion: Record, path: SampledMotion, middle_ns: int, shutter: Shutter, time_s2: float
) -> None:
    """Set the blur, the rows' lags and the curvature of a `MOTION`."""
    half_ns = min(shutter.exposure_ns // 2, tuning.LONGEST_HALF_EXPOSURE)
    blur = _mean_rotation(path, middle_ns, half_ns)
    put(motion["blur_rad"], blur)
    for knot in range(ROW_KNOTS):
        lag = ZERO
        if shutter.readout_ns:
            row_ns = middle_ns + round(shutter.readout_ns * (knot / (ROW_KNOTS - 1) - 0.5))
            lag = plus(
                rotation(path, middle_ns, row_ns), _mean_rotation(path, row_ns, half_ns), 1.0
            )
            lag = plus(lag, blur, -1.0)
        put(motion["row_lags_rad"][knot], lag)

    # An error in time also gives half the acceleration times its square. The mean of that is what
    # a wider window adds to the blur, in proportion to their variances. Its rms is √3 times that.
    wide_ns = rate_half_window_ns(shutter.exposure_ns, time_s2)
    added_s2 = (wide_ns**2 - half_ns**2) / 3e18
    factor = math.sqrt(3.0) * time_s2 / added_s2 if added_s2 > 0.0 else 0.0
    added = plus(_mean_rotation(path, middle_ns, wide_ns), blur, -1.0) if factor else ZERO
    curvature, reach_ns = scaled(added, factor), time_reach_ns(time_s2)
    if reach_ns > tuning.MOST_TIME_OFFSET:  # over so long, the acceleration itself changes
        rate = vector_at(motion["sensitivity_rad_s"], 0)
        a = plus(rotation(path, middle_ns, middle_ns + reach_ns), rate, -1e-9 * reach_ns)
        b = plus(rotation(path, middle_ns, middle_ns - reach_ns), rate, 1e-9 * reach_ns)
        curvature = math.hypot(a[0], b[0]), math.hypot(a[1], b[1]), math.hypot(a[2], b[2])
    put(motion["curvature_rad"], curvature)


@exact_kernel
def follow_exposures(
    estimates: Array, samples: Array, mean: Floats, t_ns: Ints, exposures_ns: Ints, readout_ns: int
) -> None:
    """For each `LOCAL` of a history, whose fixes are at their true times but for their jitter."""
    for k, estimate in enumerate(estimates):
        rate, shutter = vector_at(estimate["rate"], 0), Shutter(exposures_ns[k], readout_ns)
        half_ns = rate_half_window_ns(shutter.exposure_ns, estimate["jitter_s2"])
        reach_ns = max(half_ns + abs(readout_ns) // 2, time_reach_ns(estimate["jitter_s2"]))
        start_ns, end_ns = t_ns[k] - reach_ns, t_ns[k] + reach_ns
        is_covered = samples[0]["t_ns"] <= start_ns and end_ns <= samples[-1]["t_ns"]
        for sample in samples[sample_after(samples, start_ns) : sample_after(samples, end_ns) + 1]:
            is_covered &= not sample["flags"] & NO_GYRO
        if is_covered:
            rate = corrected_rate(mean_reading(samples, t_ns[k] - half_ns, t_ns[k] + half_ns), mean)
        else:
            start_ns = end_ns = t_ns[k]
        put(estimate["motion"]["sensitivity_rad_s"], rate)
        path = SampledMotion(samples, mean, start_ns, end_ns, rate)
        follow_exposure(estimate["motion"], path, t_ns[k], shutter, estimate["jitter_s2"])


@exact_kernel
def rotation(path: SampledMotion, from_ns: int, to_ns: int) -> Vector:
    """The body's, from one time to the other."""
    first_ns = min(max(min(from_ns, to_ns), path.start_ns), path.end_ns)
    last_ns = min(max(max(from_ns, to_ns), path.start_ns), path.end_ns)
    q, now_ns, sample = IDENTITY, first_ns, sample_after(path.samples, first_ns)
    while now_ns < last_ns:
        stop_ns = min(path.samples[sample]["t_ns"], last_ns)
        q = quaternion.perturbed(q, increment(path.samples, sample, now_ns, stop_ns, path.mean)[1])
        now_ns, sample = stop_ns, sample + 1
    held_s = (abs(to_ns - from_ns) - (last_ns - first_ns)) * 1e-9
    forward = plus(quaternion.rotvec_between(IDENTITY, q), path.rate, held_s)
    return scaled(forward, 1.0 if from_ns < to_ns else -1.0)


@exact_kernel
def mean_reading(samples: Array, start_ns: int, end_ns: int) -> Vector:
    total, now_ns, sample = ZERO, start_ns, sample_after(samples, start_ns)
    while now_ns < end_ns:
        stop_ns = min(samples[sample]["t_ns"], end_ns)
        share = (stop_ns - now_ns) / (end_ns - start_ns)
        total = plus(total, vector_at(samples[sample]["rate"], 0), share)
        now_ns, sample = stop_ns, sample + 1
    return total


@exact_kernel
def _mean_rotation(path: SampledMotion, middle_ns: int, half_ns: int) -> Vector:
    """From the middle of a window to its mean: by parts, the rate weighted by a sawtooth."""
    half_ns = min(half_ns, middle_ns - path.start_ns, path.end_ns - middle_ns)
    total, now_ns, samples = ZERO, middle_ns - half_ns, path.samples
    sample = sample_after(samples, now_ns)
    while now_ns < middle_ns + half_ns:
        side = -1 if now_ns < middle_ns else 1
        stop_ns = min(samples[sample]["t_ns"], middle_ns + half_ns * (side > 0))
        step_s, rate = (
            (stop_ns - now_ns) * 1e-9,
            increment(samples, sample, now_ns, stop_ns, path.mean)[0],
        )
        weight_s = (side * half_ns - (now_ns - middle_ns)) * 1e-9 - step_s / 2
        total = plus(total, rate, weight_s * step_s)
        total = plus(total, vector_at(samples[sample]["acceleration"], 0), -(step_s**3) / 12)
        now_ns, sample = stop_ns, sample + (stop_ns == samples[sample]["t_ns"])
    return scaled(total, 0.5e9 / half_ns) if half_ns > 0 else ZERO
