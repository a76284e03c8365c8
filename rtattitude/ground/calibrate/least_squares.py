"""Linear least squares in which the data also says how large each group of parameters is.

A lens has a hundred possible terms and a few frames fix a dozen. Fitting all would fit the noise,
and choosing by hand would need the answer. So each group has a Gaussian prior whose width maximises
the evidence (MacKay 1992). Each frame also has parameters of its own, which are eliminated.
"""

from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats, Ints

_ROUNDS = 12
_NARROWEST = 1e-3  # of a group's widest prior


class Normal(NamedTuple):
    """Normal equations, for parameters in units of their widest priors."""

    shared: Floats
    shared_gradient: Floats
    ties: Floats  # by frame: its own parameters against the shared ones
    own: Floats  # by frame
    own_gradient: Floats


class LinearFit(NamedTuple):
    shared: Floats
    own: Floats  # by frame
    covariance: Floats  # of the shared ones
    own_variances: Floats


def solve(normal: Normal, widths: Floats, own_widths: Floats) -> LinearFit:
    own_inverse = np.linalg.inv(normal.own + np.diag(own_widths**-2.0))
    passed = own_inverse @ normal.ties
    flat_ties, flat_passed = (each.reshape(-1, len(widths)) for each in (normal.ties, passed))
    covariance = np.linalg.inv(normal.shared - flat_ties.T @ flat_passed + np.diag(widths**-2.0))
    shared = covariance @ (normal.shared_gradient - flat_passed.T @ normal.own_gradient.ravel())
    own = (own_inverse @ normal.own_gradient[..., None])[..., 0] - passed @ shared
    through = (flat_passed @ covariance * flat_passed).sum(axis=1).reshape(own.shape)
    return LinearFit(shared, own, covariance, own_inverse.diagonal(axis1=1, axis2=2) + through)


def likeliest_widths(
    normal: Normal, groups: tuple[Ints, Ints], widths: tuple[Floats, Floats]
) -> tuple[Floats, Floats]:
    """For the shared parameters and the frames' own, from these. Group 0 keeps its width."""
    for _ in range(_ROUNDS):
        found = solve(normal, *widths)
        widths = (
            _resized(found.shared[None], found.covariance.diagonal()[None], groups[0], widths[0]),
            _resized(found.own, found.own_variances, groups[1], widths[1]),
        )
    return widths


def _resized(means: Floats, variances: Floats, groups: Ints, widths: Floats) -> Floats:
    measured = np.bincount(groups, (1 - variances / widths**2).sum(axis=0))
    squares = np.bincount(groups, (means**2).sum(axis=0))
    sizes = np.sqrt(squares / np.maximum(measured, 1e-12)).clip(_NARROWEST, 1.0)
    return np.where(groups > 0, sizes[groups], widths)
