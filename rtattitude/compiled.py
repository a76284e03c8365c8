"""The decorators that make a function a cached numba kernel."""

import hashlib
import logging
import re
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
# A dotted name of ours that is imported, and any names that are taken from it.
_IMPORT = re.compile(r"^ *(?:from|import) rtattitude\.?([\w.]*)(?: import (\([^)]*|.*))?", re.M)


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
    # numba notices a change to a cached kernel's own file, but not to a kernel or constant that it
    # imports. A cache folder named after all the source within reach keeps stale code from flying.
    source, users_choice = Path(function.__code__.co_filename), numba.config.CACHE_DIR
    caches = Path(users_choice or source.parent / "__pycache__")
    numba.config.CACHE_DIR = str(caches / _digest(source))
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
def _digest(source: Path) -> str:
    """Of this module, and all of ours that it imports, however indirectly."""
    reached, waiting = set[Path](), {source}
    while waiting:
        reached |= waiting
        waiting = {each for path in waiting for each in _scanned(path)[1]} - reached
    return hashlib.sha256(b"".join(sorted(_scanned(path)[0] for path in reached))).hexdigest()[:16]


@cache
def _scanned(source: Path) -> tuple[bytes, list[Path]]:
    """A module's own digest, and the modules that it imports."""
    text, imported = source.read_text("utf-8"), []
    for dotted, names in _IMPORT.findall(text):
        path = _PACKAGE.joinpath(*dotted.split("."))
        modules = [path / name for name in re.findall(r"\w+", names)] if path.is_dir() else [path]
        imported += [file for each in modules if (file := each.with_suffix(".py")).exists()]
    return hashlib.sha256(text.encode()).digest(), imported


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
