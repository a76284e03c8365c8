"""How a sensor's time offset shows in a fix (theory.md, "Time offset").

The state is kept at a fix's stamp. The *lag* is the rotation from there to the instant of the
exposure, by the offset as now estimated. An error in that shows as a rotation of the *sensitivity*
times the error. Until an offset stands clear of zero its estimate wanders widely. The lag is then
by the sensitivity too, so that the filter is exactly linear in it.

The sensitivity is the body's rate, but only its changes reveal the offset, and the gyro's noise
must not pass for those. So it follows only changes that are far above the noise. They are taken
over a window centred on the exposure, whose noise is uncorrelated with the fix's innovation.
"""

from rtattitude.arrays import Array, Floats, Record
from rtattitude.compiled import exact_kernel
from rtattitude.geometry import quaternion
from rtattitude.geometry.matrix import put
from rtattitude.geometry.quaternion import IDENTITY, quaternion_at
from rtattitude.geometry.vector import ZERO, Vector, dot, norm, plus, scaled, vector_at
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import FROZEN
from rtattitude.mekf.preintegration import corrected_rate, increment, sample_after


@exact_kernel
def established_s(mean: Floats, covariance: Floats, state: int) -> float:
    """An offset if it is clearly not zero. The lag follows the gyro's samples this far."""
    most_s = tuning.MOST_TIME_OFFSET * 1e-9
    is_clear = mean[state] ** 2 > tuning.ESTABLISHED_OFFSET**2 * covariance[state, state]
    return min(max(mean[state], -most_s), most_s) if is_clear else 0.0


def may_be_late(aux: Record, rotvec_rad: Vector) -> bool:
    """Whether a wrong time offset could explain a fix that is off by this rotation."""
    rate, size = vector_at(aux["sensitivity_rad_s"], 0), norm(rotvec_rad)
    is_along = abs(dot(rate, rotvec_rad)) > tuning.ALONG_THE_MOTION * size * norm(rate)
    return is_along and size < norm(rate) * tuning.MOST_TIME_OFFSET * 1e-9


@exact_kernel
def time_fix(
    auxiliary: Array,
    mean: Floats,
    covariance: Floats,
    terms: Array,
    samples: Array,
    covered_ns: tuple[int, int],
    stamp_ns: int,
    state: int,
) -> None:
    """Set the lag and the sensitivity. The samples have no break in the span that is covered."""
    aux, late_s = auxiliary[0], established_s(mean, covariance, state)
    exposed_ns = stamp_ns - round(late_s * 1e9)
    reached_ns = min(max(exposed_ns, covered_ns[0]), covered_ns[1])
    start_ns = max(reached_ns - tuning.RATE_HALF_WINDOW, covered_ns[0])
    end_ns = min(reached_ns + tuning.RATE_HALF_WINDOW, covered_ns[1])
    is_whole = end_ns - start_ns == 2 * tuning.RATE_HALF_WINDOW
    if start_ns < end_ns:
        reading, window_s = _mean_reading(samples, start_ns, end_ns), (end_ns - start_ns) * 1e-9
        rate = corrected_rate(reading, mean)
        for axis in range(3):
            variance = 2 * aux["noise_scale"] * terms[0]["angle_walk"][axis, axis] / window_s
            if is_whole and aux["has_last_reading"]:
                _follow(aux, axis, reading[axis] - aux["last_reading"][axis], variance)
            behind = rate[axis] - aux["sensitivity_rad_s"][axis]
            if behind**2 > tuning.CLEAR_RATE_CHANGE**2 * variance:
                _catch_up(aux, mean, covariance, axis, behind)
        put(aux["last_reading"], reading)
    aux["has_last_reading"] = is_whole

    lag = _rotation(samples, mean, stamp_ns, reached_ns)
    lag = plus(lag, vector_at(aux["rate"], 0), (exposed_ns - reached_ns) * 1e-9)
    put(aux["lag_rad"], plus(lag, vector_at(aux["sensitivity_rad_s"], 0), late_s - mean[state]))


@exact_kernel
def _follow(aux: Record, axis: int, change: float, variance: float) -> None:
    mean, sigma = aux["mean_change"][axis], variance**0.5
    clear = tuning.CLEAR_RATE_CHANGE * sigma
    if abs(change) > clear or abs(mean) > tuning.SUSTAINED_RATE_CHANGE * sigma:
        aux["sensitivity_rad_s"][axis] += change
    # One sudden change says nothing of the next.
    aux["mean_change"][axis] += tuning.RATE_CHANGE_WEIGHT * (min(max(change, -clear), clear) - mean)


@exact_kernel
def _catch_up(aux: Record, mean: Floats, covariance: Floats, axis: int, by_rad_s: float) -> None:
    """Move the sensitivity and the attitude together, so that no fix can tell."""
    aux["sensitivity_rad_s"][axis] += by_rad_s
    offset = aux["offset_state"]
    if offset == FROZEN:
        return
    angle = by_rad_s * (mean[offset] - established_s(mean, covariance, offset))
    rotvec = (angle * (axis == 0), angle * (axis == 1), angle * (axis == 2))
    put(aux["q"], quaternion.perturbed(quaternion_at(aux["q"], 0), rotvec))
    for j in range(covariance.shape[1]):
        covariance[axis, j] += by_rad_s * covariance[offset, j]
    for i in range(len(covariance)):
        covariance[i, axis] += by_rad_s * covariance[i, offset]


@exact_kernel
def _rotation(samples: Array, mean: Floats, from_ns: int, to_ns: int) -> Vector:
    q, start_ns, end_ns = IDENTITY, min(from_ns, to_ns), max(from_ns, to_ns)
    sample = sample_after(samples, start_ns)
    while start_ns < end_ns:
        stop_ns = min(samples[sample]["t_ns"], end_ns)
        q = quaternion.perturbed(q, increment(samples, sample, start_ns, stop_ns, mean)[1])
        start_ns, sample = stop_ns, sample + 1
    return scaled(quaternion.rotvec_between(IDENTITY, q), 1.0 if from_ns < to_ns else -1.0)


@exact_kernel
def _mean_reading(samples: Array, start_ns: int, end_ns: int) -> Vector:
    total, now_ns, sample = ZERO, start_ns, sample_after(samples, start_ns)
    while now_ns < end_ns:
        stop_ns = min(samples[sample]["t_ns"], end_ns)
        share = (stop_ns - now_ns) / (end_ns - start_ns)
        total = plus(total, vector_at(samples[sample]["rate"], 0), share)
        now_ns, sample = stop_ns, sample + 1
    return total
