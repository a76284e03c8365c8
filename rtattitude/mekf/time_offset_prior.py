"""What to believe of the first sensor's time offset, when the config doesn't say.

Only a change of rate shows an offset, and until it is known the attitude of a turning body is in
doubt by the rate times its error. A wide prior is safe, but would cost the many rigs whose clocks
do agree most of their accuracy. So the prior is a mixture: exactly zero, or of one of three sizes
(a spike and slab, after Mitchell and Beauchamp 1988).

The filter runs on the widest alone. Since it is linear in the offset, what each of the others would
have given follows from its mean and variance, and the attitude follows from its tie to the offset.
"""

import math

from rtattitude.compiled import exact_kernel

# Each part's sigma, as a share of the widest, and its prior probability. The rest is the spike's.
_SLABS = ((0.04, 0.07), (0.2, 0.08), (1.0, 0.35))
_SPIKE = 0.5


@exact_kernel
def weighed_offset(offset_s: float, variance: float, prior_s: float) -> tuple[float, float]:
    """From an estimate that had the widest prior: the offset to act on, and its mean squared error.

    With no prior it is left as it is.
    """
    if prior_s == 0.0 or variance <= 0.0:
        return offset_s, variance
    # What the fixes alone say, as information and its pull.
    information, gradient = max(1 / variance - 1 / prior_s**2, 0.0), offset_s / variance
    most = gradient**2 * variance / 2  # keeps the exponentials in range
    slabs = first = second = 0.0
    for share, chance in _SLABS:
        narrowing = 1 / (1 + information * (share * prior_s) ** 2)
        spread = (share * prior_s) ** 2 * narrowing
        weight = chance * math.sqrt(narrowing) * math.exp(gradient**2 * spread / 2 - most)
        slabs += weight
        first += weight * gradient * spread
        second += weight * (spread + (gradient * spread) ** 2)
    total = slabs + _SPIKE * math.exp(-most)
    # The mixture's mean would follow the noise. This stays at zero until an offset is likely.
    believed_s = first / total * (slabs / total) ** 12
    return believed_s, second / total - 2 * believed_s * first / total + believed_s**2
