"""Works ahead on this computer's cores. Kernels, compression and the disk all release the GIL."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from rtattitude.threads import threads_for

Item = TypeVar("Item")
Result = TypeVar("Result")

THREADS = threads_for(None)


def in_order(begun: Iterable[Callable[[], Result]], most: Callable[[], int]) -> Iterator[Result]:
    """Taking each of `begun` starts some work, and calling it waits. So many go on at once."""
    waiting = deque[Callable[[], Result]]()
    for each in begun:
        waiting.append(each)
        while len(waiting) > most():
            yield waiting.popleft()()
    while waiting:
        yield waiting.popleft()()


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """In order, and never more than a few ahead."""
    with ThreadPoolExecutor(THREADS) as pool:
        yield from in_order((pool.submit(work, item).result for item in items), lambda: THREADS)
