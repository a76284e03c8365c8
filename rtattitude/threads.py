"""Runs kernels side by side, which they can since they release the GIL."""

import os
from collections.abc import Callable
from functools import cache
from numbers import Integral
from typing import TYPE_CHECKING

from rtattitude.errors import InputError

if TYPE_CHECKING:
    from concurrent.futures import Executor

_MOST_BY_DEFAULT = 4


def cores() -> int:
    """That this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads_for(asked: int | None) -> int:
    if asked is not None and not (isinstance(asked, Integral) and asked >= 1):
        raise InputError(f"threads must be a whole number, 1 or more; got {asked!r}")
    return min(cores(), _MOST_BY_DEFAULT) if asked is None else int(asked)


def side_by_side(work: Callable[[int], object], parts: int, threads: int) -> None:
    """Does each part once. This is one of the threads, and the others are kept for next time."""
    waiting = iter(range(parts))

    def take_parts() -> None:
        for part in waiting:
            work(part)

    helping = [_helpers(threads - 1).submit(take_parts) for _ in range(min(threads, parts) - 1)]
    try:
        take_parts()
    finally:
        for each in helping:
            if not each.cancel():  # it may be busy for another caller, or lost in a fork
                each.result()


@cache
def _helpers(count: int) -> "Executor":
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(count, "rtattitude")
