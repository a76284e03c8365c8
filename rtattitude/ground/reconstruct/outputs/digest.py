"""Enough of a history, however long, for its summary and its plots."""

from collections import Counter

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Floats, Ints
from rtattitude.formats.histories.columns import SIGMAS, Rows
from rtattitude.geometry.vector import ARCSEC
from rtattitude.ground.reconstruct.flight import Window
from rtattitude.ground.reconstruct.history import History
from rtattitude.ground.reconstruct.methods.gyro_fit import attitudes_of
from rtattitude.ground.reconstruct.records import Flag
from rtattitude.ground.thinned import Thinned, picked


class Digest:
    def __init__(self, has_plots: bool) -> None:
        self._has_plots = has_plots
        self.rows, self.fixes = Thinned(_condensed), Thinned()
        self.count, self.flagged = 0, Counter[Flag]()

    def add(self, rows: Rows, history: History, window: Window) -> None:
        self.rows.add(rows)
        self.count += len(rows["t_ns"])
        for flag in Flag(int(np.bitwise_or.reduce(rows["flags"]))):
            self.flagged[flag] += int(np.count_nonzero(rows["flags"] & flag))
        if self._has_plots and len(history.steps):
            self._add_fixes(history, history.nodes.rows_between(*window[1:]))

    def median_sigmas_arcsec(self) -> Floats:
        return np.median([self.rows.rows[f"own_{name}"] for name in SIGMAS], axis=1)

    def _add_fixes(self, history: History, rows: range) -> None:
        nodes, steps = history.nodes.read(rows), history.steps.read(rows)
        fixes = attitudes_of(steps, nodes)
        if len(at := fixes.nodes):
            residuals = (
                Rotation.from_quat(nodes["q"][at]).inv() * Rotation.from_quat(fixes.q)
            ).as_rotvec()
            columns = {name: steps[name][at] for name in ("t_ns", "rank", "stars")}
            self.fixes.add(columns | dict(zip("xyz", residuals.T / ARCSEC, strict=True)))


def _condensed(rows: Rows, kept: Ints) -> Rows:
    """A kept row also has the flags, and the worst sigmas, of those after it in these."""
    thinned, starts = picked(rows, kept), np.r_[0, kept[1:]]
    thinned["flags"] = np.bitwise_or.reduceat(rows["flags"], starts)
    for name in SIGMAS:
        thinned.setdefault(f"own_{name}", thinned[name])
        thinned[name] = np.maximum.reduceat(rows[name], starts)
    return thinned
