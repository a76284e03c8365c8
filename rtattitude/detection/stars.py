"""A list of centroids."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rtattitude.arrays import EMPTY, Floats
from rtattitude.compiled import inner_kernel
from rtattitude.errors import InputError

# The columns of a centroid table, the form in which kernels take stars: brightest row first.
# Only a table of fitted stars has the last.
X, Y, FLUX, SIGMA, CHI2 = range(5)

# For lists that don't state their errors. Fits measure the real scatter and correct it.
ASSUMED_SIGMA_PX = 0.2
_MOST_INSERTED = 128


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
        return column if column.flags.carray else column.copy()

    def __len__(self) -> int:
        return len(self.x_px)


def as_table(stars: Stars) -> Floats:
    sigma_px = EMPTY if stars.sigma_px is None else stars.sigma_px
    _fill(table := np.empty((len(stars.flux), 4)), stars.x_px, stars.y_px, stars.flux, sigma_px)
    return brightest_first(table)


@inner_kernel
def _fill(table: Floats, x_px: Floats, y_px: Floats, flux: Floats, sigma_px: Floats) -> None:
    for k in range(len(table)):
        table[k, X], table[k, Y], table[k, FLUX] = x_px[k], y_px[k], flux[k]
        table[k, SIGMA] = sigma_px[k] if len(sigma_px) else ASSUMED_SIGMA_PX


def brightest_first(table: Floats) -> Floats:
    """It may sort the table itself."""
    if len(table) > _MOST_INSERTED or not table.flags.carray:
        return table.take((-table[:, FLUX]).argsort(kind="stable"), axis=0)
    _sort_by_insertion(table)
    return table


@inner_kernel
def _sort_by_insertion(table: Floats) -> None:
    """Stars come nearly in order, and then this is over sooner than numpy has begun."""
    for last in range(1, len(table)):
        k = last
        while k > 0 and table[k - 1, FLUX] < table[k, FLUX]:
            for column in range(table.shape[1]):
                table[k - 1, column], table[k, column] = table[k, column], table[k - 1, column]
            k -= 1
