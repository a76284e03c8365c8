"""A calibrated lens: from measured centroids to those of an ideal `Lens`, and back.

A term moves a centroid by its coefficient times a monomial in x, y and t. Here x and y are from the
principal point, in half widths, and t is from the middle of the calibrated temperatures, in 10 °C.
The name dx_xyy moves along x by x y², and the letter r stands for x² + y². The terms of Brown
(1971) are sums of these, and have names of their own.

The pixel at the image's centre stays where it is, so that a calibration never moves the boresight.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.geometry import quaternion
from rtattitude.geometry.camera import Lens
from rtattitude.geometry.vector import unit

NAMED_TERMS = {
    "radial_1": ("dx_xr", "dy_yr"),
    "radial_2": ("dx_xrr", "dy_yrr"),
    "radial_3": ("dx_xrrr", "dy_yrrr"),
    "tangential_x": ("dx_r", "dx_xx", "dx_xx", "dy_xy", "dy_xy"),
    "tangential_y": ("dy_r", "dy_yy", "dy_yy", "dx_xy", "dx_xy"),
    "aspect": ("dy_y",),
    "skew": ("dx_y",),
    "thermal": ("dx_xt", "dy_yt"),
}
PHASE_TERMS, TRANSFER_TERMS = 4, 2  # for each axis
_POWERS = (8, 8, 4)  # of x, y and t
_MONOMIAL = re.compile(r"d([xy])_([xyrt]{1,10})")
_FAINTEST = 3.0  # the charge-transfer term grows no further


@cache
def term_table(name: str) -> Floats:
    """Its coefficients for dx and dy, by the powers of x, y and t. Raises ValueError if unknown."""
    table = np.zeros((2, *_POWERS))
    for part in NAMED_TERMS.get(name, (name,)):
        if not (match := _MONOMIAL.fullmatch(part)):
            raise ValueError(f"{name!r:.40} is not one of {', '.join(NAMED_TERMS)}, or like dx_xyy")
        x, y, r, t = map(match[2].count, "xyrt")
        if x + y + 2 * r >= _POWERS[0] or t >= _POWERS[2]:
            raise ValueError(f"{name} is of too high an order")
        binomial = np.polynomial.polynomial.polypow([1, 1], r)
        for k, count in enumerate(binomial):
            table["xy".index(match[1]), x + 2 * k, y + 2 * (r - k), t] += count
    return table


@dataclass(frozen=True, eq=False)
class Distortion:
    """Tables have a row for each star, and begin with x and y."""

    lens: Lens
    principal_px: tuple[float, float]
    terms: Mapping[str, float] = field(default_factory=dict)
    temperatures_c: tuple[float, float] | None = None  # beyond these the terms stay as they are
    # These three are in pixels, for x and then for y.
    phase_px: Floats = field(default_factory=lambda: np.zeros((2, PHASE_TERMS)))
    transfer_px: Floats = field(default_factory=lambda: np.zeros((2, TRANSFER_TERMS)))
    map_px: Floats = field(default_factory=lambda: np.zeros((2, 2, 2)))  # from corner to corner
    transfer_flux: float = 1.0

    def corrected(
        self, places_px: Floats, flux: Array | None = None, temperature_c: Array | float = np.nan
    ) -> Floats:
        """Where the ideal lens would have put them. With no `flux`, for very bright stars."""
        ahead = np.column_stack(
            [self.tangents(places_px, flux, temperature_c), np.ones(len(places_px))]
        )
        rays, lens = ahead @ self._to_centre, self.lens
        offsets = rays[:, :2] * (lens.focal_px / rays[:, 2:])
        stretch = 1 + lens.k1 * (offsets**2).sum(axis=1, keepdims=True) * 4 / lens.width_px**2
        return self.centre_px + offsets * stretch

    def distorted(
        self,
        ideal_px: Floats,
        flux: Array | None = None,
        temperature_c: Array | float = np.nan,
        within_px: float = 1e-9,
    ) -> Floats:
        """`corrected` undone. That is close to a stretch, so each pass gains a digit or two."""
        places_px = ideal_px[:, :2].copy()
        for _ in range(100):
            residuals_px = ideal_px[:, :2] - self.corrected(places_px, flux, temperature_c)
            places_px += residuals_px / (1.0, 1.0 + self.terms.get("aspect", 0.0))
            if not (np.abs(residuals_px) > within_px).any():
                break
        return places_px

    def tangents(
        self, places_px: Floats, flux: Array | None, temperature_c: Array | float
    ) -> Floats:
        """Of each star's angle from the axis through the principal point, along x and y."""
        places_px = places_px[:, :2]
        offsets_px = self._through_optics(places_px, temperature_c)
        if self.phase_px.any():
            offsets_px += (self.phases(places_px) * self.phase_px).sum(axis=2)
        if flux is not None and self.transfer_px.any():
            offsets_px += (self.transfers(places_px, flux) * self.transfer_px).sum(axis=2)
        return offsets_px / self.lens.focal_px

    def monomials(self, places_px: Floats, temperature_c: Array | float, used: Array) -> Floats:
        """Those whose places in a `term_table` are `used`."""
        x, y = ((places_px - self.principal_px) * (2 / self.lens.width_px)).T
        t = np.zeros(len(x))
        if self.temperatures_c:
            from_middle_c = np.clip(temperature_c, *self.temperatures_c) - np.mean(
                self.temperatures_c
            )
            t += np.nan_to_num(from_middle_c) / 10
        x_powers, y_powers, t_powers = (
            np.vander(each, count, increasing=True)[:, powers]
            for each, count, powers in zip((x, y, t), _POWERS, np.nonzero(used), strict=True)
        )
        return x_powers * y_powers * t_powers

    @staticmethod
    def phases(places_px: Floats) -> Floats:
        """By star and axis: the first two harmonics of where it lies within its pixel."""
        angle = 2 * np.pi * places_px
        return np.stack(
            [np.sin(angle), np.cos(angle), np.sin(2 * angle), np.cos(2 * angle)], axis=2
        )

    def transfers(self, places_px: Floats, flux: Array) -> Floats:
        """A faint star loses more of its charge to traps, the more so the further it goes."""
        faintness = np.sqrt(
            self.transfer_flux / np.maximum(flux, self.transfer_flux / _FAINTEST**2)
        )
        along = places_px / self.centre_px - 1
        return faintness[:, None, None] * np.stack([np.ones_like(along), along], axis=2)

    def map_weights(self, places_px: Floats) -> Floats:
        """For each star, the share of each of the map's nodes, row by row."""
        across, down = (
            (
                1 - abs((place / (2 * centre)).clip(0, 1)[:, None] * (nodes - 1) - np.arange(nodes))
            ).clip(0)
            for place, centre, nodes in zip(
                places_px.T, self.centre_px, self.map_px.shape[:0:-1], strict=True
            )
        )
        return (down[:, :, None] * across[:, None, :]).reshape(len(places_px), self.map_px[0].size)

    def _through_optics(self, places_px: Floats, temperature_c: Array | float) -> Floats:
        shifts_px = self.monomials(places_px, temperature_c, self._used) @ self._coefficients_px
        if self.map_px.any():
            shifts_px += self.map_weights(places_px) @ self.map_px.reshape(2, -1).T
        return places_px - self.principal_px + shifts_px

    @cached_property
    def centre_px(self) -> Floats:
        return (np.array(self.lens[:2]) - 1) / 2

    @cached_property
    def _table(self) -> Floats:
        tables = (value * term_table(name) for name, value in self.terms.items())
        return sum(tables, np.zeros((2, *_POWERS)))

    @cached_property
    def _used(self) -> Array:
        return np.asarray(self._table.any(axis=0))

    @cached_property
    def _coefficients_px(self) -> Floats:
        return self._table[:, self._used].T * (self.lens.width_px / 2)

    @cached_property
    def _to_centre(self) -> Floats:
        """Multiplies rays from the right, and turns that of the image's centre onto the axis."""
        x, y = (self._through_optics(self.centre_px[None], np.nan)[0] / self.lens.focal_px).tolist()
        return quaternion.as_matrix(quaternion.shortest_arc(unit((x, y, 1.0)), (0.0, 0.0, 1.0))).T
