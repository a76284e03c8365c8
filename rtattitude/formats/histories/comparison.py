"""How one history differs from another, a block at a time."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Floats, Ints
from rtattitude.errors import InputError
from rtattitude.formats.histories.columns import SIGMAS, Q, Rows
from rtattitude.formats.histories.formats import read_history
from rtattitude.geometry.vector import ARCSEC

DIFFERENCES = ("x_arcsec", "y_arcsec", "z_arcsec")

log = logging.getLogger(__name__)


class _Series(NamedTuple):
    t_ns: Ints
    q: Floats
    sigmas: Floats  # zero if it states none


@dataclass
class Differences:
    rows: int = 0
    interpolated: int = 0
    _sums: Floats = field(default_factory=lambda: np.zeros((4, 3)))
    _largest: Floats = field(default_factory=lambda: np.zeros(3))

    def add(self, differences: Floats, sigmas: Floats, interpolated: int) -> None:
        self.rows = self.rows + len(differences)
        self.interpolated = self.interpolated + interpolated
        in_sigmas = np.divide(differences, sigmas, out=np.zeros_like(sigmas), where=sigmas > 0)
        self._sums += [
            each.sum(axis=0) for each in (differences, differences**2, in_sigmas**2, sigmas > 0)
        ]
        self._largest = np.maximum(self._largest, np.abs(differences).max(axis=0))

    def as_dict(self) -> dict[str, Any]:
        total, squares, in_sigmas, with_sigmas = self._sums
        return {
            "rows": self.rows,
            "interpolated": self.interpolated,
            "mean_arcsec": (total / self.rows).tolist(),
            "rms_arcsec": np.sqrt(squares / self.rows).tolist(),
            "largest_arcsec": self._largest.tolist(),
            "rms_sigmas": np.sqrt(in_sigmas / with_sigmas).tolist() if with_sigmas.all() else None,
        }


def differences(
    first: Path, second: Path, longest_step_ns: int, summary: Differences
) -> Iterator[Rows]:
    """The turn from the first to the second, about the first's axes, at the sparser one's times.

    The other is interpolated, between rows that are no further apart than the longest step.
    """
    one, other = _rising(first), _rising(second)
    heads = [list(islice(each, 1)) for each in (one, other)]
    for path, head in zip((first, second), heads, strict=True):
        if not head:
            raise InputError(f"{path} has no attitudes")
    one, other = chain(heads[0], one), chain(heads[1], other)
    is_swapped = _step_ns(heads[0][0]) < _step_ns(heads[1][0])
    for sparse, dense in _overlaps(*((other, one) if is_swapped else (one, other))):
        after = np.searchsorted(dense.t_ns, sparse.t_ns)
        before = np.where(dense.t_ns[after] == sparse.t_ns, after, (after - 1).clip(0))
        spans_ns, into_ns = dense.t_ns[after] - dense.t_ns[before], sparse.t_ns - dense.t_ns[before]
        if not (is_near := (spans_ns <= longest_step_ns) & (into_ns >= 0)).any():
            continue
        start, end = (Rotation.from_quat(dense.q[each[is_near]]) for each in (before, after))
        shares = (into_ns / spans_ns.clip(1))[is_near, None]
        there = start * Rotation.from_rotvec(shares * (start.inv() * end).as_rotvec())
        turns = (Rotation.from_quat(sparse.q[is_near]).inv() * there).as_rotvec() / ARCSEC
        turns *= -1 if is_swapped else 1
        summary.add(
            turns, np.hypot(sparse.sigmas, dense.sigmas[after])[is_near], int((shares > 0).sum())
        )
        yield {"t_ns": sparse.t_ns[is_near]} | dict(zip(DIFFERENCES, turns.T, strict=True))


def _step_ns(series: _Series) -> float:
    return float(np.median(np.diff(series.t_ns))) if len(series.t_ns) > 1 else np.inf


def _rising(path: Path) -> Iterator[_Series]:
    """Less the rows that have no attitude, or whose time has been passed already."""
    last_ns, passed = -(2**62), 0
    for rows in read_history(path):
        t_ns, q = rows["t_ns"], np.column_stack([rows[name] for name in Q])
        sigmas = np.nan_to_num(
            np.column_stack([rows.get(name, np.zeros(len(t_ns))) for name in SIGMAS])
        )
        lengths = np.linalg.norm(q, axis=1)
        if (is_wrong := np.abs(lengths - 1) > 0.01).any():
            raise InputError(
                f"{path}: the quaternion at t_ns {t_ns[is_wrong][0]} does not have length 1"
            )
        latest_ns = np.maximum.accumulate(
            np.r_[last_ns, np.where(np.isnan(lengths), last_ns, t_ns)]
        )
        is_kept, last_ns = latest_ns[1:] > latest_ns[:-1], latest_ns[-1]
        if is_kept.any():
            yield _Series(t_ns[is_kept], q[is_kept], sigmas[is_kept])
        if not passed and (passed := int((~is_kept & (t_ns < latest_ns[:-1])).sum())):
            log.warning(
                "%s: its time goes back, and rows are left out until it has caught up", path
            )


def _overlaps(
    sparse: Iterator[_Series], dense: Iterator[_Series]
) -> Iterator[tuple[_Series, _Series]]:
    """Parts of the first, each with a part of the second that reaches its end."""
    held = next(dense)
    for part in sparse:
        while len(part.t_ns):
            if count := np.searchsorted(part.t_ns, held.t_ns[-1], "right"):
                yield _Series._make(each[:count] for each in part), held
                part = _Series._make(each[count:] for each in part)
            elif more := next(dense, None):
                held = _Series._make(
                    map(np.concatenate, zip((a[-1:] for a in held), more, strict=True))
                )
            else:
                return
