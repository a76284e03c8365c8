"""Runs kernels side by side, which they can since they release the GIL."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

from rtattitude.errors import InputError

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_MOST_BY_DEFAULT = 4


def cores() -> int:
    """That this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads_for(asked: int | None) -> int:
    if asked is not None and not (isinstance(asked, Integral) and asked >= 1):
        raise InputError(f"threads must be a whole number, 1 or more; got {asked!r}")
    return min(cores(), _MOST_BY_DEFAULT) if asked is None else int(asked)


@contextmanager
def side_by_side(threads: int) -> Iterator[Map]:
    """Gives a `map` that uses so many."""
    if threads == 1:
        yield map
        return
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(threads) as pool:
        yield pool.map
