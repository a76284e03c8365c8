"""The decorators that make a function a cached numba kernel."""

import hashlib
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.types.misc import unliteral

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
# The folders that a kernel may call into, besides its own.
_FOUNDATIONS = (_PACKAGE / "geometry", _PACKAGE / "sky")
_ALSO_CALLS = {
    "estimation": ("identify",),
    "bus": ("finding",),
    "service": ("estimation",),
    "smoothing": ("estimation", "identify", "finding"),
}


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It runs without the GIL, on strict IEEE arithmetic."""
    return _compile(function, fastmath=False, _nrt=True)


def inner_kernel(function: Function) -> Function:
    """A kernel for hot loops. Neither it nor what it calls may make an array, and
    if it returns a view of one, only another inner kernel may call it.

    In return it counts no references, which is an atomic operation on each slice and call, and its
    sums may be reordered so that they vectorise.
    """
    return _compile(function, fastmath={"reassoc", "contract", "arcp", "nsz"}, _nrt=False)


def exact_kernel(function: Function) -> Function:
    """An inner kernel on strict arithmetic, so that its bits don't depend on where it's inlined."""
    return _compile(function, fastmath=False, _nrt=False)


def _compile(function: Function, **options: object) -> Function:
    # numba notices a change to a cached kernel's own file, but not to a kernel that it calls. A
    # cache folder named after all the source that a kernel can reach keeps stale code from flying.
    folder = Path(function.__code__.co_filename).parent
    users_choice = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(Path(users_choice or folder / "__pycache__") / _digest(folder))
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        compiled = numba.njit(function, cache=True, **options)
    except RuntimeError:  # there is nowhere to write, as on a read-only root
        compiled = numba.njit(function, **options)
    finally:
        numba.config.CACHE_DIR = users_choice

    # Left alone, numba compiles a kernel again for each constant that another passes to it.
    for_types = compiled.get_call_template
    compiled.get_call_template = lambda args, named: for_types(tuple(map(unliteral, args)), named)
    return cast(Function, compiled)


@cache
def _digest(folder: Path) -> str:
    roots = {folder, *_FOUNDATIONS, *(_PACKAGE / name for name in _ALSO_CALLS.get(folder.name, ()))}
    sources = sorted(path for root in roots for path in root.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


class NotCompiled(BaseException):
    """Not an Exception, so that it passes through code that survives those."""


class _OnCompile(event.Listener):  # type: ignore[misc]
    """numba tells its listeners only when the cache has missed."""

    def __init__(self, act: Callable[[], None]) -> None:
        self._act = act

    def on_start(self, news: Any) -> None:
        if news.data["dispatcher"].__module__.startswith("rtattitude."):
            self._act()

    def on_end(self, news: Any) -> None:
        pass


@contextmanager
def only_cached_kernels() -> Iterator[None]:
    """Within this block, a kernel that would have to be compiled raises `NotCompiled`."""

    def refuse() -> None:
        raise NotCompiled

    with event.install_listener("numba:compile", _OnCompile(refuse)):
        yield


@cache
def _explain_the_wait() -> None:
    logging.getLogger(__name__).info("compiling kernels: a minute or two, this time only")


event.register("numba:compile", _OnCompile(_explain_the_wait))
