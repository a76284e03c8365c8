"""Everything that is published about a state, in one call: this is on the gyro's path."""

from rtattitude.arrays import Floats
from rtattitude.compiled import inner_kernel
from rtattitude.estimation.state import BIAS, RATE, SUSPECTED, Q
from rtattitude.geometry.quaternion import quaternion_at
from rtattitude.sky.astrometry import later, pointing, unflattened

# Where each part starts. The angles are those of `Pointing`, in its order.
OUT_Q, OUT_COVARIANCE, OUT_RATE, OUT_BIAS, OUT_ANGLES, OUT_SIZE = 0, 4, 13, 16, 19, 24


@inner_kernel
def read_out(
    track: Floats, mean: Floats, covariance: Floats, sky: Floats, elapsed_s: float, out: Floats
) -> None:
    """Overwrite `out`. The quaternion takes the sign nearer to the one that was there."""
    agreement = 0.0
    for i in range(4):
        agreement += out[OUT_Q + i] * track[Q + i]
    for i in range(4):
        out[OUT_Q + i] = -track[Q + i] if agreement < 0.0 else track[Q + i]

    for i in range(3):
        out[OUT_RATE + i], out[OUT_BIAS + i] = track[RATE + i], mean[BIAS + i]
        for j in range(3):
            total = (covariance[i, j] + covariance[j, i]) / 2
            for k in range(len(mean), covariance.shape[1]):
                total += covariance[i, k] * covariance[j, k]  # what repeating star errors leave
            out[OUT_COVARIANCE + 3 * i + j] = total + (track[SUSPECTED + i] if i == j else 0.0)

    for i, angle in enumerate(
        pointing(later(unflattened(sky), elapsed_s), quaternion_at(track, Q))
    ):
        out[OUT_ANGLES + i] = angle
