"""An even sample of a table that grows without end, in bounded memory."""

from collections.abc import Callable

import numpy as np

from rtattitude.arrays import Ints
from rtattitude.formats.histories.columns import Rows

_LEAST_ROWS = 4_000


def picked(rows: Rows, kept: Ints) -> Rows:
    return {name: column[kept] for name, column in rows.items()}


class Thinned:
    """Keeps every so-many-th row, and doubles that whenever it has too many.

    `condense` makes the rows that are kept, and may take the ones between into account.
    """

    def __init__(self, condense: Callable[[Rows, Ints], Rows] = picked) -> None:
        self._condense, self._parts = condense, list[Rows]()
        self._kept = self._seen = 0
        self._every = 1

    def add(self, rows: Rows) -> None:
        count = len(rows["t_ns"])
        kept = np.arange(-self._seen % self._every, count, self._every)
        self._seen += count
        if not len(kept):
            return
        self._parts.append(self._condense(rows, kept))
        self._kept += len(kept)
        while self._kept > 2 * _LEAST_ROWS:
            self._parts = [self._condense(self.rows, np.arange(0, self._kept, 2))]
            self._kept, self._every = len(self._parts[0]["t_ns"]), 2 * self._every

    @property
    def rows(self) -> Rows:
        if len(self._parts) > 1:
            parts = self._parts
            self._parts = [{name: np.concatenate([p[name] for p in parts]) for name in parts[0]}]
        return self._parts[0] if self._parts else {}
