"""The celestial axes in which a target list or a load may be written."""

import re
from typing import NamedTuple

import erfa
import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Floats
from rtattitude.errors import InputError

_YEARS = (1900.0, 2100.0)


class Equinox(NamedTuple):
    """The ICRS; the mean (J) or true (T) equator and equinox of a Julian year; or FK4 (B1950)."""

    kind: str = "ICRS"
    year: float = 2000.0

    @classmethod
    def parse(cls, text: str) -> "Equinox":
        name = text.strip().upper()
        if name in ("ICRS", "ICRF"):
            return cls()
        if found := re.fullmatch(r"([BJT]?)(\d{4}(?:\.\d*)?)", name, re.ASCII):
            year = float(found[2])
            kind = found[1] or ("B" if year == 1950 else "J")
            if year == 1950 if kind == "B" else _YEARS[0] <= year <= _YEARS[1]:
                return cls(kind, year)
        raise InputError(
            f"{text!r:.40} is not an equinox. Give ICRS, B1950, a mean one such as J2000, "
            "or a true one such as T2027.5, from 1900 to 2100."
        )

    def __str__(self) -> str:
        return self.kind if self.kind == "ICRS" else f"{self.kind}{self.year:.10g}"

    def from_icrs(self, directions: Floats, epoch_year: float) -> Floats:
        """FK4 turns slowly against the ICRS, so it matters when the stars were where they are."""
        if self.kind == "B":
            return erfa.s2c(*erfa.fk54z(*erfa.c2s(directions), epoch_year)[:2])
        return directions @ self._from_icrs().T

    def to_icrs(self, directions: Floats, epoch_year: float) -> Floats:
        if self.kind == "B":
            return erfa.s2c(*erfa.fk45z(*erfa.c2s(directions), epoch_year))
        return directions @ self._from_icrs()

    def attitude_from_icrs(self, attitude: Rotation, epoch_year: float) -> Rotation:
        return _with_axes(self.from_icrs(attitude.as_matrix().T, epoch_year))

    def attitude_to_icrs(self, attitude: Rotation, epoch_year: float) -> Rotation:
        return _with_axes(self.to_icrs(attitude.as_matrix().T, epoch_year))

    def _from_icrs(self) -> Floats:
        if self.kind == "ICRS":
            return np.eye(3)
        return (erfa.pmat06 if self.kind == "J" else erfa.pnm06a)(*erfa.epj2jd(self.year))


def _with_axes(axes: Floats) -> Rotation:
    """FK4's places include a part of aberration, so the axes aren't quite square. +X is kept."""
    left = erfa.pn(np.cross(axes[2], axes[0]))[1]
    return Rotation.from_matrix(np.column_stack([axes[0], left, np.cross(axes[0], left)]))
