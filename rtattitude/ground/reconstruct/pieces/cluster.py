"""A Dask cluster as the workers of a reconstruction. Dask runs a dead worker's tasks again."""

import logging
import pickle
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from rtattitude.errors import InputError
from rtattitude.extras import needed
from rtattitude.ground.reconstruct.pieces.fingerprint import source_digest
from rtattitude.ground.reconstruct.pieces.runner import Result, Task
from rtattitude.ground.reconstruct.pieces.scratch import Scratch

_CONNECT_S, _RECOUNT_S = 10, 2.0
_CONTEXTS_KEPT = 3

log = logging.getLogger(__name__)


class Cluster:
    def __init__(self, address: str) -> None:
        self._dask, self._address = needed("distributed", "--scheduler"), address
        # Whatever goes wrong with the link is told once, by `_reaching`.
        for name in ("distributed", "distributed.client"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        try:
            if not address:  # Dask would start a cluster of its own
                raise ValueError("it is empty")
            self._client = self._dask.Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
            raise InputError(
                f"no Dask scheduler answers at {address}: {error}. "
                "Start one with `dask scheduler`, and give the address that it prints."
            ) from None
        self._contexts: list[tuple[object, str]] = []  # the last few, with their files' names
        self._threads, self._counted_s = -1, -_RECOUNT_S

    def start(self, task: Task[Result], scratch: Scratch) -> Callable[[], Result]:
        # As bytes, which Dask passes on as they are. The context goes by way of the folder.
        light = pickle.dumps(task._replace(context=self._saved(task.context, scratch)))
        with self._reaching():
            self.most_ahead()
            future = self._client.submit(
                _perform,
                source_digest(),
                str(scratch.folder),
                light,
                key=f"{task.name or 'piece'}-{uuid.uuid4().hex}",
            )
        return partial(self._result_of, future)

    def most_ahead(self) -> int:
        """Workers may come and go."""
        if time.monotonic() - self._counted_s > _RECOUNT_S:
            with self._reaching():
                threads = sum(self._client.nthreads().values())
            if threads != self._threads:
                news = f"{threads} threads" if threads else "no workers: waiting for one"
                log.info("the cluster has %s", news)
            self._threads, self._counted_s = threads, time.monotonic()
        return 2 * self._threads

    def close(self) -> None:
        self._client.close()

    def _saved(self, context: object, scratch: Scratch) -> str:
        for known, name in self._contexts:
            if known is context:
                return name
        scratch.save(name := f"context-{uuid.uuid4().hex}", context)
        self._contexts = [(context, name), *self._contexts][:_CONTEXTS_KEPT]
        return name

    def _result_of(self, future: Any) -> Any:
        with self._reaching():
            return pickle.loads(future.result())

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except self._dask.KilledWorker:
            raise InputError(
                "one piece has killed each worker that took it. They may need more memory."
            ) from None
        except ImportError as error:
            raise InputError(f"a worker lacks {error.name}. Install rtattitude on each.") from None
        except (OSError, CancelledError, self._dask.client.ClosedClientError):
            raise InputError(f"the scheduler at {self._address} has gone") from None


def _perform(digest: str, folder: str, light: bytes) -> bytes:
    """On a worker."""
    if digest != source_digest():
        raise InputError("a worker has another release of rtattitude. Install the same on each.")
    if not (scratch := Scratch(Path(folder))).folder.is_dir():
        raise InputError(
            f"a worker can't see {folder}. The logs and the --scratch folder must be at the "
            "same paths on every computer."
        )
    task = pickle.loads(light)
    result = task._replace(context=_context(scratch, task.context)).perform(scratch)
    return pickle.dumps(result, pickle.HIGHEST_PROTOCOL)


@lru_cache(maxsize=_CONTEXTS_KEPT)
def _context(scratch: Scratch, name: str) -> object:
    return scratch.load(name)
