"""The sensors' time offsets with hindsight: the live filter's estimates, smoothed over windows."""

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.mekf.layout import TIME_OFFSET
from rtattitude.mekf.state import State
from rtattitude.mekf.time_offset_prior import mixed_offset


def relative_offsets(state: State) -> Floats:
    """The first sensor's and how much later each other's is; and below, their variances."""
    picks = state.layout.states[:-1, TIME_OFFSET, None] == np.arange(len(state.mean))
    against_first = np.vstack([picks[:1], picks[1:] - 1.0 * picks[0]])
    covariance = against_first @ state.covariance[:, : len(state.mean)] @ against_first.T
    return np.array([against_first @ state.mean, covariance.diagonal()])


def smoothed_offsets(filtered: Floats, gained_s2: Floats, prior_s: float) -> tuple[Floats, Floats]:
    """`filtered` has `relative_offsets` at the end of each window, or NaN.

    `gained_s2` is the variance that each gained during the window, and `prior_s` is the first's
    prior where that may be a shared clock. It is the scalar form of Rauch, Tung and Striebel.
    Returns the offsets by window and rank, and by window the sigma that they all share.
    """
    late_s, sigma_s = np.zeros(gained_s2.shape), np.zeros(len(filtered))
    mean = variance = gained = np.zeros(gained_s2.shape[1])
    has_begun = False
    for k in reversed(range(len(filtered))):
        if not np.isnan(filtered[k]).any():
            own_mean, own_variance = filtered[k]
            gain = own_variance / np.maximum(own_variance + gained, 1e-300) * has_begun
            mean = own_mean + gain * (mean - own_mean)
            variance = own_variance + gain**2 * (variance - own_variance - gained)
            has_begun, gained = True, np.zeros(len(mean))
        first_s, first_s2 = mixed_offset(mean.item(0), variance.item(0), prior_s)
        late_s[k], sigma_s[k] = first_s + np.r_[0.0, mean[1:]], first_s2**0.5
        gained = gained + gained_s2[k]
    return late_s, sigma_s
