"""Runs a reconstruction's tasks, here or on a cluster, and never one that is done already."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from rtattitude.ground.reconstruct.pieces.scratch import Scratch, scratch_in
from rtattitude.ground.reconstruct.pieces.threads import THREADS, in_order

Result = TypeVar("Result")


class Task(NamedTuple, Generic[Result]):
    """All of it can be pickled. Its work changes nothing that it is given."""

    work: Callable[[Any], Result]
    context: object  # what the work is called with. It may be large, and many tasks share it.
    name: str = ""  # if it has one, its result is saved

    def perform(self, scratch: Scratch) -> Result:
        result = self.work(self.context)
        if self.name:
            scratch.save(self.name, result)
        return result


class Workers(Protocol):
    def start(self, task: Task[Result], scratch: Scratch) -> Callable[[], Result]:
        """Returns the function that waits for it."""

    def most_ahead(self) -> int:
        """So many tasks keep them all busy."""

    def close(self) -> None: ...


class Threads:
    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(THREADS)

    def start(self, task: Task[Result], scratch: Scratch) -> Callable[[], Result]:
        return self._pool.submit(task.perform, scratch).result

    def most_ahead(self) -> int:
        return THREADS

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


class Runner:
    def __init__(self, scratch: Scratch, workers: Workers) -> None:
        self.scratch, self._workers = scratch, workers

    def each(self, tasks: Iterable[Task[Result]]) -> Iterator[Result]:
        """They run side by side. Their results come in order."""
        return in_order(map(self._start, tasks), self._workers.most_ahead)

    def one(self, task: Task[Result]) -> Result:
        return self._start(task)()

    def here(self, name: str, work: Callable[[], Result]) -> Result:
        """In this process. The result is saved."""
        if self.scratch.has(name):
            return self.scratch.load(name)
        self.scratch.save(name, result := work())
        return result

    def _start(self, task: Task[Result]) -> Callable[[], Result]:
        if task.name and self.scratch.has(task.name):
            return partial(self.scratch.load, task.name)
        return self._workers.start(task, self.scratch)


@contextmanager
def runner_in(
    parent: Path, workers: Workers | None = None, key: str = "", is_costly: bool = False
) -> Iterator[Runner]:
    """On threads, unless `workers` are given. See `scratch_in` for the rest."""
    workers = workers or Threads()
    with scratch_in(parent, key, is_costly) as scratch:
        try:
            yield Runner(scratch, workers)
        finally:
            scratch.stop()
            workers.close()
