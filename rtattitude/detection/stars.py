"""A list of centroids."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rtattitude.arrays import Floats
from rtattitude.errors import InputError

# The columns of a centroid table, the form in which kernels take stars: brightest row first.
# Only a table of fitted stars has the last.
X, Y, FLUX, SIGMA, CHI2 = range(5)

# For lists that don't state their errors. Fits measure the real scatter and correct it.
ASSUMED_SIGMA_PX = 0.2


@dataclass(frozen=True, init=False, eq=False)
class Stars:
    """Centroids. Pixel (0, 0) is the centre of the first stored pixel; x runs along a row.

    `flux` is in any linear unit. `sigma_px` is each star's standard error per axis, if known.
    `chi2` is the reduced chi-squared of its fit, if a model was fitted; -1 where that failed.
    """

    x_px: Floats
    y_px: Floats
    flux: Floats
    sigma_px: Floats | None
    chi2: Floats | None

    def __init__(
        self,
        x_px: ArrayLike,
        y_px: ArrayLike,
        flux: ArrayLike,
        sigma_px: ArrayLike | None = None,
        chi2: ArrayLike | None = None,
    ) -> None:
        given = {"x_px": x_px, "y_px": y_px, "flux": flux, "sigma_px": sigma_px, "chi2": chi2}
        for name, values in given.items():
            absent = name in ("sigma_px", "chi2") and values is None
            object.__setattr__(self, name, None if absent else self._column(name, values))
        if self.sigma_px is not None and not (self.sigma_px > 0).all():
            raise InputError("sigma_px must be above zero for every star")

    def _column(self, name: str, values: ArrayLike | None) -> Floats:
        try:
            column = np.asarray(values, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a list of numbers") from None
        if column.ndim != 1:
            raise InputError(f"{name} must be a flat list, with one number per star")
        if name != "x_px" and len(column) != len(self.x_px):
            raise InputError(f"{name} has {len(column)} values, but x_px has {len(self.x_px)}")
        if not np.isfinite(column).all():
            raise InputError(f"{name} holds a value that is not finite")
        return column

    def __len__(self) -> int:
        return len(self.x_px)


def as_table(stars: Stars) -> Floats:
    sigma_px = np.full(len(stars), ASSUMED_SIGMA_PX) if stars.sigma_px is None else stars.sigma_px
    return brightest_first(np.array((stars.x_px, stars.y_px, stars.flux, sigma_px)).T)


def brightest_first(table: Floats) -> Floats:
    return table.take((-table[:, FLUX]).argsort(kind="stable"), axis=0)
