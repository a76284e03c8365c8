"""The mixture prior of the first sensor's clock (theory.md, "Mixture priors").

Only a change of rate shows an offset, and until it is known the attitude of a turning body is
uncertain by the rate times its error. A wide prior is safe, but would cost the many rigs whose
clocks do agree most of their accuracy. So the prior is a mixture (a spike and slab, after Mitchell
and Beauchamp 1988): the offset at the start is zero or of one of three sizes, and the drift is zero
or a crystal's.

The filter runs on the widest alone. Since it is linear in both, what each of the others would have
given follows from their mean and covariance, and the attitude follows from its correlation.
"""

import math
from typing import NamedTuple

from rtattitude.arrays import Floats
from rtattitude.compiled import exact_kernel
from rtattitude.mekf import tuning


class Clock(NamedTuple):
    """An estimate, and its mean squared error."""

    offset_s: float
    drift: float
    offset_s2: float
    cross_s: float
    drift2: float

    @classmethod
    def of(cls, mean: Floats, covariance: Floats) -> "Clock":
        (offset_s, drift), ((offset_s2, cross_s), (_, drift2)) = mean.tolist(), covariance.tolist()
        return cls(offset_s, drift, offset_s2, cross_s, drift2)


@exact_kernel
def after(clock: Clock, elapsed_s: float) -> Clock:
    """With no process noise."""
    cross_s = clock.cross_s + elapsed_s * clock.drift2
    offset_s2 = clock.offset_s2 + elapsed_s * (clock.cross_s + cross_s)
    offset_s = clock.offset_s + elapsed_s * clock.drift
    return Clock(offset_s, clock.drift, offset_s2, cross_s, clock.drift2)


@exact_kernel
def mixed_clock(wide: Clock, offset_prior_s: float, drift_prior: float, age_s: float) -> Clock:
    """The one to act on, from one that had the widest priors. A prior of zero is not a mixture."""
    if wide.offset_s2 <= 0.0 or wide.drift2 <= 0.0:
        return wide
    start = after(wide, -age_s)
    log_drifting, offset_s, offset_s2 = _mixed_offset(
        start.offset_s, start.offset_s2, offset_prior_s
    )
    gain = start.cross_s / start.offset_s2
    drift = start.drift + gain * (offset_s - start.offset_s)
    drift2 = start.drift2 + gain**2 * (offset_s2 - start.offset_s2)
    drifting = after(Clock(offset_s, drift, offset_s2, gain * offset_s2, drift2), age_s)
    if drift_prior == 0.0:
        return drifting

    gain = wide.cross_s / wide.drift2
    given = wide.offset_s - gain * wide.drift, wide.offset_s2 - gain * wide.cross_s
    log_steady, steady_s, steady_s2 = _mixed_offset(*given, offset_prior_s)
    # The Savage–Dickey ratio: of the posterior's density at no drift, to the prior's.
    log_steady += (math.log(drift_prior**2 / wide.drift2) - wide.drift**2 / wide.drift2) / 2
    odds = tuning.DRIFT_SPIKE / (1 - tuning.DRIFT_SPIKE) * math.exp(log_steady - log_drifting)
    p, apart_s, drift = 1 / (1 + odds), drifting.offset_s - steady_s, drifting.drift
    # At a steady rate a drift looks like a bias, which the mixture's mean would follow.
    # So the less that a drift has been measured, the more this goes by the likelier one alone.
    applied = 1 / (1 + odds ** (1 + tuning.RELUCTANCE * min(wide.drift2 / drift_prior**2, 1.0)))
    missed2 = p * (1 - applied) ** 2 + (1 - p) * applied**2
    return Clock(
        steady_s + applied * apart_s,
        applied * drift,
        p * drifting.offset_s2 + (1 - p) * steady_s2 + missed2 * apart_s**2,
        p * drifting.cross_s + missed2 * apart_s * drift,
        p * drifting.drift2 + missed2 * drift**2,
    )


@exact_kernel
def _mixed_offset(offset_s: float, variance: float, prior_s: float) -> tuple[float, float, float]:
    """The mixture's log odds against its widest part; the offset to act on; its squared error."""
    if prior_s == 0.0 or variance <= 0.0:
        return 0.0, offset_s, variance
    widest_s2 = max(prior_s**2, variance)  # it may have walked beyond its prior
    # What the fixes alone say, in information form.
    information, evidence = 1 / variance - 1 / widest_s2, offset_s / variance
    most = evidence**2 * variance / 2  # keeps the exponentials in range
    slabs = first = second = 0.0
    for share, probability in tuning.OFFSET_SLABS:
        narrowing = 1 / (1 + information * share**2 * widest_s2)
        posterior_s2 = share**2 * widest_s2 * narrowing
        weight = probability * narrowing**0.5 * math.exp(evidence**2 * posterior_s2 / 2 - most)
        slabs += weight
        first += weight * evidence * posterior_s2
        second += weight * (posterior_s2 + (evidence * posterior_s2) ** 2)
    total = slabs + tuning.OFFSET_SPIKE * math.exp(-most)
    # The mixture's mean would follow the noise. This stays at zero until an offset is likely.
    applied_s = first / total * (slabs / total) ** tuning.RELUCTANCE
    squared_s2 = second / total - 2 * applied_s * first / total + applied_s**2
    return math.log(total**2 * widest_s2 / variance) / 2, applied_s, squared_s2
