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
from rtattitude.geometry.quaternion import quaternion_at
from rtattitude.geometry.vector import Vector, dot, norm, plus, vector_at
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import FROZEN, TIME_OFFSET
from rtattitude.mekf.preintegration import corrected_rate
from rtattitude.mekf.state import State
from rtattitude.sensors.exposure import (
    SampledMotion,
    Shutter,
    follow_exposure,
    mean_reading,
    rate_half_window_ns,
    rotation,
)


@exact_kernel
def established_s(mean: Floats, covariance: Floats, state: int) -> float:
    """An offset if it is clearly not zero. The lag follows the gyro's samples this far."""
    if state == FROZEN:
        return 0.0
    is_clear = mean[state] ** 2 > tuning.ESTABLISHED_OFFSET**2 * covariance[state, state]
    return mean[state] if is_clear else 0.0


def drifted_ns(state: State | None, rank: int) -> int:
    """What to take off a stamp, so that the gyro never has to bridge much of a growing offset."""
    if state is None or (offset := state.layout.states.item(rank, TIME_OFFSET)) == FROZEN:
        return 0
    step_ns = tuning.MOST_TIME_OFFSET // 2
    steps = int(state.mean.item(offset) * 1e9 / step_ns)
    return steps * step_ns if steps and established_s(state.mean, state.covariance, offset) else 0


def may_be_late(aux: Record, rotvec_rad: Vector) -> bool:
    """Whether a time offset could explain this error, or could have been learned from it."""
    rate = vector_at(aux["motion"]["sensitivity_rad_s"], 0)
    return abs(dot(rate, rotvec_rad)) > tuning.ALONG_THE_MOTION * norm(rotvec_rad) * norm(rate)


@exact_kernel
def time_fix(
    auxiliary: Array,
    mean: Floats,
    covariance: Floats,
    terms: Array,
    samples: Array,
    covered_ns: tuple[int, int],
    fix_ns: tuple[int, int, int, int],
    state: int,
    jitter_s2: float,
) -> int:
    """Set the `MOTION`. Returns the latest time at which that needs the gyro.

    `fix_ns` has the fix's time, how far that was moved from its stamp, and its `Shutter`.
    """
    aux, motion, most_ns = auxiliary[0], auxiliary[0]["motion"], tuning.MOST_TIME_OFFSET
    t_ns, moved_ns, shutter = fix_ns[0], fix_ns[1], Shutter(fix_ns[2], fix_ns[3])
    late_ns = min(
        max(round(established_s(mean, covariance, state) * 1e9) - moved_ns, -most_ns), most_ns
    )
    rest_s, time_s2 = 0.0, jitter_s2
    if state != FROZEN:
        rest_s = mean[state] - (moved_ns + late_ns) * 1e-9
        time_s2 += covariance[state, state] + rest_s**2

    middle_ns, half_ns = t_ns - late_ns, rate_half_window_ns(shutter.exposure_ns, time_s2)
    reached_ns = min(max(middle_ns, covered_ns[0]), covered_ns[1])
    start_ns = max(reached_ns - half_ns, covered_ns[0])
    end_ns = min(reached_ns + half_ns, covered_ns[1])
    is_whole = end_ns - start_ns == 2 * half_ns
    if start_ns < end_ns:
        reading, window_s = mean_reading(samples, start_ns, end_ns), (end_ns - start_ns) * 1e-9
        rate = corrected_rate(reading, mean)
        for axis in range(3):
            variance = aux["noise_scale"] * terms[0]["angle_walk"][axis, axis]
            if is_whole and aux["last_window_s"]:
                of_change = variance * (1 / window_s + 1 / aux["last_window_s"])
                _follow(aux, axis, reading[axis] - aux["last_reading"][axis], of_change)
            behind = rate[axis] - motion["sensitivity_rad_s"][axis]
            if behind**2 > tuning.CLEAR_RATE_CHANGE**2 * 2 * variance / window_s:
                _catch_up(aux, mean, covariance, axis, behind)
        put(aux["last_reading"], reading)
    elif aux["offset_state"] == FROZEN:  # with no gyro, only a stamp's own error needs it
        put(motion["sensitivity_rad_s"], vector_at(aux["rate"], 0))
    aux["last_window_s"] = 2e-9 * half_ns * is_whole

    path = SampledMotion(samples, mean, covered_ns[0], covered_ns[1], vector_at(aux["rate"], 0))
    lag, sensitivity = rotation(path, t_ns, middle_ns), vector_at(motion["sensitivity_rad_s"], 0)
    put(motion["lag_rad"], plus(lag, sensitivity, -rest_s))
    follow_exposure(motion, path, middle_ns, shutter, time_s2)
    # While the gyro is silent, the lag is only as good as the rate that the fixes give.
    unmeasured_rad2, curvature = (aux["rate_sigma"] * late_ns * 1e-9) ** 2, motion["curvature_rad"]
    for axis in range(3 if unmeasured_rad2 else 0):
        curvature[axis] = (curvature[axis] ** 2 + unmeasured_rad2) ** 0.5
    return middle_ns + half_ns + abs(shutter.readout_ns) // 2


@exact_kernel
def _follow(aux: Record, axis: int, change: float, variance: float) -> None:
    mean, sigma = aux["mean_change"][axis], variance**0.5
    clear = tuning.CLEAR_RATE_CHANGE * sigma
    if abs(change) > clear or abs(mean) > tuning.SUSTAINED_RATE_CHANGE * sigma:
        aux["motion"]["sensitivity_rad_s"][axis] += change
    # One sudden change says nothing of the next.
    aux["mean_change"][axis] += tuning.RATE_CHANGE_WEIGHT * (min(max(change, -clear), clear) - mean)


@exact_kernel
def _catch_up(aux: Record, mean: Floats, covariance: Floats, axis: int, by_rad_s: float) -> None:
    """Move the sensitivity and the attitude together, so that no fix can tell."""
    aux["motion"]["sensitivity_rad_s"][axis] += by_rad_s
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
