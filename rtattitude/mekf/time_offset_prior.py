"""The mixture prior of the first sensor's time offset (theory.md, "Mixture priors").

Only a change of rate shows an offset, and until it is known the attitude of a turning body is
uncertain by the rate times its error. A wide prior is safe, but would cost the many rigs whose
clocks do agree most of their accuracy. So the prior is a mixture: exactly zero, or of one of three
sizes (a spike and slab, after Mitchell and Beauchamp 1988).

The filter runs on the widest alone. Since it is linear in the offset, what each of the others would
have given follows from its mean and variance, and the attitude follows from their correlation.
"""

import math

from rtattitude.compiled import exact_kernel
from rtattitude.mekf import tuning


@exact_kernel
def mixed_offset(offset_s: float, variance: float, prior_s: float) -> tuple[float, float]:
    """From an estimate that had the widest prior: the offset to act on, and its mean squared error.

    With no prior it is left as it is.
    """
    if prior_s == 0.0 or variance <= 0.0:
        return offset_s, variance
    # What the fixes alone say, in information form.
    information, evidence = max(1 / variance - 1 / prior_s**2, 0.0), offset_s / variance
    most = evidence**2 * variance / 2  # keeps the exponentials in range
    slabs = first = second = 0.0
    for share, probability in tuning.OFFSET_SLABS:
        narrowing = 1 / (1 + information * (share * prior_s) ** 2)
        posterior_s2 = (share * prior_s) ** 2 * narrowing
        weight = probability * narrowing**0.5 * math.exp(evidence**2 * posterior_s2 / 2 - most)
        slabs += weight
        first += weight * evidence * posterior_s2
        second += weight * (posterior_s2 + (evidence * posterior_s2) ** 2)
    total = slabs + tuning.OFFSET_SPIKE * math.exp(-most)
    # The mixture's mean would follow the noise. This stays at zero until an offset is likely.
    applied_s = first / total * (slabs / total) ** tuning.OFFSET_RELUCTANCE
    return applied_s, second / total - 2 * applied_s * first / total + applied_s**2
